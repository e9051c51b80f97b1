"""Re-check a `flowpipe` proof from its record. docs/flowpipe.md has the argument.

The resting sets and the start box's plans are flowed again, in NumPy, on the problem's own tape and
with Taylor models of another kind than the kernels'.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from safe_envs.support.errors import InputError
from shield.core.proof import Proof
from shield.verify.flowpipe.noise import check_noise, summarises
from shield.verify.flowpipe.plans import check_resting_sets, check_starts

__all__ = ["check", "summarises"]


def check(proof: Proof) -> Iterator[str]:
    try:
        for part in (check_noise, check_resting_sets, check_starts):
            with np.errstate(all="ignore"):
                faults = list(part(proof.problem, proof.record()))
            yield from faults
    except (InputError, LookupError, TypeError, ValueError) as error:
        yield f"the proof's witnesses are malformed: {error}"
