"""What to tell a user whose function cannot be traced."""

from __future__ import annotations

import traceback
from pathlib import Path
from types import FrameType

BRANCH = (
    "it branches on a value that is not known yet. In place of if, and, or, min() and max() write "
    "np.where(test, a, b), &, |, np.minimum and np.maximum, with numpy imported at the top of the "
    "file"
)
AS_FLOAT = (
    "it needs a plain number where the value is not known yet. In place of math.sin and the like "
    "write np.sin, leave out float(), and collect results in a list"
)
PURITY = (
    "It must depend on its arguments alone: give random terms as the noise, and make a clock or a "
    "memory a state. It must not test types, catch errors or add comparisons (write |)"
)
_BY_LIBRARY = {
    "scipy.integrate": (
        "an integrator cannot be traced. Return the derivative and give dt=, with substeps= if "
        "one Runge-Kutta step is too coarse"
    ),
    "scipy.interpolate": "SciPy's interpolators cannot be traced: write np.interp or np.polyval",
    "scipy.optimize": "a solver cannot be traced: write out a fixed number of Newton steps",
    "scipy.spatial": "SciPy's rotations cannot be traced: write the matrix with np.sin and np.cos",
    "scipy.special": "of scipy.special only expit can be traced: write it out with np.exp",
    "scipy.linalg": (
        "of SciPy's linear algebra only solve, inv and det can be traced. In place of expm, return "
        "the derivative and give dt="
    ),
    "numpy.linalg": "of np.linalg only solve, inv, det, norm and matrix_power can be traced",
}


class Untraceable(TypeError):
    """Something was done to a stand-in that a tape cannot hold."""


def not_an_operation(name: str) -> str:
    if name in ("remainder", "fmod"):
        return "% cannot be traced: leave it out, and give the angle as a periodic axis"
    return (
        f"{name} is not among the operations: use + - * / **, comparisons, NumPy's elementary "
        "functions, minimum, maximum, clip, interp, and where for each step of a staircase"
    )


def users_frames(error: BaseException) -> list[tuple[FrameType, int]]:
    """The frames that an error passed through, with their lines, but for libraries' and ours."""
    return [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not f"{_module(frame)}.".startswith(("numpy.", "scipy.", "safe_envs.model."))
    ]


def explained(error: BaseException) -> str:
    """Why tracing failed, with the last line of the user's own code that ran."""
    cause = error.__cause__ or error  # NumPy rewords what its conversions raise.
    reason = f"{cause}" if isinstance(cause, Untraceable) else f"{type(cause).__name__}: {cause}"
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        if advice := _BY_LIBRARY.get(".".join(_module(frame).split(".")[:2])):
            reason = f"{advice} ({cause})" if isinstance(cause, ValueError) else advice
    for last in traceback.StackSummary.extract(iter(users_frames(error)[-1:])):
        line = f", `{last.line}`" if last.line else ""
        return f"at line {last.lineno} of {Path(last.filename).name}{line}, {reason}"
    return reason


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))
