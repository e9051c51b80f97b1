import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import safe_envs
import shield
from safe_envs import Box, Gaussian, Part, Polytope, Problem, SampleTable, System, Task
from shield.methods.compose.parts import part_problem
from shield.methods.compose.proofs import Maximum
from shield.verify import check, geometry
from shield.verify.masses import _nodes
from shield.verify.product import check_parts
from tests.shield.stored.forgery import content_of, forged
from tests.shield.stored.regenerate import path_of

ONE = 2**30


def faults(content, folder):
    return "\n".join(check(forged(content, folder)))


@pytest.mark.filterwarnings("ignore:.*too few")
def test_built_in_certificates_verify(certified):
    assert check(certified("drone")) == check(certified("room")) == []
    for samples in ("exact", 500):
        assert check(certified("parking", cells=(180, 180), samples=samples)) == []


def random_problem(rng):
    n, m = rng.integers(1, 4), rng.integers(1, 3)
    scale, centre = 10.0 ** rng.integers(-3, 4, n), rng.choice([0, 50], n)
    A = (0.7 * np.eye(n) + rng.normal(0, 0.08, (2, n, n))) * scale[:, None] / scale
    B = rng.normal(0, 0.5, (n, m)) * scale[:, None]
    inputs = Polytope(rng.normal(size=(6, m))) if rng.random() < 0.5 else Box([-1] * m, [1] * m)

    def box(low, high):
        return Box((centre + low) * scale, (centre + high) * scale)

    wind = Box(-0.02 * scale, 0.05 * scale)
    system = System(A, B, inputs, centre * scale - A @ (centre * scale), wind)
    root = rng.normal(0, rng.choice([0.02, 0.3]), (n, rng.integers(1, n + 1))) * scale[:, None]
    goal, obstacles = [box(-0.9, 1.3)][: rng.integers(2)], [box(1.4, 1.7)][: rng.integers(2)]
    task = Task(3, box(-2, 2), box(0, 0), goal, obstacles)
    return Problem(system, Gaussian(root @ root.T, 0.01 * scale), task, cells=[300, 30, 9][n - 1])


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
@pytest.mark.parametrize("seed", range(12))
def test_the_solver_and_the_checker_agree_on_random_plants(seed):
    problem = random_problem(np.random.default_rng(seed))
    samples = "exact" if seed % 2 else 2000
    certificate = shield.certify(problem, method="setvalued", samples=samples)
    assert certificate.summary()["mean_bound"] > 0
    assert check(certificate) == []


@pytest.mark.parametrize(
    "kind", ["sampled", "exact", "smoothed", "halves", "baseline", "maximum", "product"]
)
@pytest.mark.parametrize("step", [0, 2])
def test_one_raised_value_fails_at_its_place(kind, step, tmp_path):
    content = content_of(kind)
    proof = content["proof"]
    values = proof.get("members", proof.get("proofs", [proof]))[0]["values"]
    cell = np.where(values[step] > 0, values[step], ONE).argmin()
    values[step, cell] += ONE // 200
    found = faults(content, tmp_path)
    assert f"step {step}, cell (" in found
    assert "is above Q" in found
    assert "more" not in found


def test_the_least_possible_raise_fails(tmp_path):
    content = content_of("sampled")
    content["proof"]["values"][0, 1] += 1
    assert "step 0, cell (1,): the value" in faults(content, tmp_path)


def test_one_raised_interval_value_fails(tmp_path):
    content = content_of("interval")
    values = content["proof"]["values"]
    values[0, values[0].argmax()] += 1e-4
    assert faults(content, tmp_path)


def test_one_lowered_tube_term_fails(tmp_path):
    content = content_of("tube")
    tables = content["proof"]["tubes"][0]["tables"]
    tables[0].flat[np.abs(tables[0] - 0.1).argmin()] /= 2
    assert faults(content, tmp_path)


COVER, SOURCE = "proof covers 0", "proof covers 0 source"


