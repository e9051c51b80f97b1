"""The types of arrays, and how they are laid out and compared."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Ints32 = NDArray[np.int32]

# Matrices that were computed differ in their last bits between machines. Successor sets are
# padded by more than this.
_COMPUTED = 1e-13


def loop_order(columns: int) -> Literal["C", "F"]:
    """For a ufunc on many rows and one: its inner loop is slow if it runs over a few columns."""
    return "F" if columns <= 4 else "C"


def are_close(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    """Whether two lists of arrays are the same, but for rounding that proofs allow for."""
    return len(first) == len(second) and all(
        a.shape == b.shape and bool((np.abs(a - b) <= _COMPUTED * np.abs(a)).all())
        for a, b in zip(first, second, strict=True)
    )
