"""Saying where a log and a model disagree."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from safe_envs.model.log import Log
from safe_envs.model.plants.system import System
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.narrowing.noise import NoiseFacts
from shield.narrowing.ranges import point_of

_ROWS_TO_FIT = 5000
_FAR, _POOR = 6.0, 1.2  # In standard deviations: of one step, and of all together.


def misfit(
    log: Log,
    system: System,
    box: Box,
    noise: NoiseFacts,
    bounded_error: Floats,
    names: Sequence[str],
) -> InputError:
    """The error for a log that fits no parameter in `box`. It rests on a least-squares guess."""
    from scipy.optimize import least_squares

    scale = np.hypot(np.sqrt(np.diag(noise.covariance)), bounded_error)
    centre = noise.centre + system.disturbance.centre

    def errors(position: Floats, own: Log) -> Floats:
        point = point_of(system.plant, box.centre + box.radius * position)
        found = np.nan_to_num((own.residuals(system, point) - centre) / scale, nan=1e9)
        return np.asarray(found.clip(-1e9, 1e9))

    rows = slice(None, None, len(log) // _ROWS_TO_FIT + 1)
    some = Log(log.states[rows], log.inputs[rows], log.successors[rows])
    fit = least_squares(
        lambda at: errors(at, some).ravel(), 0 * box.low, bounds=(-1, 1), loss="soft_l1", f_scale=3
    )
    found, causes = errors(fit.x, log), []
    far = (abs(found) > _FAR).any(axis=1)
    if are_few := 0 < far.sum() <= max(len(log) // 20, 1):
        step = int(abs(found).max(axis=1).argmax())
        axis = int(abs(found[step]).argmax())
        causes.append(
            f"{far.sum():,} of its steps are far off, and the worst is {log.place_of(step)}, where "
            f"{names[axis]!r} errs by {found[step, axis] * scale[axis]:.3g} (a reset, or lost "
            "rows?)"
        )
    sizes = np.sqrt(np.mean(np.square(found[~far] if are_few else found), axis=0))
    beyond = fit.x + np.linalg.lstsq(fit.jac, -fit.fun)[0]
    for index in np.flatnonzero(abs(fit.x) > 0.999)[:4]:
        wanted = box.centre[index] + box.radius[index] * beyond[index]
        causes.append(
            f"it pulls {system.parameters[index].name!r} past the "
            f"{'upper' if fit.x[index] > 0 else 'lower'} end of ({box.low[index]:g}, "
            f"{box.high[index]:g}), towards about {wanted:.3g}"
        )
    if sizes.max() > _POOR or not causes:
        causes.append(
            f"at the best fit in range, {names[int(sizes.argmax())]!r} errs by {sizes.max():.3g} "
            "times what the noise and the disturbance explain (check its units, the time step, "
            "and that each input is on the row of the state that it was applied at)"
        )
    return InputError(f"the log fits no parameters in range: {'; '.join(causes)}")