@pytest.mark.parametrize(
    ("kind", "place", "index", "change", "message"),
    [
        ("sampled", "proof values", (4, 0), lambda v: 1, "not all safe"),
        ("exact", "proof values", (3, 14 * 3 + 3), lambda v: 1, "at the deadline"),
        ("exact", "proof values", (1, 14 + 12), lambda v: 1, "not all safe"),
        ("sampled", "proof policy", (0, 1), lambda v: 0, "above Q"),
        ("sampled", f"{COVER} masses", 0, lambda v: v + 1000, "claims a mass"),
        ("exact", f"{COVER} high", 0, lambda v: v - 1e-6, "does not hold"),
        ("sampled", f"{SOURCE} risks", 0, lambda v: v / 2, "claims a mass"),
        ("sampled", f"{SOURCE} blocks", 0, lambda v: v + 1, "outside the samples"),
        ("sampled", f"{SOURCE} blocks", 1, lambda v: v + 1, "do not add up"),
        ("sampled", f"{SOURCE} high", 1, lambda v: v + 1e-6, "cut in two"),
        ("sampled", f"{SOURCE} low", 1, lambda v: v - 1e-6, "cut in two"),
        ("halves", f"{SOURCE} high", 1, lambda v: v - 1e-6, "cut in two"),
        ("halves", f"{COVER} beside masses", 0, lambda v: v + 1000, "claims a mass"),
        ("halves", f"{COVER} beside source risks", 0, lambda v: v * 0.9999, "one root"),
        ("halves", f"{COVER} shares", 0, lambda v: v + 2, "claims a share"),
        ("halves", f"{COVER} shares", 7, lambda v: v + 2, "claims a share"),
        ("smoothed", f"{SOURCE} z_high", 5, lambda v: v + 0.01, "counted twice"),
        ("exact", f"{SOURCE} factor", 0, lambda v: v * 0.999, "not the problem's"),
        ("exact", "problem noise mean", 0, lambda v: 0, "not the problem's"),
        ("sampled", "problem system gap", (0, 1), lambda v: v + 0.2, "above Q"),
        ("exact", "problem system disturbance low", 0, lambda v: -0.3, "above Q"),
        ("sampled", "problem system factors 0 vertices", (0, 0, 1), lambda v: 0.5, "above Q"),
        ("exact", "problem task goal 0 low", 0, lambda v: 1e-9, "at the deadline"),
        ("baseline", "nominal task safe high", 0, lambda v: 3, "their safe set"),
        ("baseline", "nominal system inputs high", 0, lambda v: 3, "their inputs"),
    ],
)
def test_each_link_of_the_proof_is_checked(kind, place, index, change, message, tmp_path):
    array = content = content_of(kind)
    for key in place.split():
        array = array[int(key) if key.isdigit() else key]
    array[index] = change(array[index])
    assert message in faults(content, tmp_path)


def test_a_value_in_an_unbounded_safe_cell_fails():
    task = Task(2, Box([-np.inf], [1]), Box([0], [0]))
    system = System([[0.5]], [[1]], Box([-1], [1]))
    problem = Problem(system, Gaussian([[0]]), task, grid=Box([-1], [1]))
    certificate = shield.certify(problem, cells=8)
    assert check(certificate) == []
    certificate.proof.table[1, 0] = 1
    assert check(certificate) == ["step 1, cell (0,): the value is above 0 in an unbounded cell"]


def test_a_cell_across_a_slanted_face_is_not_safe():
    diamond = Polytope([[2, 0], [0, 2], [-2, 0], [0, -2]])
    system = System(np.eye(2) / 2, np.eye(2), Box([-1, -1], [1, 1]))
    problem = Problem(system, Gaussian(np.zeros((2, 2))), Task(2, diamond, Box([0, 0], [0, 0])))
    certificate = shield.certify(problem, cells=4)
    assert certificate.bound([0.5, 0.5]) == 1
    assert check(certificate) == []
    certificate.proof.table[2, 6 * 4 + 3] = 1
    assert "cell (4, 3): the value is above 0 in a cell that is not" in check(certificate)[0]


def test_claims_are_checked_for_certificates_in_memory_too():
    sampled, tube = shield.load(path_of("sampled")), shield.load(path_of("tube"))
    assert "risk is" in check(replace(sampled, confidence=0.999))[0]
    assert "rests on samples" in check(replace(sampled, samples="exact"))[0]
    mixed = replace(sampled, confidence=0.9, proof=Maximum([sampled.proof, tube.proof]))
    assert check(mixed) == ["member 1 is for another problem: they differ in their noise"]


