"""Writing a tape: an `Expression` stands in for a number, and notes what is done with it."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safe_envs.model.plants.advice import AS_FLOAT, BRANCH, Untraceable, not_an_operation
from safe_envs.model.plants.composites import ON_ARRAYS, ON_NUMBERS
from safe_envs.model.plants.tape import FUNCTIONS, OPERANDS, POINTS, Algebra, Node, Tape
from safe_envs.support.errors import InputError

_MOST_NODES = 500_000  # With the derivatives that proofs add.


class Recorder:
    """A tape in the making. An operation that is there already is not added again."""

    def __init__(self, variables: int) -> None:
        self.variables = [Expression(self, slot) for slot in range(variables)]
        self._slots: dict[Node, int] = {}

    def note(self, operation: str, operands: Sequence[Any], number: float = 0.0) -> Expression:
        node = Node(operation, tuple(map(self._slot, operands)), float(number))
        if len(self._slots) > _MOST_NODES:
            raise InputError(f"the formulas need over {_MOST_NODES:,} operations: simplify them")
        return Expression(
            self, self._slots.setdefault(node, len(self.variables) + len(self._slots))
        )

    def tape(self, outputs: Sequence[Any]) -> Tape:
        """With only the nodes that `outputs` need."""
        ends, first = list(map(self._slot, outputs)), len(self.variables)
        needed = set(ends)
        for node, slot in reversed(self._slots.items()):
            needed.update(node.operands if slot in needed else ())
        moved = {old: new for new, old in enumerate(sorted(needed.union(range(first))))}
        nodes = tuple(
            node._replace(operands=tuple(moved[each] for each in node.operands))
            for node, slot in self._slots.items()
            if slot in needed
        )
        return Tape(first, nodes, tuple(moved[slot] for slot in ends))

    def _slot(self, value: Any) -> int:
        value = value[()] if isinstance(value, np.ndarray) else value  # It may hold one number.
        if isinstance(value, numbers.Real | np.bool_):
            return self.note("constant", (), float(value)).slot
        if not isinstance(value, Expression) or value.recorder is not self:
            raise Untraceable(f"it gives {type(value).__name__} where a number is needed")
        return value.slot


def apply(operation: str, *operands: Any, number: float = 0.0) -> Any:
    """An operation on expressions, plain numbers or both."""
    for each in operands:
        if isinstance(each, Expression):
            return each.recorder.note(operation, operands, number)
    with np.errstate(all="ignore"):
        return float(POINTS[operation](*map(float, operands), *[number] * (operation == "power")))


def power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Expression):
        return apply("exp", apply("log", base) * exponent)
    return base if exponent == 1 else apply("power", base, number=exponent) if exponent else 1.0


def where(test: Any, above: Any, otherwise: Any) -> Any:
    """`above` if `test` is above 0."""
    if isinstance(test, Expression):
        return apply("where", test, above, otherwise)
    return above if test > 0 else otherwise


def _extreme(operation: str, neutral: float, a: Any, b: Any) -> Any:
    if not isinstance(b, Expression) and (b is None or b == neutral):
        return a
    return b if not isinstance(a, Expression) and a == neutral else apply(operation, a, b)


def _composite(function: Callable[..., Any], *operands: Any) -> Any:
    with np.errstate(all="ignore"):
        result = function(*(a if isinstance(a, Expression) else np.float64(a) for a in operands))
    return result if isinstance(result, Expression) else float(result)


# For replaying a tape onto another.
EXPRESSIONS: Algebra = {
    **{name: functools.partial(apply, name) for name in OPERANDS},
    "constant": float,
    "power": power,
    "where": where,
}
_minimum = functools.partial(_extreme, "min", math.inf)
_maximum = functools.partial(_extreme, "max", -math.inf)
# By NumPy's names. Truth is 1 and falsehood 0; as in NumPy, any other number counts as true.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: EXPRESSIONS[name] for name in ("add", "subtract", "multiply", "divide", *FUNCTIONS)},
    **dict.fromkeys(("absolute", "fabs"), EXPRESSIONS["abs"]),
    **dict.fromkeys(("power", "float_power"), power),
    **dict.fromkeys(("minimum", "fmin"), _minimum),
    **dict.fromkeys(("maximum", "fmax"), _maximum),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: _minimum(abs(a), abs(b)) > 0),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _maximum(abs(a), abs(b)) > 0),
    **dict.fromkeys(("logical_not", "invert"), lambda a: where(abs(a), 0.0, 1.0)),
    **{name: functools.partial(_composite, function) for name, function in ON_NUMBERS.items()},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    "arctan": EXPRESSIONS["atan"],
    "negative": EXPRESSIONS["negate"],
    "square": lambda a: power(a, 2),
    "reciprocal": lambda a: apply("divide", 1.0, a),
    "hypot": lambda a, b: apply("sqrt", power(a, 2) + power(b, 2)),
    "sign": lambda a: where(a, 1.0, where(-a, -1.0, 0.0)),
    "greater": lambda a, b: where(a - b, 1.0, 0.0),
    "less": lambda a, b: where(b - a, 1.0, 0.0),
    "greater_equal": lambda a, b: where(b - a, 0.0, 1.0),
    "less_equal": lambda a, b: where(a - b, 0.0, 1.0),
    "equal": lambda a, b: where(abs(a - b), 0.0, 1.0),
    "not_equal": lambda a, b: where(abs(a - b), 1.0, 0.0),
    "clip": lambda a, low, high: _minimum(_maximum(a, low), high),
    "where": lambda test, a, b: where(abs(test), a, b),
}


def _elementwise(name: str, *operands: Any) -> Any:
    if name not in ELEMENTWISE:
        raise Untraceable(not_an_operation(name))
    if not any(isinstance(each, np.ndarray | list | tuple) for each in operands):
        return ELEMENTWISE[name](*operands)
    return viewed(np.frompyfunc(ELEMENTWISE[name], len(operands), 1)(*map(_plain, operands)))


def _plain(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def viewed(result: Any) -> Any:
    """An array of objects as one that NumPy hands over to us. Anything else stays as it is."""
    is_traced = isinstance(result, np.ndarray) and result.dtype == object
    return result.view(Expressions) if is_traced else result


def _written(result: Any, out: Any) -> Any:
    if out is None:
        return result
    out[...] = result
    return out


class _Traced:
    """Sends NumPy's functions to `ELEMENTWISE`, where they would otherwise compare or convert."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if options.get("where", True) is not True:
            raise Untraceable("it passes where= to a NumPy function: write np.where(test, a, b)")
        if method == "__call__" and not ufunc.signature:
            result = _elementwise(ufunc.__name__, *inputs)
        else:
            if ufunc.__name__ in ELEMENTWISE and ufunc not in (np.add, np.multiply):
                # NumPy's own loop would compare, as in `max` and `any`.
                ufunc = np.frompyfunc(ELEMENTWISE[ufunc.__name__], 2, 1, identity=None)
            options.pop("dtype", None)
            result = viewed(getattr(ufunc, method)(*map(_plain, inputs), **options))
        return _written(result, out and out[0])

    def __array_function__(self, function: Any, types: Any, given: Any, named: Any) -> Any:
        if function is np.clip:
            ends = [named.get(f"a_{end}", named.get(end)) for end in ("min", "max")]
            result = _elementwise("clip", *given, *ends[len(given) - 1 :])
            return _written(result, named.get("out"))
        if function is np.where:
            if len(given) != 3:
                raise Untraceable(BRANCH)
            return _elementwise("where", *given)
        if function.__name__ in ON_ARRAYS:
            return viewed(ON_ARRAYS[function.__name__](*given, **named))
        return viewed(np.empty(0).__array_function__(function, (np.ndarray,), given, named))


