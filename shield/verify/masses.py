"""Whether a `setvalued` proof's noise boxes have the masses that it claims."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import betainc, erfc

from safe_envs.model.noise import Noise
from safe_envs.support.arrays import Floats

MASS_UNIT = 2**32
# Two ways to compute a probability agree to within this, which is well below one unit.
_AGREEMENT = 1e-11


def check_covers(covers: list[dict[str, Any]], noise: Noise, risk: float) -> Iterator[str]:
    """The covers stand for independent terms, whose sum must be the noise."""
    sources = [cover["source"] for cover in covers]
    trees = [source for source in sources if source["kind"] == "samples"]
    yield from _check_sum([each for each in sources if each["kind"] != "samples"], trees, noise)
    spent = sum(map(_risk_of, covers))
    if not spent <= risk * (1 + 1e-12):
        yield f"the noise boxes spend a risk of {spent}, above the stated {risk}"
    for cover in covers:
        if cover["kind"] == "halves":
            yield from _check_halves(cover)
        else:
            yield from _check_boxes(cover)


def _risk_of(cover: Any) -> float:
    """Halves have one root with the boxes beside them, so its risk counts once."""
    source = cover["source"]
    if cover["kind"] == "halves":
        return float(source["risks"][1:].sum()) + _risk_of(cover["beside"])
    return float(source["risks"].sum()) if source["kind"] == "samples" else 0.0


def _check_boxes(cover: Any) -> Iterator[str]:
    source = cover["source"]
    is_tree = source["kind"] == "samples"
    faults = list(_check_tree(source) if is_tree else _check_pieces(source))
    yield from faults or _check_masses(cover, *(_nodes if is_tree else _pieces)(source))


def _check_halves(cover: Any) -> Iterator[str]:
    tree, other = cover["source"], cover["beside"]["source"]
    if other["kind"] != "samples" or _root(tree) != _root(other):
        yield "the two noise trees do not have one root"
    yield from list(_check_tree(tree)) or _check_shares(cover["shares"], tree)
    yield from _check_boxes(cover["beside"])


def _root(tree: Any) -> list[Any]:
    return [tree["count"], *(tree[key][0].tolist() for key in ("low", "high", "blocks", "risks"))]


def _check_sum(terms: list[Any], trees: list[Any], noise: Noise) -> Iterator[str]:
    if trees:
        if len(trees) > 1 or any(term["mean"].any() or term["factor"].any() for term in terms):
            yield "noise that is known from samples cannot be split into independent terms"
    elif (law := noise.gaussian) is None:
        yield "the proof takes the noise to be Gaussian, and the problem's is not"
    else:
        deviation = np.sqrt(np.diag(law.covariance))
        mean = sum(term["mean"] for term in terms)
        covariance = sum(term["factor"] @ term["factor"].T for term in terms)
        if not (
            (np.abs(mean - law.mean) <= 1e-12 * np.abs(law.mean)).all()
            and (np.abs(covariance - law.covariance) <= 1e-8 * np.outer(deviation, deviation)).all()
        ):
            yield "the proof's Gaussian is not the problem's"


def _check_masses(cover: Any, low: Floats, high: Floats, masses: Floats) -> Iterator[str]:
    if cover["masses"].min() < 0 or sum(cover["masses"].tolist()) > MASS_UNIT:
        yield "the noise boxes' masses are negative, or add up to more than 1"
    kept = cover["groups"] >= 0
    groups = cover["groups"][kept]
    if not ((cover["low"][groups] <= low[kept]) & (high[kept] <= cover["high"][groups])).all():
        yield "a noise box does not hold all the pieces whose mass it takes"
    proven = np.bincount(groups, masses[kept] + _AGREEMENT, minlength=len(cover["masses"]))
    for box in np.flatnonzero(~(cover["masses"] / MASS_UNIT <= proven))[:1]:
        claimed = cover["masses"][box] / MASS_UNIT
        yield f"noise box {box} claims a mass of {claimed:.10f}; only {proven[box]:.10f} is proven"


def _check_tree(tree: Any) -> Iterator[str]:
    """Tukey's argument needs halves that split their parent by one cut, and share its blocks."""
    low, high, blocks, parents = (tree[key] for key in ("low", "high", "blocks", "parents"))
    lower, upper = np.arange(1, len(blocks), 2), np.arange(2, len(blocks), 2)
    split = parents[lower]
    is_paired = np.array_equal(split, parents[upper]) and len(set(split)) == len(split)
    if not (is_paired and ((split >= 0) & (split < lower)).all()):
        yield "the noise tree's nodes are not pairs that come after their parents"
        return
    if blocks[0] > tree["count"] + 1 - 2 * low.shape[1]:
        yield "the noise tree's root claims blocks that lie outside the samples"
    if (blocks[lower] + blocks[upper] != blocks[split]).any():
        yield "the noise tree has halves whose blocks do not add up to their parent's"
    # Ties can put a cut on the parent's face, so every axis is tried.
    is_whole = (high[lower] == high[split]) & (low[upper] == low[split])
    others_whole = is_whole.sum(axis=1, keepdims=True) - is_whole == low.shape[1] - 1
    is_cut = ((high[lower] == low[upper]) & others_whole).any(axis=1)
    keeps_ends = (low[lower] == low[split]).all() and (high[upper] == high[split]).all()
    if not (is_cut.all() and keeps_ends and (low <= high).all()):
        yield "the noise tree has halves that are not their parent cut in two"


