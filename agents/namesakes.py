"""Sharing the name `agents` with a user's own folders.

Python prefers any package with an `__init__.py` to a folder with none, wherever each lies. Ours
would so hide theirs. Instead the folders are merged, in the order of `sys.path`.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_OURS = Path(__file__).resolve().parent


def merge_into(path: list[str]) -> None:
    """Extend the package's `__path__`, if the user has such folders."""
    found = [(Path(entry) / "agents").resolve() for entry in sys.path if isinstance(entry, str)]
    folders = [str(each) for each in found if each == _OURS or _is_plain_folder(each)]
    if len(merged := list(dict.fromkeys([*folders, str(_OURS)]))) > 1:
        path[:] = merged
        sys.meta_path.insert(0, _Subfolders())


def hiding_ours(path: Sequence[str]) -> list[str]:
    """The user's files that take the place of one of ours."""
    theirs = path[: path.index(str(_OURS))] if len(path) > 1 else []
    names = [each.relative_to(_OURS) for each in _OURS.glob("*/*.py")]
    names += {name.parent.with_suffix(".py") for name in names}
    files = (Path(folder) / name for folder in theirs for name in names)
    return sorted(str(file) for file in files if file.is_file())


def _is_plain_folder(folder: Path) -> bool:
    try:
        return folder.is_dir() and not (folder / "__init__.py").exists()
    except OSError:
        return False


class _Subfolders:
    """Merges subfolders of one name too, such as the user's `agents/training` and ours."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, last = name.rpartition(".")
        if package != "agents" or not (_OURS / last).is_dir():
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.submodule_search_locations is not None:
            folders = (Path(folder) / last for folder in path)
            spec.submodule_search_locations = [str(each) for each in folders if each.is_dir()]
        return spec
