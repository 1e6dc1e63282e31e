"""The likelihood on a mesh that is fine only where the hazards need it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from statsmodels_msm.discretisation.grouping import Group
from statsmodels_msm.discretisation.mesh import Mesh
from statsmodels_msm.discretisation.packing import StretchGroup
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.halving import StepErrors, step_errors
from statsmodels_msm.numerics.likelihood import Block, BlockLikelihood
from statsmodels_msm.numerics.propagation import STIFF_NORM
from statsmodels_msm.specification.limits import LIMITS

_AIM = 0.6  # of the target, so that one round of cutting usually meets it
_SLIGHT = 10  # times the target: an error whose fall can be foreseen
_MOST_ROUNDS = 20  # a guard: smooth hazards take one or two
_MOST_GROWTH = 64  # times the steps of the coarsest mesh
_DIVERGING_GROWTH = 3  # the same, for a fit whose rates run to infinity
_DIVERGING_COST = 1e7  # or as many steps as cost so many operations in a pass
_LOG_DEAR = np.log(STIFF_NORM)
_KEPT_NODES = 1_000_000  # up to here, a halved mesh is kept for its next use


@dataclass(frozen=True)
class MeshedGroup:
    """A group of chains on one mesh."""

    group: Group
    mesh: Mesh
    block: Block
    halved: list[Block] = field(default_factory=list)  # once it has been packed, if it is kept


@dataclass(frozen=True)
class MeshedLikelihood(BlockLikelihood):
    """A likelihood that knows the meshes of its blocks, and can cut them."""

    parts: list[MeshedGroup]
    pack: Callable[[Group, Mesh], Block]
    mean_weight: float  # the mean weight of a subject, or 1 if that is less
    coarsest: int  # the number of steps before any was cut
    _last: dict[bytes, StepErrors] = field(default_factory=dict, init=False)

    can_refine: ClassVar[bool] = True

    def refined(
        self, coefficients: Floats, target: float, diverging: bool = False, again: bool = False
    ) -> tuple[BlockLikelihood, float]:
        """Cut steps until halving them all moves the log-likelihood by no more than `target`.

        Also return how far it does move, which is more if the limits on work are reached.
        They are lower for a `diverging` fit with vast rates: each of its steps costs ten
        times the usual, and its estimates outgrow any mesh. If the caller will ask `again` before
        it relies on a new mesh, a slight cut is not measured, and its aim is returned.
        """
        current = self
        most = min(_MOST_GROWTH * self.coarsest + 10_000, LIMITS["pieces"] // 2)
        if diverging and self.is_stiff(coefficients, _LOG_DEAR):
            steps = sum(len(part.mesh.owner) for part in self.parts)
            affordable = int(steps * _DIVERGING_COST / self.stiff_cost)
            most = min(most, max(_DIVERGING_GROWTH * self.coarsest, affordable))
        for done in range(_MOST_ROUNDS + 1):
            errors = current._errors(coefficients)
            if errors.total() <= target or done == _MOST_ROUNDS:
                break
            counts = errors.parts(_AIM * target)
            if counts.sum() > most:
                break
            current = current._cut(counts)
            if again and errors.total() <= _SLIGHT * target:
                return current, _AIM * target * self.mean_weight
        return current, errors.total() * self.mean_weight

    def _errors(self, coefficients: Floats) -> StepErrors:
        small = self.k_nodes <= _KEPT_NODES
        key = coefficients.tobytes()
        if (known := self._last.get(key)) is not None:  # as when only the target is new
            return known

        def work(part: MeshedGroup) -> StepErrors:
            fine = part.halved[0] if part.halved else self.pack(part.group, part.mesh.split(2))
            part.halved[:] = [fine] * small
            weights = self.weights[part.block.chains] / self.mean_weight
            errors = step_errors(part.block, fine, coefficients, weights)
            if isinstance(part.group, StretchGroup):
                return errors
            in_mesh_order = np.empty((2, len(errors.change)))
            in_mesh_order[:, part.group.arrange(part.mesh.owner)[2]] = errors
            return StepErrors(*in_mesh_order)

        found = self.paces["errors"].map(work, self.parts)
        errors = StepErrors(*map(np.concatenate, zip(*found, strict=True)))
        if small:
            self._last.clear()
            self._last[key] = errors
        return errors

    def _cut(self, counts: Ints) -> "MeshedLikelihood":
        edges = np.cumsum([len(part.mesh.owner) for part in self.parts])[:-1]

        def work(pair: tuple[MeshedGroup, Ints]) -> MeshedGroup:
            part, own = pair
            if own.max() == 1:
                return part
            mesh = part.mesh.split(own)
            return MeshedGroup(part.group, mesh, self.pack(part.group, mesh))

        pairs = list(zip(self.parts, np.split(counts, edges), strict=True))
        parts = list(self.paces["cutting"].map(work, pairs))
        return replace(self, blocks=[part.block for part in parts], parts=parts)
