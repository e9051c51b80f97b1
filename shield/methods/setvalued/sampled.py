"""All that `setvalued` claims from one set of samples. It holds or fails for every grid at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.methods.setvalued.cuts import CutPlan
from shield.methods.setvalued.halves import SplitShares
from shield.methods.setvalued.noise_boxes import NoiseBoxes, whole_masses
from shield.methods.setvalued.tree import SampleTree

# Mass outside the root is lost at every step, so its one claim gets much of the risk. The two
# trees have the same root, and a share each for their other nodes, whether or not they are grown.
_ROOT_SHARE, _PEELED_SHARE, _EVEN_SHARE = 0.35, 0.15, 0.5
_FIRST_SLAB, _GROWTH = 8, 2.5
PEELED_HALVINGS, _BESIDE_HALVINGS = 128, 16
_EVEN_CENTRING, _MOST_EVEN_HALVINGS = 0.8, 2048


@dataclass(frozen=True, eq=False)
class Sampled:
    samples: Floats
    risk: float

    def __post_init__(self) -> None:
        count, dimension = self.samples.shape
        if count < 2 * dimension:
            raise InputError(
                f"{count} noise samples are too few to bound {dimension} states: at least "
                f"{2 * dimension} are needed, and thousands for a useful bound"
            )

    @cached_property
    def deviation(self) -> Floats:
        """A rough standard deviation that tails do not sway."""
        some = self.samples[:: len(self.samples) // 5000 + 1]
        low, high = np.quantile(some, [0.16, 0.84], axis=0)
        return np.asarray(high / 2 - low / 2)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.samples[rng.integers(len(self.samples), size=count)]

    def cover(self, resolution: Floats, halvings: int) -> NoiseBoxes:
        plan, tree = self._peeled
        return NoiseBoxes.of(tree, resolution, np.array(plan.coarsened(halvings)))

    def halves(self, resolution: Floats) -> SplitShares:
        tree = self._even
        # The cover is there for the tails, but on one axis it is the better one throughout.
        halvings = PEELED_HALVINGS if len(resolution) == 1 else _BESIDE_HALVINGS
        return SplitShares(whole_masses(tree.shares()), tree, self.cover(resolution, halvings))

    @cached_property
    def _peeled(self) -> tuple[CutPlan, SampleTree]:
        plan = CutPlan(*self._root, PEELED_HALVINGS, _FIRST_SLAB, _GROWTH)
        return plan, self._grow(plan, _PEELED_SHARE, 0.5)

    @cached_property
    def _even(self) -> SampleTree:
        # Each cut costs sampling error, so more samples afford more: 1,000 at 20,000.
        halvings = min(int(170 * len(self.samples) ** 0.18), _MOST_EVEN_HALVINGS)
        plan = CutPlan(*self._root, halvings, centring=_EVEN_CENTRING)
        return self._grow(plan, _EVEN_SHARE, 1.0)

    @property
    def _root(self) -> tuple[int, range]:
        count, dimension = self.samples.shape
        return count + 1 - 2 * dimension, range(dimension)

    def _grow(self, plan: CutPlan, share: float, power: float) -> SampleTree:
        """Large nodes get more of the risk: they are few, and what they lose moves furthest."""
        weights = np.array(plan.blocks[1:], dtype=np.float64) ** power
        shares = np.append(_ROOT_SHARE, share * weights / (weights.sum() or 1.0))
        return SampleTree.grow(self.samples, plan, shares * self.risk * (1 - 1e-9))


class _TrustedTree(SampleTree):
    def masses(self) -> Floats:
        return np.asarray(self.is_leaf * self.blocks / self.blocks[0])

    def shares(self) -> Floats:
        return np.asarray(self.blocks / self.blocks[np.maximum(self.parents, 0)])


class Trusted(Sampled):
    """Samples taken at their word, to estimate what more of them would give. It proves nothing."""

    def _grow(self, plan: CutPlan, share: float, power: float) -> SampleTree:
        return _TrustedTree(**vars(super()._grow(plan, share, power)))
