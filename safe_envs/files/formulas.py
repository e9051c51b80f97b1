"""Formulas from text. They are parsed, and only the nodes listed here are read: nothing is run."""

from __future__ import annotations

import ast
import functools
import keyword
import math
import re
import unicodedata
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from safe_envs.model.plants.advice import Untraceable
from safe_envs.model.plants.composites import ON_ARRAYS
from safe_envs.model.plants.tape import FUNCTIONS
from safe_envs.model.plants.tracing import ELEMENTWISE
from safe_envs.support.errors import InputError, as_count, unknown
from safe_envs.support.opening import within

MAX_FORMULA_LENGTH, MAX_FORMULA_DEPTH = 2000, 100
_MOST_NAMES, _MOST_CHARACTERS = 30_000, 500_000  # In all. A tape holds far less.
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
# Each with its name in NumPy, and how many arguments it takes.
_PLAIN = (*FUNCTIONS, "sign", "sinh", "cosh", "log10", "log2", "deg2rad", "rad2deg")
_CALLS = {name: (name, 1) for name in _PLAIN} | {
    **{f"{arc}{name}": (f"arc{name}", 1) for name in ("sin", "cos", "tan") for arc in ("a", "arc")},
    **dict.fromkeys(("atan2", "arctan2"), ("arctan2", 2)),
    "hypot": ("hypot", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "clip": ("clip", 3),
    "where": ("where", 3),
}
_HINTS = {"^": "write ** for a power", "%": "give an angle under periodic", "np.": "leave out np."}


def function_of(
    field: str,
    texts: Sequence[str],
    states: Sequence[str],
    inputs: Sequence[str],
    constants: Mapping[str, float],
    definitions: Mapping[str, str],
    read: Callable[[str, Mapping[str, Any]], Any] | None = None,
) -> Callable[..., list[Any]]:
    """The function for `System.from_function`. States are also `x0`, `x1`..., and inputs `u0`..."""

    as_count(
        len(constants) + len(definitions),
        "the number of constants and definitions",
        least=0,
        most=_MOST_NAMES,
    )
    length = sum(min(len(text), MAX_FORMULA_LENGTH) for text in (*texts, *definitions.values()))
    as_count(length, "the length of all formulas", least=0, most=_MOST_CHARACTERS)

    def function(x: Any, u: Any, /, **parameters: Any) -> list[Any]:
        names: dict[str, Any] = {}
        aliases = {f"x{i}": each for i, each in enumerate(x)} | {
            f"u{i}": v for i, v in enumerate(u)
        }

        def define(name: str, value: Any) -> None:
            # Python's parser reads the micro sign as the Greek mu, and so on.
            if (spelt := unicodedata.normalize("NFKC", name)) in names:
                raise InputError(f"the name {name!r:.60} is given twice")
            names[spelt] = value

        for name, value in zip([*states, *inputs], [*x, *u], strict=True):
            define(name, value)
        for name in (*constants, *parameters, *definitions):
            if not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(f"a formula cannot use the name {name!r:.60}: choose another")
        for name, value in (*constants.items(), *parameters.items()):
            define(name, value)
        known, results = ChainMap(names, aliases, {"pi": math.pi}), []
        for name, text in definitions.items():
            with within(f"definitions.{name}"):
                define(name, evaluated(text, known))
        for index, text in enumerate(texts):
            with within(f"{field}[{index}]"):
                results.append((read or evaluated)(text, known))
        return results

    function.is_formulas = True  # type: ignore[attr-defined]  # So it cannot differ from its tape.
    return function


def function_of_state(
    field: str,
    texts: Sequence[str],
    states: Sequence[str],
    constants: Mapping[str, float],
    definitions: Mapping[str, str],
    read: Callable[[str, Mapping[str, Any]], Any] | None = None,
) -> Callable[..., list[Any]]:
    """As `function_of`, with no inputs or ranges. It reads only the definitions it uses."""
    used, needed = _names_in(*texts), []
    for name, text in reversed(list(definitions.items())):
        if unicodedata.normalize("NFKC", name) in used:
            needed.append((name, text))
            used |= _names_in(text)
    whole = function_of(field, texts, states, (), constants, dict(needed[::-1]), read)

    def function(x: Any) -> list[Any]:
        return whole(x, ())

    function.is_formulas = True  # type: ignore[attr-defined]
    return function


def _names_in(*texts: str) -> set[str]:
    return set(re.findall(r"\w+", unicodedata.normalize("NFKC", " ".join(texts))))


def evaluated(text: str, names: Mapping[str, Any]) -> Any:
    """The formula's value, where `names` are numbers or expressions."""
    tree, line = _parsed(text)
    return _value(tree, names, line, MAX_FORMULA_DEPTH)


def excesses(text: str, names: Mapping[str, Any]) -> list[Any]:
    """For each link of a chain such as `a <= b <= c`, a value that is at most 0 if it holds."""
    tree, line = _parsed(text)
    is_rising, is_falling = (ast.Lt, ast.LtE), (ast.Gt, ast.GtE)
    if not isinstance(tree, ast.Compare) or not all(
        isinstance(each, is_rising + is_falling) for each in tree.ops
    ):
        raise InputError(f"{line!r:.80} must compare formulas by <= or >=, one condition an entry")
    sides = [
        _value(each, names, line, MAX_FORMULA_DEPTH) for each in (tree.left, *tree.comparators)
    ]
    return [
        left - right if isinstance(test, is_rising) else right - left
        for test, left, right in zip(tree.ops, sides, sides[1:], strict=False)
    ]


def _parsed(text: str) -> tuple[ast.expr, str]:
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters, past the limit of {MAX_FORMULA_LENGTH:,}: "
            "name its parts under definitions"
        )
    line = " ".join(text.split())
    try:
        if "#" in line:  # It would hide the formula's later lines.
            raise SyntaxError("a formula holds no comment")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(line, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", "it is nested too deeply, or is not text")
        raise InputError(f"cannot read {line!r:.80}: {cause}") from None
    return tree.body, line


def _value(node: ast.AST, names: Mapping[str, Any], line: str, depth: int) -> Any:
    if depth == 0:
        raise InputError(
            f"the formula is nested over {MAX_FORMULA_DEPTH} deep: name its parts under definitions"
        )

    def of(*children: ast.AST) -> list[Any]:
        return [_value(child, names, line, depth - 1) for child in children]

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if abs(number) < 1e308:
                return float(number)
        case ast.Name(id=name):
            if name not in names:
                raise unknown("name", name, names)
            return names[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return ELEMENTWISE[_OPERATORS[type(op)]](*of(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return ELEMENTWISE[_OPERATORS[type(op)]](*of(left, right))
        case ast.BoolOp(op=op, values=values):
            return functools.reduce(ELEMENTWISE[_OPERATORS[type(op)]], of(*values))
        case ast.Compare(left=left, ops=ops) if all(type(op) in _OPERATORS for op in ops):
            sides = of(left, *node.comparators)
            tests = (
                ELEMENTWISE[_OPERATORS[type(op)]](*sides[i : i + 2]) for i, op in enumerate(ops)
            )
            return functools.reduce(ELEMENTWISE["logical_and"], tests)
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            return ELEMENTWISE["where"](*of(test, body, otherwise))
        case ast.Call(
            func=ast.Name(id="interp"), args=[at, ast.List(elts=xp), ast.List(elts=fp)], keywords=[]
        ):
            try:
                return ON_ARRAYS["interp"](*of(at), of(*xp), of(*fp))
            except Untraceable as error:
                raise InputError(f"{error}".removeprefix("np.")) from None
        case ast.Call(func=ast.Name(id="interp")):
            raise InputError("interp takes a value and two lists, as in interp(x0, [0, 1], [2, 5])")
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in _CALLS:
                raise unknown("function", name, _CALLS)
            if len(arguments) != _CALLS[name][1]:
                raise InputError(f"{name} takes {_CALLS[name][1]} arguments, got {len(arguments)}")
            return ELEMENTWISE[_CALLS[name][0]](*of(*arguments))
    part = ast.get_source_segment(line, node) or line
    usual = f"use finite numbers, names, + - * / **, comparisons and {', '.join(_CALLS)}"
    hint = next((hint for sign, hint in _HINTS.items() if sign in part), usual)
    raise InputError(f"{part!r:.60} is not allowed in a formula: {hint}")
