"""Whether a certificate's summaries of the noise are those of the table that it stores."""

from __future__ import annotations

import importlib
from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from safe_envs.support.arrays import Floats
from shield.certification.certificate import Certificate
from shield.core.proof import Proof
from shield.methods.table import method_named

_UNLIKELY = 1e-12


def check_table(certificate: Certificate) -> Iterator[str]:
    """The stored tails show whether the proof read the table, or samples that were given beside
    it. Those are not in the file, so the table can then only be tested against the tails."""
    rows, count = certificate.problem.noise.logged, certificate.proof.samples
    if rows is None or not count:
        return
    tails, own = certificate.noise_quantiles, np.sort(_as_read(rows, count)[-1].T)
    ranks = np.minimum(2 ** np.arange(len(tails.levels))[::-1], own.shape[1])
    if np.array_equal([own[:, ranks - 1], own[:, -ranks]], [tails.low, tails.high]):
        yield from _check_summaries(certificate.proof, count)
        return
    for name, column, low, high in zip(
        certificate.problem.state_names, np.sort(rows.T), tails.low, tails.high, strict=True
    ):
        beyond = np.maximum(
            column.searchsorted(low), len(rows) - column.searchsorted(high, "right")
        )
        if (bdtrc(beyond - 1, len(rows), tails.levels) < _UNLIKELY).any():
            yield f"on {name}, the noise table reaches further than the proof's samples allow"


def _check_summaries(proof: Proof, count: int) -> Iterator[str]:
    for child in proof.children():
        yield from _check_summaries(child, count)
    if proof.children() or proof.samples != count or (rows := proof.problem.noise.logged) is None:
        return
    module = importlib.import_module(method_named(proof.method).checker.partition(":")[0])
    if not any(module.summarises(proof.record(), each) for each in _as_read(rows, count)):
        yield f"the {proof.method} proof's summary of the noise is not that of the stored table"


def _as_read(rows: Floats, count: int) -> list[Floats]:
    """A table is read as it stands or, if a count of samples was given, shuffled."""
    shuffled = rows[np.random.default_rng(0).permutation(len(rows))[:count]]
    return [rows, shuffled] if count == len(rows) else [shuffled]
