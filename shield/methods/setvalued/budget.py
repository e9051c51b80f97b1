"""Work is counted, never timed, so that the choice of a grid does not depend on a machine's speed.

The unit is about a nanosecond of one core. No bound rests on these figures.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from shield.core.enclosure import SIN, Enclosure

BOX_WORK = 15  # To find one box of noise among the cells, on each axis.


@dataclass
class Budget:
    """What one grid may take. A solver that runs out stops, with bounds that are sound but low."""

    limit: float = math.inf
    spent: float = 0.0
    needed: float = 0.0  # About what the whole would have taken, if it was cut short.

    def allows(self, next_piece: float, all_pieces: float = 0.0) -> bool:
        if not self.needed and self.spent + next_piece > self.limit:
            self.needed = self.spent + max(next_piece, all_pieces)
        return not self.needed


def enclosing_work(enclosure: Enclosure) -> tuple[int, int]:
    """For one cell, and then for each input that it tries."""
    program = enclosure.program
    rows = np.where(program.code[:, 0] >= SIN, 40, 5) * len(enclosure.pieces)
    return int(rows[: program.early].sum()) + 30, int(rows[program.early :].sum()) + 20
