import itertools

import numpy as np
import pytest

from safe_envs import Box, InputError, Polytope, Task

TRIANGLE = [[-1, 0], [0, -3], [1, 2]], [0, 0, 4]


def simplex(size):
    return Polytope.from_inequalities(np.vstack([-np.eye(size), np.ones(size)]), [0] * size + [1])


def test_a_triangle_worked_by_hand():
    triangle = Polytope.from_inequalities(*TRIANGLE)
    assert [each.tolist() for each in triangle.halfspaces] == list(TRIANGLE)
    box = triangle.bounding_box
    assert box.low == pytest.approx([0, 0], abs=1e-300)
    assert (box.high >= [4, 2]).all()
    assert box.high == pytest.approx([4, 2], rel=1e-8)
    assert triangle.centre == pytest.approx([4 / 3, 2 / 3])
    assert sorted(triangle.vertices.round(9).tolist()) == [[0, 0], [0, 2], [4, 0]]
    points = np.array([[2, 1], [2, 1.001], [1, 1], [np.nan, 0]])
    assert triangle.contains(points).tolist() == [True, False, True, False]
    assert triangle.overlaps_boxes(points, points).tolist() == [False, False, True, False]
    assert triangle.nearest(np.array([[4.0, 2], [1e300, 0]])) == pytest.approx(
        np.array([[2, 1], [4, 0]]), abs=1e-6
    )


@pytest.mark.parametrize("seed", range(12))
def test_it_agrees_with_the_hull_that_it_came_from_in_any_units(seed):
    rng, size = np.random.default_rng(seed), 1 + seed % 4
    units = 10.0 ** rng.integers(-5, 6, size)
    hull = Polytope((rng.normal(size=(size + 4, size)) + rng.normal(size=size) * 20) * units)
    H, h = hull.halfspaces
    factors = 10.0 ** rng.integers(-4, 5, len(h))
    region = Polytope.from_inequalities(H * factors[:, None], h * factors)
    box, exact = region.bounding_box, hull.bounding_box
    assert box.contains_boxes(exact.low, exact.high)
    assert box.radius == pytest.approx(exact.radius, rel=1e-6)
    directions = rng.normal(size=(50, size)) / units
    excess = region.support(directions) - hull.support(directions)
    assert ((excess >= 0) & (excess < 1e-7)).all()
    far = exact.centre + 3 * exact.radius * rng.normal(size=(50, size))
    assert np.abs((region.nearest(far) - hull.nearest(far)) / units).max() < 1e-5
    for points in (region.vertices, region.nearest(far), region.sample(rng, 50)):
        assert region.contains(points).all()


def test_a_simplex_in_twelve_dimensions_needs_no_vertices():
    region, rng = simplex(12), np.random.default_rng(0)
    assert region.support(np.arange(12.0)[None]) == pytest.approx([11])
    assert region.nearest(np.ones(12)) == pytest.approx(np.full(12, 1 / 12))
    drawn = region.sample(rng, 2000)
    assert region.contains(drawn).all()
    assert drawn.mean() == pytest.approx(1 / 13, rel=0.02)
    assert set(region.sample_corners(rng, 50).round(9).ravel()) == {0, 1}
    with pytest.raises(InputError, match="more than 8 dimensions"):
        _ = region.vertices


def test_an_unbounded_set_is_bounded_where_its_rows_say_so():
    wedge = Polytope.from_inequalities([[1, 1, 0], [1, -1, 0]], [3, 1])
    box = wedge.bounding_box
    assert not wedge.is_bounded
    assert 2 <= box.high[0] < 2 + 1e-8
    assert np.isinf([*box.low, *box.high[1:]]).all()
    assert wedge.support(np.array([[2.0, 1, 0], [0, 1, 0]])) == pytest.approx([5, np.inf])


@pytest.mark.parametrize(
    ("H", "h", "message"),
    [
        ([[1, 1], [-1, -1]], [0, -1], "empty"),
        ([[1e-6], [-1e-6]], [1e-12, -2e-12], "empty"),
        ([[0, 0], [1, 0]], [-1, 1], "empty"),
        ([[1, 1], [-1, -1]], [1, -1], "flat"),
        ([[1, 0], [-1, 0], [0, 1]], [0, 0, 1], "flat"),
        ([[1, 0]], [1, 2], r"h has shape \(2,\), expected \(1,\)"),
        ([[1, 0]], [np.inf], "h must be finite"),
        ([[0, 0]], [1], "every row"),
        ([], [], "H has shape"),
    ],
)
def test_bad_inequalities_are_named(H, h, message):
    with pytest.raises(InputError, match=message):
        Polytope.from_inequalities(H, h)


@pytest.mark.parametrize(
    "obstacle", [Polytope.from_inequalities(*TRIANGLE), Polytope([[0, 0], [4, 0], [0, 2]])]
)
def test_an_obstacle_fails_its_interior_and_every_box_that_meets_it(obstacle):
    task = Task(3, Box([-9, -9], [9, 9]), Box([5, 5], [6, 6]), obstacles=obstacle)
    low = np.array(list(itertools.product(np.arange(-2, 5, 0.5), repeat=2)))
    inside = (low > 0).all(axis=1) & (low @ [1, 2] < 4)
    assert (task.outcome(low, 1)[1] == inside).all()
    low += 0.01  # A box that only touches a corner may count as meeting it.
    meets = (low + 1 > 0).all(axis=1) & (np.maximum(low, 0) @ [1, 2] < 4)
    assert (task.is_safe(low, low + 1) == ~meets).all()


def test_a_flat_obstacle_is_refused():
    with pytest.raises(InputError, match=r"obstacles\[0\] .* flat"):
        Task(3, Box([-9, -9], [9, 9]), Box([5, 5], [6, 6]), obstacles=[Polytope([[0, 0], [1, 1]])])
