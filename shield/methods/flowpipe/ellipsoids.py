"""Ellipsoids `{W^½ y : |y| <= 1}`, each given by the `n` rows of `W` from some row of a matrix.

For any positive weights, a sum of ellipsoids lies within `(Σ w_i) Σ W_i / w_i`. The weights that
are used are the ellipsoids' sizes in a fixed metric, which decides only how tight that is.
"""

from __future__ import annotations

import math

from shield.core.compiled import inner
from shield.methods.flowpipe.vectors import (
    Matrix,
    Vector,
    entry,
    load,
    set_entry,
    store,
    total,
    zero,
)

# Added to a diagonal, as a share of the squared magnitudes, for the rounding of the whole matrix.
DIAGONAL_PADDING = 1e-11


@inner
def combination(weights: Matrix, row: int, rows: Matrix, first: int, count: int) -> Vector:
    """The sum of `count` rows from `first` on, weighted by one row of `weights`."""
    result = zero(rows)
    for index in range(count):
        result += entry(weights, row, index) * load(rows, first + index)
    return result


@inner
def transform(
    shapes: Matrix,
    first: int,
    columns: Matrix,
    at: int,
    n: int,
    spare: Matrix,
    result: Matrix,
    to: int,
) -> None:
    """Write the image of an ellipsoid under the matrix whose columns begin at row `at`."""
    for row in range(n):
        store(spare, row, combination(shapes, first + row, columns, at, n))
    for row in range(n):
        image = zero(spare)
        for index in range(n):
            image += entry(columns, at + index, row) * load(spare, index)
        store(result, to + row, image)


@inner
def size_of(shapes: Matrix, first: int, metric: Matrix, n: int) -> float:
    """The root of the trace of `metric W`."""
    products = zero(shapes)
    for axis in range(n):
        products += load(metric, axis) * load(shapes, first + axis)
    return math.sqrt(abs(total(products)))


@inner
def support(shapes: Matrix, first: int, directions: Matrix, row: int, n: int) -> float:
    square = total(combination(directions, row, shapes, first, n) * load(directions, row))
    return math.sqrt(abs(square))


@inner
def add_columns(columns: Matrix, count: int, metric: Matrix, n: int, sums: Matrix) -> float:
    """Add `W / w` to `sums` for the unit ball's image under these columns. Returns `w`."""
    squares = zero(columns)
    for index in range(count):
        squares += combination(columns, index, metric, 0, n) * load(columns, index)
    weight = math.sqrt(abs(total(squares)))
    if weight != 0:
        for index in range(count):
            column = 1 / weight * load(columns, index)
            for row in range(n):
                store(sums, row, load(sums, row) + entry(columns, index, row) * column)
    return weight


@inner
def factorise(shapes: Matrix, first: int, n: int) -> None:
    """Replace a positive definite matrix by its lower Cholesky factor."""
    for row in range(n):
        for column in range(n):
            left = entry(shapes, first + row, column) if column <= row else 0.0
            for index in range(column if column <= row else 0):
                left -= entry(shapes, first + row, index) * entry(shapes, first + column, index)
            if column < row:
                left /= entry(shapes, first + column, column)
            set_entry(shapes, first + row, column, math.sqrt(left) if column == row else left)


@inner
def largest_radius(shape: Matrix, n: int) -> float:
    """From above: the largest eigenvalue is at most the fourth root of the trace of `W⁴`."""
    squares = zero(shape)
    for row in range(n):
        squared = combination(shape, row, shape, 0, n)
        squares += squared * squared
    return math.sqrt(math.sqrt(math.sqrt(total(squares))))
