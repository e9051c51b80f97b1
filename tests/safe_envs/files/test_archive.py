import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import safe_envs
from safe_envs import InputError
from safe_envs.benchmarks.catalogue import BUILT_IN
from safe_envs.files.archive import read_archive, write_archive
from safe_envs.files.problem_record import load_problem, save_problem
from safe_envs.model.matching import difference
from safe_envs.support import limits
from safe_envs.support.atomic import replacing

CONTENT = {"values": [np.arange(6, dtype=np.int32).reshape(2, 3).T, np.zeros((1, 0))], "n": 1.5}


@pytest.fixture
def path(tmp_path):
    write_archive(tmp_path / "file", "thing", 1, CONTENT)
    return tmp_path / "file"


def read(path, kind="thing"):
    with read_archive(path, kind, 1) as content:
        return content


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: change(name, archive.read(name)) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def test_content_comes_back_and_the_bytes_are_reproducible(path):
    np.testing.assert_equal(read(path), CONTENT)
    assert read(path)["values"][0].dtype == np.int32
    first = path.read_bytes()
    write_archive(path, "thing", 1, read(path))
    assert path.read_bytes() == first
    assert json.loads(zipfile.ZipFile(path).read("header.json"))["version"] == 1


def test_every_truncation_is_refused(path):
    data = path.read_bytes()
    for length in range(1, len(data), 3):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="truncated"):
            read(path)


def test_no_changed_byte_changes_the_content_unnoticed(path):
    data = path.read_bytes()
    for position in range(len(data)):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x81]) + data[position + 1 :])
        try:
            content = read(path)
        except InputError:
            continue
        np.testing.assert_equal(content, CONTENT)


@pytest.mark.parametrize(
    ("old", "new"), [(b"1.5", b"2.5"), (b"\5\0\0\0", b"\6\0\0\0"), (b"<i4", b"<f4")]
)
def test_an_edit_in_a_sound_zip_fails_the_checksum(path, old, new):
    rewrite(path, lambda name, data: data.replace(old, new))
    with pytest.raises(InputError, match="altered"):
        read(path)


def test_newer_and_foreign_files_are_refused(path):
    with pytest.raises(InputError, match="not a safe-envs certificate"):
        read(path, "certificate")
    write_archive(path, "thing", 2, CONTENT)
    with pytest.raises(InputError, match="version 2, from a newer release"):
        read(path)
    path.write_text("a,b\n")
    with pytest.raises(InputError, match="not a safe-envs thing"):
        read(path)


def test_a_small_file_that_unpacks_past_the_memory_limit_is_refused(path, monkeypatch):
    write_archive(path, "thing", 1, np.zeros(2**23))
    assert path.stat().st_size < 10**6
    monkeypatch.setattr(limits, "memory_budget", lambda: 10**8)
    with pytest.raises(InputError, match="loading the thing needs about"):
        read(path)


def test_a_write_that_is_killed_midway_leaves_the_earlier_file_whole(path):
    code = (
        "import sys, numpy as np\n"
        "from safe_envs.files import archive\n"
        "def stall(member, array, **options):\n"
        "    member.write(array.tobytes()); print('midway', flush=True); sys.stdin.read()\n"
        "archive.npy.write_array = stall\n"
        "archive.write_archive(sys.argv[1], 'thing', 1, np.random.default_rng(0).random(10**5))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as writer:
        assert writer.stdout.readline().strip() == b"midway"
        writer.kill()
    assert max(each.stat().st_size for each in path.parent.iterdir()) > 10**5
    np.testing.assert_equal(read(path), CONTENT)


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(path):
    with pytest.raises(InputError, match="cannot be written: disk full"), replacing(path):
        raise OSError("disk full")
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_equal(read(path), CONTENT)
    for target, message in {path.parent: "folder", path.parent / "a/b": "cannot be"}.items():
        with pytest.raises(InputError, match=message):
            write_archive(target, "thing", 1, CONTENT)


def test_a_link_and_the_permissions_survive_a_write(path):
    link = path.with_name("link")
    link.symlink_to(path)
    path.chmod(0o600)
    write_archive(link, "thing", 1, "new")
    assert (link.is_symlink(), read(path), path.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_stored_problem_keeps_its_model_and_its_hints(name, path):
    problem = safe_envs.load(name)
    save_problem(problem, path)
    loaded = load_problem(path)
    assert difference(problem, loaded) is None
    assert loaded.system.parameters == problem.system.parameters
    for hint in ("name", "state_names", "cells", "cost", "parts", "partitions", "grid"):
        assert repr(getattr(loaded, hint)) == repr(getattr(problem, hint))
    assert repr(loaded.task) == repr(problem.task)