def _check_shares(shares: Any, tree: Any) -> Iterator[str]:
    """A half's share of its parent's mass is a Beta variable, and so is the root's of all mass."""
    blocks = tree["blocks"]
    whole = np.append(tree["count"] + 1, blocks[tree["parents"][1:]])
    proven = _beta_quantile(blocks, whole - blocks, tree["risks"])
    for node in np.flatnonzero(~(shares / MASS_UNIT <= proven + _AGREEMENT))[:1]:
        claimed = shares[node] / MASS_UNIT
        yield f"noise box {node} claims a share of {claimed:.10f}; {proven[node]:.10f} is proven"


def _nodes(tree: Any) -> tuple[Floats, Floats, Floats]:
    """Each node's box, and the mass that it holds beyond its children's."""
    bounds = _beta_quantile(tree["blocks"], tree["count"] + 1 - tree["blocks"], tree["risks"])
    masses, below = np.zeros((2, len(bounds)))
    for node in reversed(range(len(bounds))):
        masses[node] = max(bounds[node] - below[node], 0.0)
        if node:
            below[tree["parents"][node]] += below[node] + masses[node]
    return tree["low"], tree["high"], masses


def _beta_quantile(a: Any, b: Any, risks: Floats) -> Floats:
    """By bisection, from below."""
    low, high = np.zeros(len(risks)), np.ones(len(risks))
    for _ in range(55):
        middle = (low + high) / 2
        is_below = betainc(a, b, middle) < risks
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return low


def _check_pieces(pieces: Any) -> Iterator[str]:
    if (pieces["z_low"] > pieces["z_high"]).any():
        yield "a piece of the Gaussian is empty"
    elif _any_overlap(pieces["z_low"], pieces["z_high"]):
        yield "pieces of the Gaussian overlap, so that some mass is counted twice"


def _pieces(pieces: Any) -> tuple[Floats, Floats, Floats]:
    """The box around each piece of `mean + factor @ z`, and its mass."""
    z_low, z_high, factor = pieces["z_low"], pieces["z_high"], pieces["factor"]
    centre = pieces["mean"] + (z_low + z_high) / 2 @ factor.T
    radius = (z_high - z_low) / 2 @ np.abs(factor).T
    masses = ((erfc(z_low / np.sqrt(2)) - erfc(z_high / np.sqrt(2))) / 2).prod(axis=1)
    return centre - radius, centre + radius, masses


def _any_overlap(low: Floats, high: Floats) -> bool:
    """Whether any two boxes are not set apart by a plane across some axis."""
    return any(
        not ((high[:box] <= low[box]) | (low[:box] >= high[box])).any(axis=1).all()
        for box in range(1, len(low))
    )