def test_the_mass_of_a_root_worked_by_hand():
    """Nine samples span eight blocks, and Beta(8, 2) is below x with chance 9x^8 - 8x^9."""
    risk = 9 * 0.5**8 - 8 * 0.5**9
    tree = {"count": 9, "blocks": np.array([8]), "risks": np.array([risk]), "low": 0, "high": 0}
    assert _nodes(tree)[2] == pytest.approx([0.5], abs=1e-14)


@pytest.mark.parametrize("entries", [1, 2**26])
@pytest.mark.parametrize("shape", [(17,), (9, 12), (5, 4, 7)])
def test_range_minima_agree_with_slices(shape, entries, monkeypatch):
    monkeypatch.setattr(geometry, "_TABLE_ENTRIES", entries)
    rng = np.random.default_rng(0)
    values = rng.integers(1000, size=shape)
    first, last = np.sort(rng.integers(shape, size=(2, 200, len(shape))), axis=0)
    minima = geometry.RangeMinima(values, shape)
    found = minima.least([minima.windows(a, first[:, a], last[:, a]) for a in range(len(shape))])
    expected = [values[tuple(map(slice, a, b + 1))].min() for a, b in zip(first, last, strict=True)]
    assert found.tolist() == expected


def test_parts_must_cover_the_coupled_building():
    building = safe_envs.load("building", rooms=20)
    model = part_problem(building, building.parts[0])
    assert list(check_parts(building, [model] * 20, [0] * 20)) == []
    system, box = model.system, model.system.disturbance
    narrower = System.from_factors(system.factors, system.inputs, Box(box.low * 0.9999, box.high))
    one_vertex = model.without_uncertainty().system.factors
    certain = System.from_factors(one_vertex, system.inputs, box)
    for changes, message in [
        ({"system": narrower}, "do not cover"),
        ({"system": certain}, "do not cover"),
        ({"task": replace(model.task, horizon=14)}, "another horizon"),
        ({"noise": Gaussian(np.diag([0.001, 0.01]))}, "noise"),
    ]:
        models = [model] * 19 + [replace(model, **changes)]
        (fault,) = check_parts(building, models, [0] * 19 + [1])
        assert fault.startswith("part 19")
        assert message in fault


def test_a_proof_may_not_serve_a_part_that_differs(tmp_path):
    content = content_of("product")
    assert content["proof"]["which"].tolist() == [0, 0]
    content["problem"]["system"]["factors"][0]["vertices"][0, 1, 0] = 0.06
    assert faults(content, tmp_path).startswith("part 1: its model and disturbance do not cover")


def test_two_logged_columns_may_not_share_a_proof():
    box = Box([-1, -1], [1, 1])
    noise = SampleTable(np.random.default_rng(0).normal(size=(50, 2)))
    parts = [Part([0], [0]), Part([1], [1])]
    pair = Problem(System(np.eye(2), np.eye(2), box), noise, Task(2, box, box), parts=parts)
    first, second = (part_problem(pair, part) for part in parts)
    assert list(check_parts(pair, [first, second], [0, 1])) == []
    assert "part 1 was proven for noise" in next(check_parts(pair, [first, first], [0, 0]))


def test_the_checker_imports_no_solver():
    allowed = (
        "shield.verify",
        "shield.core.proof",
        "shield.certification.certificate",
        "shield.methods.compose.proofs",
        "shield.methods.compose.covered",
        "shield.methods.table",
        "shield.core.work",
    )
    imported = {
        node.module
        for path in Path(geometry.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("shield", "numba"))
        # Covers are built in NumPy, so for them the compiled intervals are the other arithmetic.
        if (path.name, node.module) != ("cover.py", "shield.core.enclosure")
    }
    assert imported
    assert [name for name in imported if not name.startswith(allowed)] == []


@pytest.mark.parametrize(
    ("kind", "change"), [("sampled", lambda v: v - 1e-9), ("exact", lambda v: [1.01, 1.0])]
)
def test_an_inadmissible_input_fails_both_loading_and_the_check(kind, change, tmp_path):
    content, certificate = content_of(kind), shield.load(path_of(kind))
    inputs = content["proof"]["inputs"]
    inputs[0] = change(inputs[0])
    with pytest.raises(safe_envs.InputError, match="not admissible"):
        forged(content, tmp_path)
    altered = replace(certificate, proof=replace(certificate.proof, inputs=inputs))
    assert "not admissible" in check(altered)[0]
