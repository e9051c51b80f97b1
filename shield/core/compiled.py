"""Numba kernels: compiled once, cached on disk, and free of the GIL so that threads can share."""

from __future__ import annotations

import abc
import contextlib
import functools
import hashlib
import logging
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
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.cpython.unsafe import numbers
from numba.extending import is_jitted, overload_method

F = TypeVar("F", bound=Callable[..., Any])

# Untyped, since numba's stubs leave out the options and attributes used here.
_numba: Any = numba
_njit = functools.partial(_numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
_INTERPRETED = _numba.config.DISABLE_JIT
leading_zeros: Any = (lambda n: 64 - int(n).bit_length()) if _INTERPRETED else numbers.leading_zeros


class _LinkedOnly(JITCodeLibrary):
    """Numba would optimise a function and emit its machine code, and then do both again in each
    caller. This leaves both to the kernel that it is linked into."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Keeps a copy for the callers.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _NotInlined(_LinkedOnly):
    attributes: tuple[str, ...] = ("noinline",)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "external" and not function.is_declaration:
                for attribute in self.attributes:
                    function.add_function_attribute(attribute)
        super()._optimize_final_module()


class _NotUnrolled(_NotInlined):
    attributes = ("optsize", "noinline")


class _InnerCompiler(Compiler):
    library_class = _LinkedOnly

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _OutOfLineCompiler(_InnerCompiler):
    library_class = _NotInlined


class _ShortLoopCompiler(_InnerCompiler):
    library_class = _NotUnrolled


# With no entry for Python, which takes longer to compile than most functions themselves.
_UNWRAPPED = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": _InnerCompiler}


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


def never_inlined(function: F) -> F:
    """A `subroutine` that stays one even where `inner` functions call it."""
    return _njit(function, forceinline=False, **_UNWRAPPED | {"pipeline_class": _OutOfLineCompiler})


def short_loops(function: F) -> F:
    """`never_inlined`, for loops of a few turns. Unrolling them would only cost time."""
    return _njit(function, forceinline=False, **_UNWRAPPED | {"pipeline_class": _ShortLoopCompiler})


def inner_fastmath(function: F) -> F:
    """Like `inner`, but free to reorder its sums, so that they run on vector units."""
    return _njit(function, forceinline=True, fastmath={"reassoc", "contract"}, **_UNWRAPPED)


def compiled_methods(*names: str) -> Callable[[F], F]:
    """On a protocol: let kernels call these methods of any `NamedTuple` that implements it.

    Each is an `inner` function, or a `subroutine`, that the class holds as an attribute.
    """

    def register(stated: Any) -> None:
        @functools.wraps(stated)  # Numba reads the arguments from the signature.
        def method(owner: Any, *arguments: Any) -> Any:
            return getattr(owner.instance_class, stated.__name__).py_func

        options: Any = {"jit_options": {**_njit.keywords, **_UNWRAPPED}, "strict": False}
        overload_method(_numba.types.BaseNamedTuple, stated.__name__, **options)(method)

    def decorate(protocol: F) -> F:
        for name in () if _INTERPRETED else names:
            register(getattr(protocol, name))
        return protocol

    return decorate


def bind_arguments(compiled: Any, *arguments: Any) -> functools.partial[Any]:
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
            entries[types] = functools.partial(bind_arguments(compiled, *fixed, *rest).func, *fixed)
        return entries[types](*rest)

    return call


class Binding(abc.ABC):
    """An object with kernels from `bind_arguments`. A copy binds them anew, to its own arrays."""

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
        cached = super().load_overload(sig, target_context)
        if cached is None:
            _announce_compiling()
        return cached


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("shield").warning(
        "shield: compiling for this machine, which can take half a minute. Later runs reuse it."
    )


def _inlined(owner: Any, seen: set[Any]) -> Iterator[object]:
    """The code, constants and fields that a function or a `NamedTuple` brings into a kernel."""
    if owner in seen:
        return
    seen.add(owner)
    names = re.findall(r"\w+", " ".join(map(str, owner.__annotations__.values())))
    if isinstance(owner, type):
        yield owner.__module__, owner.__name__, list(owner.__annotations__)
        for method in filter(is_jitted, vars(owner).values()):
            yield from _inlined(method.py_func, seen)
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
