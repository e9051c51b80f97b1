"""What a narrowed system remembers of how it came about."""

from __future__ import annotations

from dataclasses import dataclass

from safe_envs.model.plants.plant import Plant
from safe_envs.support.errors import as_count, as_probability

Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Narrowing:
    """Made by `shield.narrow`.

    Attributes:
        original: The plant before any log was seen.
        risk: The chance that the logs have cut off the true parameters.
        steps: How many the logs held.
        before: The original range of each parameter or, for a system given by its vertices, of
            the entries that tell them apart.
        after: The ranges now.
    """

    original: Plant
    risk: float
    steps: int
    before: dict[str, Range]
    after: dict[str, Range]

    def __post_init__(self) -> None:
        as_probability(self.risk, "the risk spent on narrowing", closed=False)
        as_count(self.steps, "the number of logged steps")

    @property
    def unchanged(self) -> list[str]:
        """The parameters about which the logs said nothing."""
        return [name for name, ends in self.after.items() if ends == self.before[name]]

    @property
    def assumption(self) -> str:
        return (
            f"the plant is the one whose {self.steps:,} logged steps narrowed the ranges, and its "
            f"parameters never change (risk {self.risk:.10g})"
        )
