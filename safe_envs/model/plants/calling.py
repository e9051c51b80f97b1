"""Calling a user's function on stand-ins.

NumPy hands stand-ins over to us, but not once they are inside an array that `np.array` made, or a
list. If the call fails, it is tried again while the user's modules see NumPy through a wrapper
that makes such arrays traceable. NumPy itself is never changed.
"""

from __future__ import annotations

import contextlib
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from safe_envs.model.plants.advice import PURITY, explained, users_frames
from safe_envs.model.plants.composites import ON_ARRAYS
from safe_envs.model.plants.intervals import differs
from safe_envs.model.plants.tape import Tape
from safe_envs.model.plants.tracing import Expression, Expressions, Recorder, viewed
from safe_envs.model.plants.uncertainty import Parameter
from safe_envs.support.errors import InputError

_PROBES = 24
_TO_BE_FILLED = ("zeros", "ones", "empty", "full", "eye", "identity", "diag", "array")
_SWAPPING = threading.RLock()


def traced(
    function: Callable[..., Any] | Tape,
    sizes: Sequence[int],
    parameters: Sequence[Parameter] = (),
    what: str = "the function",
) -> Tape:
    """The tape of `function(x, **parameters)`, or with two sizes `function(x, u, **parameters)`."""
    variables = sum(sizes) + len(parameters)
    if isinstance(function, Tape):
        if function.variables != variables:
            raise InputError(f"{what} takes {function.variables} numbers, not {variables}")
        function.require_usable()
        return function
    names, recorder = [each.name for each in parameters], Recorder(variables)
    try:
        inspect.signature(function).bind(*sizes, **dict.fromkeys(names))
    except TypeError as error:
        wanted = "x alone" if len(sizes) == 1 else "x, u and the parameters in ranges"
        raise InputError(f"{what} must take {wanted}: {error}") from None
    except ValueError:
        pass  # Some built-in functions do not tell their arguments.

    def call(variables: Any) -> list[Any]:
        *vectors, rest = np.split(variables.copy(), np.cumsum(sizes))
        return _entries(function(*vectors, **dict(zip(names, rest, strict=True))))

    try:
        tape = recorder.tape(leniently(lambda: call(viewed(np.array(recorder.variables)))))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what} cannot be traced: {explained(error)}") from error
    tape.require_usable()
    if not getattr(function, "is_formulas", False):
        _require_agreement(call, tape, parameters, what)
    return tape


def _entries(result: Any) -> list[Any]:
    """With one input, `u` stands as well as `u[0]`, and gives arrays of one entry."""
    parts = (
        result if isinstance(result, list | tuple) else np.atleast_1d(np.asarray(result, object))
    )
    return [entry for part in parts for entry in np.asarray(part, dtype=object).ravel()]


def _require_agreement(
    call: Callable[[Any], list[Any]], tape: Tape, parameters: Sequence[Parameter], what: str
) -> None:
    """A tape holds one call: a random draw or a counter would become a constant in silence."""
    rng, size = np.random.default_rng(0), tape.variables - len(parameters)
    free = rng.normal(size=(_PROBES, size)) * np.logspace(-3, 3, _PROBES)[:, None]
    points = np.column_stack([free, *(rng.uniform(p.low, p.high, _PROBES) for p in parameters)])
    found = np.full((_PROBES, len(tape.outputs)), np.nan)
    for point, values in zip(points, found, strict=True):
        # The point may be one that the function was never meant for.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            values[:] = call(point)
    for probe, row in np.argwhere(differs(tape, points, found))[:1]:
        raise InputError(
            f"{what} gives {found[probe, row]:.6g} for entry {row} at {points[probe]}, but "
            f"{tape.at(points[probe])[row]:.6g} as traced. {PURITY}"
        )


def leniently(call: Callable[[], Any]) -> Any:
    """The result of `call`, with NumPy wrapped in each of the user's modules where it failed."""
    namespaces: dict[int, dict[str, Any]] = {}
    while True:
        try:
            with _wrapped_in(list(namespaces.values())):
                return call()
        except InputError:
            raise
        except Exception as error:
            met = {id(frame.f_globals): frame.f_globals for frame, _ in users_frames(error)}
            if met.keys() <= namespaces.keys():
                raise
            namespaces |= met


@contextlib.contextmanager
def _wrapped_in(namespaces: list[dict[str, Any]]) -> Iterator[None]:
    with _SWAPPING:
        swaps = [
            (namespace, name, value)
            for namespace in namespaces
            for name, value in list(namespace.items())
            if _is_numpys(value)
        ]
        wrapping = {threading.get_ident()}
        try:
            for namespace, name, value in swaps:
                namespace[name] = _Wrapper(value, wrapping)
            yield
        finally:
            wrapping.clear()
            for namespace, name, value in swaps:
                namespace[name] = value


def _is_numpys(value: Any) -> bool:
    """Whether it is a module or a function of NumPy, or of SciPy's linear algebra."""
    if isinstance(value, np.ufunc) or value is np.r_ or value is np.c_:
        return True
    if isinstance(value, ModuleType):
        home = value.__name__
    elif inspect.isroutine(value):
        is_method = isinstance(getattr(value, "__self__", None), np.ufunc)
        home = "numpy" if is_method else getattr(value, "__module__", None) or ""
    else:
        return False
    return home == "scipy" or f"{home}.".startswith(("numpy.", "scipy.linalg."))


class _Wrapper:
    """A module or a function of NumPy. It changes only what the threads in `wrapping` get."""

    def __init__(self, wrapped: Any, wrapping: set[int]) -> None:
        self._wrapped, self._wrapping = wrapped, wrapping

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._wrapped, name)
        return _Wrapper(found, self._wrapping) if _is_numpys(found) else found

    def __getitem__(self, key: Any) -> Any:
        return viewed(self._wrapped[key])

    def __call__(self, *given: Any, **named: Any) -> Any:
        function, name = self._wrapped, self._wrapped.__name__
        if threading.get_ident() not in self._wrapping:
            return function(*given, **named)
        if not _holds_stand_in([given, list(named.values())]) and "out" not in named:
            result = function(*map(_as_numbers, given), **named)
            is_to_fill = name in _TO_BE_FILLED or name.endswith("_like")
            return viewed(result.astype(object)) if is_to_fill and result.dtype == float else result
        # An array of floats could not hold the stand-ins.
        given = tuple(each for each in given if not _is_float_type(each))
        named = {key: _as_array(each) for key, each in named.items() if not _is_float_type(each)}
        if name in ON_ARRAYS:
            function = ON_ARRAYS[name]
        return viewed(function(*(given if name == "block" else map(_as_array, given)), **named))


def _holds_stand_in(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return any(map(_holds_stand_in, value))
    return isinstance(value, Expression)


def _as_numbers(value: Any) -> Any:
    """An array that was made ready for stand-ins, and got none, as the floats that it holds."""
    return np.asarray(value, dtype=np.float64) if isinstance(value, Expressions) else value


def _as_array(value: Any) -> Any:
    """Lists that hold stand-ins as traceable arrays, as far as they are regular."""
    if not isinstance(value, list | tuple) or not _holds_stand_in(value):
        return viewed(value)
    with contextlib.suppress(ValueError):
        array = np.array(value, dtype=object)
        if not any(isinstance(each, list | tuple | np.ndarray) for each in array.flat):
            return viewed(array)
    return [_as_array(each) for each in value]


def _is_float_type(value: Any) -> bool:
    return isinstance(value, type | np.dtype | str) and value in (
        float,
        np.float64,
        np.float32,
        "float",
        "float64",
        "float32",
    )
