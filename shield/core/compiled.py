"""Numba kernels: compiled once, cached on disk, and free of the GIL so that threads can share."""

from __future__ import annotations

import abc
import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Untyped, since numba's stubs leave out the options and attributes used here.
_njit: Any = numba.njit


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that Python calls."""
    compiled = _njit(nogil=True, error_model="numpy")(function)
    # With no writable folder for the cache, each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
        # Numba watches only the function's own file, and would miss a change in one it calls.
        index = compiled._cache._cache_file
        folder = Path(function.__code__.co_filename).parent
        index._source_stamp = (index._source_stamp, _digest(folder))
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """A compiled function that only kernels of its own folder call, and that allocates nothing.

    Skipping the reference counts of array arguments makes small calls several times faster.
    """
    return _njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True)(function)


def bound(compiled: Any, *arguments: Any) -> Callable[[], Any]:
    """A kernel with all its arguments, which are numbers or arrays that are written in place.

    Its calls skip matching their types, which is half the cost of a call on tiny arrays.
    """
    entry = compiled.compile(tuple(numba.typeof(each) for each in arguments))
    return functools.partial(entry, *arguments)


class Binding(abc.ABC):
    """An object with `bound` kernels. A copy binds them anew, to its own arrays."""

    @abc.abstractmethod
    def _bind(self) -> None: ...

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if not callable(each)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()


@functools.cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(each for each in sources if b"@inner" in each)).hexdigest()
