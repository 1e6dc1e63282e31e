"""How far halving each step of a mesh moves the log-likelihood, and where to cut it finer."""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import ChainBlock, Outputs
from statsmodels_msm.numerics.likelihood import Block, sweep
from statsmodels_msm.numerics.poisson import StretchBlock, exit_at

_MOST_PARTS = 6  # beyond this the error is too far from its asymptote to foresee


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
