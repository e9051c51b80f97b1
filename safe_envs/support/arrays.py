"""The types of arrays."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Ints32 = NDArray[np.int32]


def loop_order(columns: int) -> Literal["C", "F"]:
    """For a ufunc on many rows and one: its inner loop is slow if it runs over a few columns."""
    return "F" if columns <= 4 else "C"
