"""Certificates kept in the user's cache folder. The cache saves time, and can do nothing else."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import safe_envs
from safe_envs.files.problem_record import problem_record
from safe_envs.model.matching import difference
from safe_envs.model.problem import Problem
from safe_envs.support.atomic import remove_old_drafts
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate, load
from shield.certification.certify import certify

_MOST_KEPT = 100
_SUFFIX = ".certificate"
_UNUSABLE = (InputError, OSError, MemoryError)


def cached_certificate(problem: Problem, options: Mapping[str, Any]) -> Certificate:
    """`certify(problem, **options)`, or what that gave before."""
    return _kept_or_made(
        _path_for(problem, options),
        lambda: certify(problem, **options),
        lambda kept: not difference(problem, kept.problem, also=("start box", "grid")),
    )


def cached(key: Any, make: Callable[[], Certificate]) -> Certificate:
    """`make()`, or what that gave before for the same `key`, which is plain data and arrays."""
    return _kept_or_made(_path_of(key), make, lambda kept: True)


def _kept_or_made(
    path: Path | None, make: Callable[[], Certificate], fits: Callable[[Certificate], bool]
) -> Certificate:
    if path is None:
        return make()
    with contextlib.suppress(*_UNUSABLE):
        kept = load(path)
        if kept.robust and fits(kept):
            with contextlib.suppress(OSError):
                os.utime(path)
            return kept
    certificate = make()
    with contextlib.suppress(*_UNUSABLE):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        certificate.save(path)
        _prune(path.parent)
    return certificate


def _path_for(problem: Problem, options: Mapping[str, Any]) -> Path | None:
    # Nothing short of its draws identifies a function: it may have changed in a rare branch.
    if problem.noise.gaussian is None and problem.noise.logged is None:
        return None
    return _path_of([problem_record(problem), dict(options)])


def _path_of(content: Any) -> Path | None:
    from platformdirs import user_cache_path

    try:
        content = [_release(), content]
        key = hashlib.sha256(json.dumps(content, default=_digest, sort_keys=True).encode())
        folder = Path(os.environ.get("SAFE_ENVS_CACHE") or user_cache_path("safe-envs", False))
    except (TypeError, ValueError, OSError, RuntimeError):
        return None
    return folder / f"{key.hexdigest()}{_SUFFIX}"


def _digest(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "biuf":
        raise TypeError
    return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]


@functools.cache
def _release() -> str:
    """A digest of the source, since a clone changes while its version number does not."""
    digest = hashlib.sha256()
    for package in (Path(safe_envs.__file__).parent, Path(__file__).parents[1]):
        if not (sources := sorted(package.rglob("*.py"))):
            raise FileNotFoundError(package)
        for path in sources:
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _prune(folder: Path) -> None:
    """Keep those that were used last. Only files that are named as ours are touched."""
    remove_old_drafts(folder, "[0-9a-f]" * 40)
    ours = folder.glob("[0-9a-f]" * 64 + _SUFFIX)
    for path in sorted(ours, key=os.path.getmtime)[:-_MOST_KEPT]:
        path.unlink()