class Expressions(_Traced, np.ndarray):
    """An array of expressions."""

    def astype(self, dtype: Any, *given: Any, **named: Any) -> Any:
        return viewed(np.frompyfunc(lambda each: _cast(each, dtype), 1, 1)(_plain(self)))

    def __getitem__(self, key: Any) -> Any:
        _refuse_mask(key)
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        _refuse_mask(key)
        super().__setitem__(key, value)


def _cast(value: Any, dtype: Any) -> Any:
    """Stand-ins are floats already, and a truth value is whole."""
    if np.dtype(dtype).kind in "fO":
        return value
    if not isinstance(value, Expression):
        return np.dtype(dtype).type(value).item()
    if not value.recorder.tape([value]).is_truth(0):
        raise Untraceable(not_an_operation("rounding"))
    return value


def _refuse_mask(key: Any) -> None:
    if isinstance(key, _Traced):
        raise Untraceable(
            "it indexes by a value that is not known yet: write np.where(test, a, b), or np.interp"
        )


def _operators(name: str) -> tuple[Any, Any]:
    return (lambda a, b: _elementwise(name, a, b)), (lambda a, b: _elementwise(name, b, a))


class Expression(_Traced):
    def __init__(self, recorder: Recorder, slot: int) -> None:
        self.recorder, self.slot = recorder, slot

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __truediv__, __rtruediv__ = _operators("divide")
    __pow__, __rpow__ = _operators("power")
    __mod__, __rmod__ = _operators("remainder")
    __floordiv__, __rfloordiv__ = _operators("//")
    __xor__, __rxor__ = _operators("logical_xor")
    __and__, __rand__ = _operators("logical_and")
    __or__, __ror__ = _operators("logical_or")
    __lt__, __gt__ = _operators("less")
    __le__, __ge__ = _operators("less_equal")
    __eq__, __ne__ = _operators("equal")[0], _operators("not_equal")[0]
    __neg__ = functools.partialmethod(np.negative)
    __pos__ = functools.partialmethod(np.positive)
    __abs__ = functools.partialmethod(np.absolute)
    __invert__ = functools.partialmethod(np.invert)

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, NumPy's `sin` calls each one's `sin`."""
        if name not in ELEMENTWISE:
            raise AttributeError(not_an_operation(name))
        return functools.partial(ELEMENTWISE[name], self)

    def astype(self, dtype: Any) -> Any:
        return _cast(self, dtype)

    def item(self) -> Expression:
        return self

    copy = squeeze = item
    shape, ndim, size = (), 0, 1

    def __bool__(self) -> bool:
        raise Untraceable(BRANCH)

    def __float__(self) -> float:
        raise Untraceable(AS_FLOAT)

    __int__ = __round__ = __float__
