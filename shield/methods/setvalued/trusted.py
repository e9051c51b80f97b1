"""Samples taken at their word, to estimate what more of them would give. This proves nothing."""

import numpy as np

from safe_envs.support.arrays import Floats
from shield.methods.setvalued.cuts import CutPlan
from shield.methods.setvalued.sampled import Sampled
from shield.methods.setvalued.tree import SampleTree


class _TrustedTree(SampleTree):
    def masses(self) -> Floats:
        return np.asarray(self.is_leaf * self.blocks / self.blocks[0])

    def shares(self) -> Floats:
        return np.asarray(self.blocks / self.blocks[np.maximum(self.parents, 0)])


class Trusted(Sampled):
    def _grow(self, plan: CutPlan, share: float, power: float) -> SampleTree:
        return _TrustedTree(**vars(super()._grow(plan, share, power)))
