"""NumPy's `.npy` format, read with no pickle and no trust in the size that it declares."""

from __future__ import annotations

import math
import tokenize
import warnings
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from safe_envs.support.errors import InputError
from safe_envs.support.limits import require_memory

MAGIC = b"\x93NUMPY"
_CHUNK = 2**24


def read_array(stream: IO[bytes], size: int) -> NDArray[Any]:
    """The array of plain numbers that fills a stream of `size` bytes."""
    try:
        version = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if version[0] == 1 else npy.read_array_header_2_0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shape, is_fortran, dtype = read_header(stream)
    except (ValueError, TypeError, LookupError, SyntaxError, RecursionError, tokenize.TokenError):
        raise InputError("the array's header is damaged") from None
    if dtype.kind not in "biuf":
        raise InputError(f"the array holds {dtype}: save a plain array of real numbers")
    needed, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if needed != present:
        cause = "is truncated" if present < needed else "has more after its array"
        raise InputError(
            f"the file {cause}: shape {shape} takes {needed:,} bytes, and there are {present:,}"
        )
    require_memory(3 * needed, "reading the array", "use a smaller one")
    data = np.empty(needed, dtype=np.uint8)
    for start in range(0, needed, _CHUNK):
        piece = stream.read(_CHUNK)
        if len(piece) != min(_CHUNK, needed - start):
            raise InputError("the file is truncated")
        data[start : start + _CHUNK] = np.frombuffer(piece, dtype=np.uint8)
    try:
        array = data.view(dtype).reshape(shape, order="F" if is_fortran else "C")
    except (ValueError, TypeError, OverflowError):
        raise InputError("the array's header is damaged") from None
    return np.asarray(array, dtype=dtype.newbyteorder("="), order="C")
