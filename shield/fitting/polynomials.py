"""Sparse polynomials, whose terms are chosen one at a time by orthogonal least squares."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.periodic import Period
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats

Term = tuple[int, ...]  # The factors that it multiplies, in order, with repeats for powers.

_MOST_PAIRED = 30  # With more factors than this, terms grow by one factor at a time.
_RIDGE = 1e-4  # Keeps out a term that nearly repeats the others, and so needs large coefficients.
_SIGNIFICANT = 30.0  # A term must explain this many times what chance would.
_PATIENCE, _PROGRESS = 10, 0.9  # So many terms must cut the error to this share.
_ANGLES = (0.7, 7.0)  # A state with a radius in this range may be an angle in radians.


class Size(NamedTuple):
    terms: int
    degree: int


class Factor(NamedTuple):
    """`x[variable] - centre`, or the sine or cosine of `frequency` times that."""

    variable: int
    centre: float
    scale: float  # Of its values.
    wave: str = ""
    frequency: float = 1.0

    def of(self, variables: Sequence[Any]) -> Any:
        value = variables[self.variable] - self.centre if self.centre else variables[self.variable]
        if not self.wave:
            return value
        return getattr(np, self.wave)(value if self.frequency == 1 else self.frequency * value)


def factors_for(box: Box, states: int = 0, periods: Sequence[Period] = ()) -> list[Factor]:
    """One for each variable that varies, and waves of those of the first `states` that may turn."""
    turns, factors = {axis: high - low for axis, low, high in periods}, []
    for axis in np.flatnonzero(box.radius).tolist():
        centre, radius = float(box.centre[axis]), float(box.radius[axis])
        if axis not in turns:
            factors.append(Factor(axis, centre, radius))
        if axis in turns or (axis < states and _ANGLES[0] <= radius <= _ANGLES[1]):
            frequency = 2 * np.pi / turns.get(axis, 2 * np.pi)
            factors += [Factor(axis, 0.0, 1.0, wave, frequency) for wave in ("sin", "cos")]
    return factors


@dataclass(frozen=True, eq=False)
class Polynomials:
    """One for each output. The coefficients are for factors divided by their scales."""

    factors: list[Factor]
    terms: list[list[Term]]
    coefficients: list[Floats]

    @classmethod
    def least_squares(
        cls, factors: list[Factor], terms: list[list[Term]], points: Floats, targets: Floats
    ) -> Polynomials:
        values = _scaled(factors, points)
        pairs = zip(terms, targets.T, strict=True)
        found = [np.linalg.lstsq(_products(values, own).T, target)[0] for own, target in pairs]
        return cls(factors, terms, found)

    @classmethod
    def selected(
        cls, factors: list[Factor], points: Floats, targets: Floats, tolerance: Floats, most: Size
    ) -> Polynomials:
        """With terms added until the worst error is within `tolerance`, up to the size `most`."""
        values = _scaled(factors, points)
        pairs = zip(targets.T, tolerance, strict=True)
        terms = [_select(factors, values, target, allowed, most) for target, allowed in pairs]
        return cls.least_squares(factors, terms, points, targets)

    def __call__(self, points: Floats) -> Floats:
        values = _scaled(self.factors, points)
        pairs = zip(self.terms, self.coefficients, strict=True)
        return np.column_stack([weights @ _products(values, own) for own, weights in pairs])

    def formulas(self, variables: Sequence[Any]) -> list[Any]:
        """The same on numbers or stand-ins. Powers are kept whole, for tight intervals."""
        values = [factor.of(variables) for factor in self.factors]

        def term_of(term: Term, weight: float) -> Any:
            counts = [(at, len(list(run))) for at, run in itertools.groupby(term)]
            powers = [values[at] ** count if count > 1 else values[at] for at, count in counts]
            weight /= float(np.prod([self.factors[at].scale for at in term]))
            return weight * functools.reduce(operator.mul, powers) if term else weight

        return [
            functools.reduce(operator.add, map(term_of, own, weights.tolist()))
            for own, weights in zip(self.terms, self.coefficients, strict=True)
        ]

    def is_linear(self, variables: int) -> bool:
        """Whether they are affine in the first so many variables, and read no others."""
        return all(
            len(term) == 1 and not self.factors[at].wave and self.factors[at].variable < variables
            for own in self.terms
            for term in own
            for at in term
        )

    def matrix(self, variables: int) -> Floats:
        """`[slopes | offset]`, if they are linear."""
        found = np.zeros((len(self.terms), variables + 1))
        for row, own, weights in zip(found, self.terms, self.coefficients, strict=True):
            for term, weight in zip(own, weights, strict=True):
                if term:
                    variable, centre, scale = self.factors[term[0]][:3]
                    row[variable] += weight / scale
                    weight *= -centre / scale
                row[-1] += weight
        return found

    def __str__(self) -> str:
        count = sum(map(len, self.terms))
        degree = max(len(term) for own in self.terms for term in own)
        has_waves = any(self.factors[at].wave for own in self.terms for t in own for at in t)
        return f"{count} terms of degree up to {degree}" + ", with sines" * has_waves


def linear_terms(factors: list[Factor]) -> list[Term]:
    """A constant, and the first factor of each variable; both waves of a periodic one."""
    plain = {factor.variable for factor in factors if not factor.wave}
    return [(), *((at,) for at, f in enumerate(factors) if not f.wave or f.variable not in plain)]


def columns_of(factors: list[Factor], terms: Sequence[Term], points: Floats) -> Floats:
    """(points, terms)."""
    return _products(_scaled(factors, points), terms).T


def _scaled(factors: list[Factor], points: Floats) -> Floats:
    return np.array([factor.of(list(points.T)) / factor.scale for factor in factors])


def _products(values: Floats, terms: Sequence[Term]) -> Floats:
    """(terms, points)."""
    return np.array([values[list(term)].prod(axis=0) for term in terms])


def _select(
    factors: list[Factor], values: Floats, target: Floats, tolerance: float, most: Size
) -> list[Term]:
    """Each candidate is a parent, which is a chosen term or a factor, times one or two factors."""
    singles: list[Term] = [(at,) for at in range(len(values))]
    pairs = itertools.combinations_with_replacement(range(len(values)), 2)
    growths: list[Term] = [(), *singles, *(pairs if len(values) <= _MOST_PAIRED else ())]
    terms = linear_terms(factors)
    parents: list[Term] = [(), *singles]
    growth, parent = _products(values, growths), _products(values, parents)
    basis = np.linalg.qr(_products(values, terms).T)[0].T
    residual = target - (basis @ target) @ basis
    # The squared length of each candidate, and of its part within the span of the chosen terms.
    squares = np.square(growth).T
    lengths = np.square(parent) @ squares
    spanned = np.sum([np.square((parent * unit) @ growth.T) for unit in basis], axis=0)
    errors = [float(residual @ residual)]
    while len(terms) < most.terms and abs(residual).max() > tolerance:
        fresh = np.maximum(lengths - spanned, 0) + _RIDGE * lengths + 1e-300
        gains = np.square((parent * residual) @ growth.T) / fresh
        gains *= np.add.outer(list(map(len, parents)), list(map(len, growths))) <= most.degree
        row, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains[row, column] <= _SIGNIFICANT * errors[-1] / len(target):
            break
        terms.append(tuple(sorted(parents[row] + growths[column])))
        new = unit = parent[row] * growth[column]
        for _ in range(2):  # Once more, for what rounding leaves.
            unit = unit - (basis @ unit) @ basis
        unit /= np.linalg.norm(unit)
        basis, residual = np.vstack([basis, unit]), residual - (unit @ residual) * unit
        spanned = spanned + np.square((parent * unit) @ growth.T)
        parents.append(terms[-1])
        parent, lengths = np.vstack([parent, new]), np.vstack([lengths, np.square(new) @ squares])
        spanned = np.vstack([spanned, np.square((basis * new) @ growth.T).sum(axis=0)])
        errors.append(float(residual @ residual))
        if len(errors) > _PATIENCE and errors[-1] > _PROGRESS**2 * errors[-1 - _PATIENCE]:
            del terms[-_PATIENCE:]
            break
    return _pruned(terms, _products(values, terms), target, tolerance)


def _pruned(terms: list[Term], columns: Floats, target: Floats, tolerance: float) -> list[Term]:
    """Without the terms that later ones have made useless. The constant stays."""
    gram, moments = columns @ columns.T, columns @ target
    kept = list(range(len(terms)))
    while len(kept) > 1:
        inverse = np.linalg.pinv(gram[np.ix_(kept, kept)], rcond=1e-14, hermitian=True)
        weights = inverse @ moments[kept]
        losses = (np.square(weights) / np.maximum(np.diag(inverse), 1e-300))[1:] / len(target)
        chance = _SIGNIFICANT / 2 * np.mean(np.square(target - weights @ columns[kept]))
        if losses.min() > max(chance / len(target), (tolerance / 100) ** 2):
            break
        del kept[1 + int(losses.argmin())]
    return [terms[at] for at in kept]
