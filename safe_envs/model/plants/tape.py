"""A function as data: a list of elementary operations, which runs on numbers of any kind."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats, unknown

# What each operation means for one kind of number. A node's `number` is passed last, if it has one.
Algebra = Mapping[str, Callable[..., Any]]

FUNCTIONS = ("sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt", "abs")
OPERANDS = {
    "constant": 0,
    **dict.fromkeys(("add", "subtract", "multiply", "divide", "min", "max"), 2),
    **dict.fromkeys(("negate", "power", *FUNCTIONS), 1),
    "where": 3,  # The second operand if the first is above 0, else the third.
}
NUMBERED = ("constant", "power")
MAX_OPERATIONS = 10_000  # In a tape that a user gives.

POINTS: Algebra = {
    **{
        name: getattr(np, name)
        for name in ("add", "subtract", "multiply", "divide", "power", *FUNCTIONS)
    },
    "constant": float,
    "negate": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "where": lambda test, above, otherwise: np.where(test > 0, above, otherwise),
}


class Node(NamedTuple):
    operation: str
    operands: tuple[int, ...]  # Slots: the variables come first, then each node's result.
    number: float = 0.0  # A constant, or an exponent.


@dataclass(frozen=True)
class Tape:
    variables: int
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def require_usable(self) -> None:
        as_count(len(self.nodes), "the number of operations", least=0, most=MAX_OPERATIONS)
        if not np.isfinite([node.number for node in self.nodes]).all():
            raise InputError("a constant in the formulas is NaN or infinite")

    def run(self, algebra: Algebra, variables: Sequence[Any]) -> list[Any]:
        slots = list(variables)
        with np.errstate(all="ignore"):
            for (operation, operands, number), spent in zip(self.nodes, self._spent, strict=True):
                given = [slots[slot] for slot in operands]
                slots.append(algebra[operation](*given, *[number] * (operation in NUMBERED)))
                for slot in spent:
                    slots[slot] = None
        return [slots[slot] for slot in self.outputs]

    def at(self, points: Floats) -> Floats:
        """The outputs at some points. The last axis is that of the variables, or of the outputs."""
        values = np.empty((*points.shape[:-1], len(self.outputs)))
        for index, value in enumerate(self.run(POINTS, list(np.moveaxis(points, -1, 0)))):
            values[..., index] = value
        return values

    @cached_property
    def _spent(self) -> list[set[int]]:
        """For each node, the slots that nothing reads after it. Large batches need the room."""
        needed, spent = set(self.outputs), []
        for node in reversed(self.nodes):
            spent.append(set(node.operands) - needed)
            needed.update(node.operands)
        return spent[::-1]

    @cached_property
    def sources(self) -> list[frozenset[int]]:
        """For each slot, the variables that it depends on."""
        found = [frozenset([variable]) for variable in range(self.variables)]
        for node in self.nodes:
            found.append(frozenset().union(*(found[slot] for slot in node.operands)))
        return found

    def is_truth(self, output: int) -> bool:
        """Whether an output is the 1 or 0 of a comparison."""
        nodes = dict(enumerate(self.nodes, self.variables))
        last = nodes.get(self.outputs[output])
        branches = last.operands[1:] if last and last.operation == "where" else ()
        return set(map(nodes.get, branches)) == {Node("constant", (), 0), Node("constant", (), 1)}

    def record(self) -> dict[str, Any]:
        nodes = [[node.operation, list(node.operands), node.number] for node in self.nodes]
        return {"variables": self.variables, "nodes": nodes, "outputs": list(self.outputs)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Tape:
        variables, nodes = as_count(record["variables"], "the tape's variables"), list[Node]()

        def slots(given: list[Any]) -> tuple[int, ...]:
            last = variables + len(nodes) - 1
            return tuple(as_count(slot, "a slot of the tape", least=0, most=last) for slot in given)

        for operation, operands, number in record["nodes"]:
            if operation not in OPERANDS:
                raise unknown("operation", operation, OPERANDS)
            if len(operands) != OPERANDS[operation]:
                raise InputError(f"{operation} takes {OPERANDS[operation]} operands")
            nodes.append(Node(operation, slots(operands), as_floats(number, "a constant").item()))
        return cls(variables, tuple(nodes), slots(record["outputs"]))
