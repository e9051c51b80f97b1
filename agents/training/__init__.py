"""Training stable-baselines3 agents, bare or shielded. Torch is loaded only when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from agents.training.discrete import DiscreteActions, VectorDiscreteActions
from agents.training.learning import resume, train
from agents.training.run import Run, load_run

if TYPE_CHECKING:
    from agents.training.penalty import TunedPenalty as TunedPenalty
    from agents.training.vec_env import NativeVecEnv as NativeVecEnv

# These are public too. They are left out of `__all__` so that `import *` works without the extra.
_NEED_EXTRA = {"NativeVecEnv": "vec_env", "TunedPenalty": "penalty"}
__all__ = ["DiscreteActions", "Run", "VectorDiscreteActions", "load_run", "resume", "train"]


def __getattr__(name: str) -> Any:
    if name not in _NEED_EXTRA:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from agents.training.extras import require_extra

    require_extra("rl")
    return getattr(import_module(f"{__name__}.{_NEED_EXTRA[name]}"), name)
