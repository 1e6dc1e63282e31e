"""The likelihood on a mesh that is cut finer only where halving its steps makes a difference."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from statsmodels_msm.discretisation.grouping import Group, StretchGroup
from statsmodels_msm.discretisation.mesh import Mesh
from statsmodels_msm.likelihood.extrapolation import (
    ExtrapolatedLikelihood,
    StreamedLikelihood,
    extrapolated,
)
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import ChainBlock, Outputs
from statsmodels_msm.numerics.likelihood import Block, BlockLikelihood, Evaluation, sweep
from statsmodels_msm.numerics.poisson import StretchBlock, exit_at
from statsmodels_msm.numerics.propagation import STIFF_NORM
from statsmodels_msm.specification.limits import LIMITS

_MOST_PARTS = 6  # beyond this the error is too far from its asymptote to foresee
_AIM = 0.6  # of the target, so that one round of cutting usually meets it
_SLIGHT = 10  # times the target: an error whose fall can be foreseen
_MOST_ROUNDS = 20  # a guard: smooth hazards take one or two
_MOST_GROWTH = 64  # times the steps of the coarsest mesh
_DIVERGING_GROWTH = 3  # the same, for a fit whose rates run to infinity
_DIVERGING_COST = 1e7  # or as many steps as cost so many operations in a pass
_MANY_STEPS = 20_000  # with fewer, a fine mesh is small, and estimates may well outrun a correction
_MOST_EXTRAPOLATIONS = 4  # a guard: a mesh that is far too coarse takes two or three
_LOG_DEAR = np.log(STIFF_NORM)
_KEPT_NODES = 1_000_000  # up to here, a halved mesh is kept for its next use


class StepErrors(NamedTuple):
    """The change from halving each step, and how many subjects it counts for."""

    change: Floats
    weight: Floats

    def total(self) -> float:
        """Return the whole change, or its spread if errors of both signs cancel by chance."""
        weighted = self.weight * self.change
        return float(max(abs(weighted.sum()), np.sqrt(np.sum(weighted * self.change))))

    def parts(self, aim: float) -> Ints:
        """Say into how many parts to cut each step, to bring the total down to `aim`.

        A step's error falls as the fourth power of its parts, so the fewest steps in all
        leave each new one with about the same error.
        """
        size = np.abs(self.change) ** 0.2
        allowed = size.max()
        while True:
            allowed *= 0.92
            parts = np.maximum(np.ceil(size / allowed), 1)
            if self._replace(change=self.change / np.square(parts * parts)).total() <= aim:
                return np.minimum(parts, _MOST_PARTS).astype(int)


def step_errors(coarse: Block, fine: Block, coefficients: Floats, weights: Floats) -> StepErrors:
    """Compare a block with itself on the halved mesh. `weights` are those of its chains."""
    if isinstance(coarse, ChainBlock) and isinstance(fine, ChainBlock):
        return _chain_errors(coarse, fine, coefficients, weights)
    if isinstance(coarse, StretchBlock) and isinstance(fine, StretchBlock):
        return _stretch_errors(coarse, fine, coefficients, weights)
    raise TypeError("Only blocks of one kind can be compared.")


def _chain_errors(
    coarse: ChainBlock, fine: ChainBlock, coefficients: Floats, weights: Floats
) -> StepErrors:
    """Share each chain's change exactly among its steps, in the block's order.

    A chain that is halved up to some step, and not after it, has the fine forward vector
    there times the coarse backward one. A step's share is what it adds to that.
    """
    size = len(coarse.masks.kept) + 1
    steps = len(coarse.kind)
    scales = np.empty(steps)
    future = np.empty((size, steps))
    fine_scales = np.empty(2 * steps)
    filtered = np.empty((size, 2 * steps))
    loglike = np.empty(len(weights))
    sweep(coarse, coefficients, weights, Outputs(loglike, log_scale=scales, future=future))
    sweep(fine, coefficients, weights, Outputs(loglike, log_scale=fine_scales, filtered=filtered))
    place = coarse.place
    counts = np.diff(coarse.offsets)
    first_half = place + 2 * np.repeat(coarse.offsets[:-1], counts)
    second_half = first_half + np.repeat(counts, counts)
    with np.errstate(all="ignore"):
        joined = np.log(np.einsum("sn,sn->n", filtered.take(second_half, axis=1), future))
        change = fine_scales[first_half] + fine_scales[second_half] - scales + joined
        earlier = np.arange(counts[0], steps) - np.repeat(counts[:-1], counts[1:])
        change[counts[0] :] -= joined[earlier]
    return StepErrors(np.nan_to_num(change, posinf=0, neginf=0), weights[place])


def _stretch_errors(
    coarse: StretchBlock, fine: StretchBlock, coefficients: Floats, weights: Floats
) -> StepErrors:
    """Return the change in the expected moves of all who share each step."""
    change = np.zeros(coarse.log_width.shape[1])
    with np.errstate(all="ignore"):
        for block, sign in ((coarse, 1), (fine, -1)):
            for transition in range(block.transition[-1] + 1):
                one = exit_at(block, transition, coefficients)
                expected = block.share_out((weights * one.risk)[None])[0] * one.totals.values
                change += sign * expected.reshape(len(change), -1).sum(axis=1)
    return StepErrors(np.nan_to_num(change, posinf=0, neginf=0), np.ones(len(change)))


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
    mean_weight: float  # the mean weight of a subject, or 1 if that is less; times the `share`
    coarsest: int  # the number of steps before any was cut
    share: float = 1.0  # of a sum. Errors are judged as those of a whole of such parts
    _last: dict[bytes, StepErrors] = field(default_factory=dict, init=False)
    _latest: dict[bytes, tuple[Evaluation, Floats]] = field(default_factory=dict, init=False)

    can_refine: ClassVar[bool] = True

    def evaluate(self, coefficients: Floats, with_outer: bool = True) -> Evaluation:
        """Return all that one iteration of scoring needs, in one pass. M may be left empty."""
        if with_outer and self.extrapolates:
            return self.evaluate_by_chain(coefficients)[0]
        return super().evaluate(coefficients, with_outer)

    def evaluate_by_chain(self, coefficients: Floats) -> tuple[Evaluation, Floats]:
        """Keep the latest, since an extrapolation begins where scoring has just ended."""
        key = coefficients.tobytes()
        if (found := self._latest.get(key)) is None:
            self._latest.clear()
            self._latest[key] = found = super().evaluate_by_chain(coefficients)
        return found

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
        streamed = self.extrapolates and not diverging
        if streamed and (found := self._extrapolated(coefficients, target, most)):
            return found, found.doubt.error * self.mean_weight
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

    @property
    def extrapolates(self) -> bool:
        """Whether it has so many steps that a finer mesh is better streamed than stored."""
        return self.coarsest >= _MANY_STEPS * self.share

    def _extrapolated(
        self, coefficients: Floats, target: float, most: int
    ) -> ExtrapolatedLikelihood | None:
        """Cut only as far as extrapolation needs. Return None if that fails within the limits."""
        current = self
        for _ in range(_MOST_EXTRAPOLATIONS):
            found = extrapolated(current, current._split, coefficients, target, self.mean_weight)
            excess = found.doubt.excess(target)
            if excess <= 1:
                return found
            if not excess < np.inf or not (errors := current._errors(coefficients)).total() > 0:
                break
            counts = errors.parts(_AIM**2 * errors.total() / excess)
            if counts.sum() > most:
                break
            current = current._cut(counts)
        return None

    def _split(self, count: int) -> StreamedLikelihood:
        def pack(at: int) -> Block:
            return self.pack(self.parts[at].group, self.parts[at].mesh.split(count))

        return StreamedLikelihood(
            self.blocks, self.weights, pack, layout=self.layout, paces=self.paces
        )

    def _errors(self, coefficients: Floats) -> StepErrors:
        small = self.k_nodes <= _KEPT_NODES
        key = coefficients.tobytes()
        if (known := self._last.get(key)) is not None:  # as when only the target is new
            return known

        def work(part: MeshedGroup) -> StepErrors:
            fine = part.halved[0] if part.halved else self.pack(part.group, part.mesh.split(2))
            part.halved[:] = [fine] * small
            weights = self.weights[part.block.chains] / self.mean_weight
            errors = self._block_errors(part.block, fine, coefficients, weights)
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

    def _block_errors(
        self, coarse: Block, fine: Block, coefficients: Floats, weights: Floats
    ) -> StepErrors:
        return step_errors(coarse, fine, coefficients, weights)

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
