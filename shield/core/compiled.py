"""Numba kernels: compiled once, cached on disk, and free of the GIL so that threads can share."""

from __future__ import annotations

import abc
import contextlib
import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from types import CodeType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba._dispatcher import compute_fingerprint
from numba.core.caching import FunctionCache
from numba.cpython.unsafe import numbers
from numba.extending import is_jitted

F = TypeVar("F", bound=Callable[..., Any])

# Untyped, since numba's stubs leave out the options and attributes used here.
_numba: Any = numba
_njit = functools.partial(_numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
# With no entry for Python, which takes longer to compile than most functions themselves.
_UNWRAPPED = {"_nrt": False, "no_cpython_wrapper": True}
_INTERPRETED = _numba.config.DISABLE_JIT
leading_zeros: Any = (lambda n: 64 - int(n).bit_length()) if _INTERPRETED else numbers.leading_zeros


def kernel(function: F, **options: Any) -> F:
    """A compiled function that Python calls."""
    if _INTERPRETED:
        return np.errstate(all="ignore")(function)
    compiled = _njit(function, **options)
    # With no writable folder for the cache, each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing and counts no references. Only such a one may take an
    array that an `inner` function returns."""
    return kernel(function, _nrt=False)


def inner(function: F) -> F:
    """A compiled function that only compiled ones call, and that allocates nothing.

    Skipping the reference counts of array arguments makes small calls several times faster.
    """
    return _njit(function, forceinline=True, **_UNWRAPPED)


def subroutine(function: F) -> F:
    """Like `inner`, for a long function: its callers share one copy, which compiles sooner."""
    return _njit(function, **_UNWRAPPED)


def summing(function: F) -> F:
    """Like `inner`, but free to reorder its sums, so that they run on vector units."""
    return _njit(function, forceinline=True, fastmath={"reassoc", "contract"}, **_UNWRAPPED)


def bound(compiled: Any, *arguments: Any) -> functools.partial[Any]:
    """A kernel with all its arguments, which are numbers or arrays that are written in place.

    Its calls skip matching their types, which is half the cost of a call on tiny arrays.
    """
    if is_jitted(compiled):
        compiled = compiled.compile(tuple(map(numba.typeof, arguments)))
    return functools.partial(compiled, *arguments)


def partial(compiled: Any, *fixed: Any) -> Callable[..., Any]:
    """A kernel with its first arguments, whose types are matched once: a `NamedTuple`'s is slow."""
    entries: dict[bytes, Callable[..., Any]] = {}

    def call(*rest: Any) -> Any:
        if (types := compute_fingerprint(rest)) not in entries:
            entries[types] = functools.partial(bound(compiled, *fixed, *rest).func, *fixed)
        return entries[types](*rest)

    return call


class Binding(abc.ABC):
    """An object with `bound` kernels. A copy binds them anew, to its own arrays."""

    @abc.abstractmethod
    def _bind(self) -> None: ...

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if not callable(each)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()


class _Cache(FunctionCache):
    """Numba watches only a kernel's own file, and would miss a change in what it inlines."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # The version is compared before the index is unpickled, which fails if a class has gone.
        parts = repr([_njit.keywords, *_inlined(self._py_func, set())]).encode()
        self._cache_file._version = numba.__version__, hashlib.sha256(parts).hexdigest()
        return super().load_overload(sig, target_context)


def _inlined(owner: Any, seen: set[Any]) -> Iterator[object]:
    """The code, constants and fields that a function or a `NamedTuple` brings into a kernel."""
    if owner in seen:
        return
    seen.add(owner)
    names = re.findall(r"\w+", " ".join(map(str, owner.__annotations__.values())))
    if isinstance(owner, type):
        yield owner.__module__, owner.__name__, list(owner.__annotations__)
    else:
        for code in (codes := [owner.__code__]):
            codes += [each for each in code.co_consts if isinstance(each, CodeType)]
            yield code.co_code, [each for each in code.co_consts if each not in codes]
            names += code.co_names
        yield names, owner.__defaults__
    for module in (modules := [sys.modules[owner.__module__]]):
        for value in [vars(module)[name] for name in names if name in vars(module)]:
            if is_jitted(value):
                yield from _inlined(value.py_func, seen)
            elif isinstance(value, type) and hasattr(value, "_fields"):
                yield from _inlined(value, seen)
            elif isinstance(value, ModuleType) and value not in (*modules, np):
                modules.append(value)
            elif isinstance(value, int | float | str | tuple | np.ndarray | np.generic):
                yield pickle.dumps(value)
