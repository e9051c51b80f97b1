"""What a fitted system remembers: how well it fits, where, and on what evidence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

from safe_envs.model.boxes import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Made by `fit`. It prints as a summary. Arrays have an entry for each of `names`.

    Attributes:
        source: "simulator" or "log".
        names: Of the states that the task was stated on, and then of the inputs.
        model: Its form, in words.
        steps: How many were used to fit the model and to bound its error.
        held_out: How many were predicted by a model that had not seen them.
        asked: The box about the safe set and the inputs that were asked for.
        seen: The box about the data.
        region: The part of `asked` that the error was measured for, and that the shield keeps to.
        typical_error: Of the held-out steps, as a root mean square. It has no entries for inputs,
            nor have the next three.
        worst_error: Of the held-out steps.
        error_bound: On the error that is not noise. It is the system's disturbance.
        noise: The deviation of the Gaussian that is assumed for the rest.
        points: Some held-out states and inputs, one to a row.
        predicted: The model's change of the state in each of those steps.
        observed: The true change.
        premises: What else the promise assumes.
        findings: What limits the bound, and what `fit` found on certifying.
    """

    source: str
    names: tuple[str, ...]
    model: str
    steps: int
    held_out: int
    asked: Box
    seen: Box
    region: Box
    typical_error: Floats
    worst_error: Floats
    error_bound: Floats
    noise: Floats
    points: Floats
    predicted: Floats
    observed: Floats
    premises: tuple[str, ...] = ()
    findings: tuple[str, ...] = ()

    @property
    def states(self) -> int:
        return len(self.error_bound)

    @property
    def assumption(self) -> str:
        bounds = ", ".join(f"{each:.3g}" for each in self.error_bound)
        # A log has no steps to spare for a test of the bound that its held-out errors gave.
        check = f"and tested on {self.held_out:,} that were held out"
        check = "each predicted by a fit that left it out" if self.source == "log" else check
        measured = (
            f"the model's error stays within its bound of [{bounds}], which is measured and not "
            f"proven (from {self.steps:,} steps of a {self.source}, {check})"
        )
        return "; ".join([measured, *self.premises])

    def require_within(self, safe: Box) -> None:
        """Refuse a safe set that reaches beyond where the error was measured."""
        self._require_within(safe, range(self.states), "the safe set")

    def require_inputs_within(self, inputs: Box) -> None:
        self._require_within(inputs, range(self.states, len(self.names)), "the input set")

    def _require_within(self, box: Box, axes: range, what: str) -> None:
        for axis, first, last in zip(axes, box.low, box.high, strict=False):
            low, high = self.region.low[axis], self.region.high[axis]
            room = 1e-6 * (high - low)  # A polytope's box is rounded outwards.
            if first < low - room or last > high + room:
                raise InputError(
                    f"the model was measured only for {self.names[axis]!r} from {low:g} to "
                    f"{high:g}, and {what} reaches further: fit again for this task"
                )

    def table(self) -> list[list[str]]:
        """A header, and a row for each state and input."""
        rows = [["", "asked", "data", "kept to", "rms error", "worst", "error bound", "noise sd"]]
        errors = self.typical_error, self.worst_error, self.error_bound, self.noise
        for axis, name in enumerate(self.names):
            boxes = self.asked, self.seen, self.region
            ranges = [f"{box.low[axis]:.4g} to {box.high[axis]:.4g}" for box in boxes]
            sizes = [f"{each[axis]:.2g}" if axis < self.states else "" for each in errors]
            rows.append([name, *ranges, *sizes])
        return rows

    def _lines(self) -> Iterator[str]:
        yield f"A measured model: {self.model}."
        rows = self.table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            yield "  ".join(map(str.ljust, row, widths)).rstrip()
        yield from (f"{each[0].upper()}{each[1:]}." for each in self.findings)
        yield f"Every bound assumes that {self.assumption}."

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def record(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: v.record() if isinstance(v, Box) else v for name, v in values.items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Fit:
        values: dict[str, Any] = {name: str(record[name]) for name in ("source", "model")}
        values |= {name: as_count(record[name], name) for name in ("steps", "held_out")}
        values |= {k: tuple(map(str, record[k])) for k in ("names", "premises", "findings")}
        width, size, count = (len(record[name]) for name in ("names", "noise", "points"))
        for name in ("asked", "seen", "region"):
            values[name] = Box(**record[name])
            require_shape(values[name].low, (width,), f"the fit's {name}")
        shapes: dict[str, tuple[int, ...]] = {"points": (count, width)}
        shapes |= dict.fromkeys(("typical_error", "worst_error", "error_bound", "noise"), (size,))
        shapes |= dict.fromkeys(("predicted", "observed"), (count, size))
        for name, shape in shapes.items():
            values[name] = as_floats(record[name], f"the fit's {name}")
            require_shape(values[name], shape, f"the fit's {name}")
        return cls(**values)
