"""The files of a run."""

from __future__ import annotations

import contextlib
import json
import os
import platform
import shutil
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from safe_envs.support.atomic import replacing
from safe_envs.support.errors import InputError

FORMAT, VERSION = "safe-envs run", 3  # A run is written in the oldest version that holds it.

RECORD = "run.json"
PROBLEM = "problem.npz"
CERTIFICATE = "certificate.npz"
MODEL = "model.zip"
EPISODES = "episodes.csv"
HISTORY = "history.csv"
REPLAY = "replay.npz"
SCORE = "score.json"
NARROWED = "narrowed.npz"
SAFE_LEARNING = "safe_learning.npz"
TENSORBOARD = "tensorboard"
_LOGS = (EPISODES, HISTORY, SCORE)
FILES = (RECORD, PROBLEM, CERTIFICATE, MODEL, REPLAY, NARROWED, SAFE_LEARNING, *_LOGS)

_LIBRARIES = ("safe-envs", "stable-baselines3", "sb3-contrib", "torch", "gymnasium", "numpy")


def as_folder(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"a folder must be given by its path, got {folder!r}")
    return Path(folder)


def runs_under(folder: str | os.PathLike[str]) -> list[Path]:
    """The runs in a folder of runs, or else the folder itself."""
    path = as_folder(folder)
    if not os.path.isdir(path) or os.path.exists(path / RECORD):
        return [path]
    # A sweep keeps its runs two levels down.
    records = [*path.glob(f"[!.]*/{RECORD}"), *path.glob(f"[!.]*/[!.]*/{RECORD}")]
    return [record.parent for record in sorted(records)] or [path]


@contextlib.contextmanager
def using(path: Path) -> Iterator[None]:
    """Report what the file system refuses as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be used: {error.strerror or error}") from None


def require_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that holds anything but a run that may be overwritten."""
    with using(folder):
        if not folder.exists() or not any(folder.iterdir()):
            return
        if not (folder / RECORD).exists():
            raise InputError(f"{folder} is neither empty nor a run: choose another folder")
    if not overwrite:
        raise InputError(f"{folder} holds a run: resume it, overwrite it or choose another folder")
    read_record(folder)


def claim(folder: Path, overwrite: bool) -> None:
    """Make the folder ready for a new run. Overwriting removes a run's own files only."""
    require_free(folder, overwrite)
    with using(folder):
        if overwrite:
            for name in FILES:
                (folder / name).unlink(missing_ok=True)
            shutil.rmtree(folder / TENSORBOARD, ignore_errors=True)
        # Of two runs that start at once, the second fails here.
        (folder / TENSORBOARD).mkdir(parents=True)


def write(path: Path, content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)


def read(path: Path) -> bytes:
    with using(path):
        return path.read_bytes()


def write_json(path: Path, content: Any) -> None:
    write(path, (json.dumps(content, indent=2) + "\n").encode())


def write_record(folder: Path, record: dict[str, Any], version: int) -> None:
    write_json(folder / RECORD, {"format": FORMAT, "version": version, **record})


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD
    if not os.path.isfile(path):
        raise InputError(f"{folder} is not a run: there is no {RECORD} in it")
    content = read(path)
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path}: not the record of a safe-envs run")
    if record.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path}: the format's version is {record.get('version')!r}, and this release reads "
            f"up to {VERSION}: upgrade safe-envs"
        )
    return record


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
