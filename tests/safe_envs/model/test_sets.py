import numpy as np
import pytest

from safe_envs import Box, InputError, Polytope

TRIANGLE = Polytope([[0, 0], [2, 0], [0, 1], [0.5, 0.25]])


def test_a_box_is_closed_but_only_its_interior_overlaps():
    box = Box([0, 0], [1, np.inf])
    assert box.contains(np.array([[1, 1e300], [1.0000001, 0], [np.nan, 0]])).tolist() == [1, 0, 0]
    low, high = np.array([[1, 0], [0.99, -1]]), np.array([[2, 1], [2, 0.01]])
    assert box.overlaps_boxes(low, high).tolist() == [False, True]


def test_support_ignores_an_infinite_side_of_zero_weight():
    box = Box([-1, -np.inf], [2, np.inf])
    assert box.support(np.array([[3.0, 0], [-3, 0], [0, 1]])).tolist() == [6, 3, np.inf]
    normals, offsets = box.halfspaces
    assert (normals.tolist(), offsets.tolist()) == ([[1, 0], [-1, 0]], [2, 1])


def test_a_flat_box_lists_each_corner_once():
    assert Box([0, 1], [2, 1]).vertices.tolist() == [[0, 1], [2, 1]]


def test_a_box_does_not_change_with_the_array_it_came_from():
    low = np.zeros(1)
    box = Box(low, [1])
    low[0] = -5
    assert box.low[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        box.low[0] = -5


def test_a_triangle_agrees_with_its_inequalities():
    points = np.random.default_rng(0).uniform(-0.5, 2.5, (2000, 2))
    expected = (points >= 0).all(axis=1) & (points @ [0.5, 1] <= 1)
    assert (TRIANGLE.contains(points) == expected).all()
    fits = (points >= 0).all(axis=1) & ((points + 0.1) @ [0.5, 1] <= 1)
    assert (TRIANGLE.contains_boxes(points, points + 0.1) == fits).all()


def test_projection_onto_a_triangle():
    points = np.array([[2, 1], [-1, -1], [1, -3], [0.5, 0.5]])
    expected = [[1, 0.5], [0, 0], [1, 0], [0.5, 0.5]]
    np.testing.assert_allclose(TRIANGLE.nearest(points), expected, atol=1e-12)


def test_samples_fill_a_triangle_evenly():
    points = TRIANGLE.sample(np.random.default_rng(0), 20_000)
    assert TRIANGLE.contains(points).all()
    np.testing.assert_allclose(points.mean(axis=0), [2 / 3, 1 / 3], atol=0.01)
    assert (points[:, 0] > 1).mean() == pytest.approx(0.25, abs=0.01)


def test_a_polytope_may_be_a_segment_or_a_point():
    segment, point = Polytope([[0, 0], [2, 2]]), Polytope([[1, 1]])
    points = np.array([[1.0, 1], [1, 1.01], [2.1, 2.1]])
    assert segment.contains(points).tolist() == point.contains(points).tolist() == [1, 0, 0]
    np.testing.assert_allclose(segment.nearest(np.array([2.0, 0])), [1, 1])


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
@pytest.mark.parametrize("centre", [0, 1e6])
def test_a_polytope_holds_its_own_vertices(dimension, centre):
    vertices = centre + np.random.default_rng(1).normal(size=(12, dimension))
    assert Polytope(vertices).contains(vertices).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([0, 0], [1]), r"\(2,\) and \(1,\)"),
        (lambda: Box([0, 2], [1, 1]), "empty on axis 1"),
        (lambda: Box([np.inf], [np.inf]), "empty"),
        (lambda: Box([np.nan], [1]), "NaN"),
        (lambda: Box(["0"], [1]), "real numbers"),
        (lambda: Polytope([1, 2]), r"shape \(2,\)"),
        (lambda: Polytope([[0, np.inf]]), "finite"),
        (lambda: Polytope(np.eye(9)), "past the limit of 8"),
        (lambda: Polytope(np.zeros((129, 8))), "past the limit of 128"),
        (lambda: Box([0] * 40, [1] * 40).vertices, "past the limit"),
    ],
)
def test_bad_sets_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
