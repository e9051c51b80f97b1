import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shield
from safe_envs import InputError
from safe_envs.files.archive import write_archive
from shield.verify import check
from tests.shield.stored.forgery import content_of, forged
from tests.shield.stored.regenerate import KINDS, certificates, path_of


@pytest.fixture(scope="module")
def fresh():
    return certificates()


@pytest.mark.parametrize("kind", KINDS)
def test_a_version_1_file_still_gives_its_bounds_and_verifies(kind):
    expected = json.loads(path_of(kind).with_name("expected.json").read_text())[kind]
    certificate = shield.load(path_of(kind))
    assert certificate.method == expected["method"]
    assert certificate.confidence == expected["confidence"]
    bounds = [certificate.bound(expected["states"], step) for step in (0, 2)]
    np.testing.assert_allclose(bounds, expected["bounds"], rtol=0, atol=1e-9)
    assert np.max(bounds) > 0.5
    assert check(certificate) == []


@pytest.mark.parametrize(
    "kind", ["funnel", "funnel-sampled", "covered", "formulas", "counts", "settled", "sensor"]
)
def test_a_version_2_file_still_gives_its_bounds_and_verifies(kind):
    expected = json.loads(path_of(kind, 2).with_suffix(".expected.json").read_text())
    certificate = shield.load(path_of(kind, 2))
    bounds = [certificate.bound(expected["states"], step) for step in (0, 2)]
    np.testing.assert_allclose(bounds, expected["bounds"], rtol=0, atol=1e-9)
    assert (certificate.method, check(certificate)) == (expected["method"], [])
    assert np.max(bounds) > 0.5


@pytest.mark.filterwarnings("ignore:.*UNSAFE BASELINE")
@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_certificate_shields_exactly_as_the_original(kind, fresh, tmp_path):
    original = fresh[kind]
    original.save(tmp_path / "any name")
    loaded = pickle.loads(pickle.dumps(shield.load(tmp_path / "any name")))
    assert loaded.summary() == json.loads(json.dumps(original.summary()))
    assert check(loaded) == []
    rng = np.random.default_rng(0)
    states = original.problem.task.initial.sample(rng, 20)
    inputs = original.problem.system.inputs.sample(rng, 9)
    margins = []
    for certificate in (original, loaded):
        guard = shield.Shield(certificate, original.summary()["start_bound"] / 2)
        guard.reset(states)
        margins.append(guard.margins(states, inputs))
    np.testing.assert_array_equal(*margins)
    np.testing.assert_array_equal(loaded.control(states), original.control(states))


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("sampled", {"confidence": 0.999}, "claims a confidence of 0.999"),
        ("product", {"confidence": 1.0}, "claims a confidence"),
        ("maximum", {"confidence": 0.99}, "claims a confidence"),
        ("baseline", {"robust": True}, "claims to be robust"),
        ("sampled", {"samples": "exact"}, "samples must be"),
        ("sampled", {"method": "tube"}, "another method"),
        ("sampled", {"notes": {"start_bound": 1.0}}, "may not set 'start_bound'"),
        ("sampled", {"proof": {"kind": "os"}}, "unknown kind of proof"),
        ("sampled", {"problem": {}}, "malformed: 'task' is missing"),
    ],
)
def test_claims_that_the_proof_does_not_bear_out_are_refused(kind, changes, message, tmp_path):
    with pytest.raises(InputError, match=f"forged.npz: .*{message}"):
        forged(content_of(kind) | changes, tmp_path)


def test_truncated_altered_newer_and_pickled_files_are_refused(tmp_path):
    path, data = tmp_path / "file", path_of("sampled").read_bytes()
    cases = {
        data[:-100]: "truncated",
        data[:200] + bytes(4) + data[204:]: "damaged",
        pickle.dumps(shield.load(path_of("sampled"))): "not a safe-envs certificate",
    }
    for content, message in cases.items():
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            shield.load(path)
    write_archive(path, "certificate", 99, {})
    with pytest.raises(InputError, match="newer release"):
        shield.load(path)


def places(node):
    """Every (container, key) in nested dicts and lists."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def spoiled(array, how):
    if how == "shorter":
        return array[:-1]
    if how == "narrower":
        return array[..., :-1]
    if how == "other type":
        return array.astype(np.float32)
    if how == "reversed":
        return array[::-1]
    with np.errstate(all="ignore"):
        array.reshape(-1)[-1:] = np.array(how).astype(array.dtype)
    return array


OTHERS = [None, "x", -1, 0, 2**70, 0.5, float("nan"), True, [], {}, [[1]], np.zeros(3), "delete"]
DAMAGE = ["shorter", "narrower", "other type", "reversed", -1, 0, 10**6, 1e300, np.inf, np.nan]


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::shield.GuaranteeWarning")
@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.sampled_from(KINDS), st.randoms(use_true_random=True))
def test_a_malformed_certificate_raises_only_our_error(tmp_path_factory, kind, random):
    content = content_of(kind)
    node, key = random.choice(list(places(content)))
    if isinstance(node[key], np.ndarray) and random.random() < 0.8:
        node[key] = spoiled(node[key], random.choice(DAMAGE))
    else:
        node[key] = random.choice(OTHERS)
        if isinstance(node[key], str) and node[key] == "delete":
            del node[key]
    try:
        certificate = forged(content, tmp_path_factory.getbasetemp())
        faults = check(certificate)
        bound = certificate.bound(certificate.problem.domain.centre)
        certificate.summary()
    except InputError:
        return
    assert faults or 0 <= bound <= 1
