import os

from safe_envs.support.atomic import replacing
from shield.certification import cache


def drafts(folder, name):
    old, young = (folder / f".{name}.{digit * 12}.tmp" for digit in "01")
    old.touch()
    young.touch()
    os.utime(old, (0, 0))
    return young


def test_the_draft_of_a_killed_process_goes_later(tmp_path):
    young, other = drafts(tmp_path, "a[1].npz"), tmp_path / ".a[1].npz.mine.tmp"
    other.touch()
    os.utime(other, (0, 0))
    with replacing(tmp_path / "a[1].npz") as stream:
        stream.write(b"new")
    assert set(tmp_path.iterdir()) == {young, other, tmp_path / "a[1].npz"}


def test_the_cache_drops_old_drafts_of_any_certificate(tmp_path):
    young = drafts(tmp_path, "c" * 40)
    cache._prune(tmp_path)
    assert list(tmp_path.iterdir()) == [young]
