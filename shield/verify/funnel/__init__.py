"""Re-check a `funnel` proof from its record. docs/funnel.md has the argument.

The shield checks each plan against stored tables. Here those tables are derived again, one lag at a
time, and the start box's plans are checked with no blocks and no kernel.
"""

from __future__ import annotations

from collections.abc import Iterator

from safe_envs.support.errors import InputError
from shield.core.proof import Proof
from shield.verify.funnel.noise import summarises
from shield.verify.funnel.observer import check_estimate_response
from shield.verify.funnel.plans import check_starts
from shield.verify.funnel.statement import Statement, check_task
from shield.verify.funnel.tables import check_free_rests, check_margins, check_memory, check_rests

__all__ = ["check", "summarises"]

_PARTS = (
    check_task,
    check_margins,
    check_memory,
    check_estimate_response,
    check_rests,
    check_free_rests,
    check_starts,
)


def check(proof: Proof) -> Iterator[str]:
    try:
        statement = Statement(proof.problem, proof.record())
        for part in _PARTS:
            yield from part(statement)
    except (InputError, LookupError, TypeError, ValueError) as error:
        yield f"the proof's witnesses are malformed: {error}"
