"""Stretches spent in one known state, whose likelihood is that of a Poisson regression.

They need no matrix exponential. A log hazard is a part that changes with time plus a part
that does not, so subjects share the steps on which the first is integrated: a stretch is a
sparse sum of such steps, times its own relative risk.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, standardise_rows
from statsmodels_msm.numerics.blocks import Outputs
from statsmodels_msm.numerics.effects import Varying
from statsmodels_msm.numerics.quadrature import Rates, step_totals
from statsmodels_msm.numerics.threads import inner_products, wide_product


class Known(NamedTuple):
    """What a background hazard adds to each stretch."""

    integral: Floats
    log_rate: Floats  # beside the transition that ends it, or -inf


@dataclass(frozen=True)
class StretchBlock:
    """Stretches in the same state, each a whole chain."""

    chains: Ints  # positions among all the chains
    cells: Ints  # positions among all the cells
    transition: Ints  # of each cell, in the block's own numbering
    column: Ints
    timed: Bools  # whether each design column changes with time
    exit: Ints  # the transition that ends each stretch, or -1
    own: Floats  # (columns, stretches): the design at each one's end
    design: Floats  # (columns, stages, steps); only the timed columns mean anything
    log_width: Floats  # (stages, steps)
    firsts: Ints  # the first step of each span, which is a run of steps
    spans: sparse.csr_array  # (stretches, spans): which spans make up each stretch
    users: sparse.csr_array  # its transpose
    varying: Varying | None = None  # none of which changes with time
    known: Known | None = None

    def integrate(self, by_step: Floats) -> Floats:
        """Sum (rows, steps) over each stretch's steps."""
        if len(self.firsts) < by_step.shape[1]:
            by_step = np.add.reduceat(by_step, self.firsts, axis=1)
        return np.asarray(self.spans @ by_step.T).T

    def share_out(self, by_stretch: Floats) -> Floats:
        """Sum (rows, stretches) over each step's stretches."""
        counts = np.diff(self.firsts, append=self.log_width.shape[1])
        return np.repeat((self.users @ by_stretch.T).T, counts, axis=1)

    def standardise(self, centre: Floats, scale: Floats) -> None:
        """Do that to the design columns, in place."""
        for design in (self.own, self.design):
            standardise_rows(design, centre[: len(design)], scale[: len(design)])

    def without_idle_cells(self) -> "StretchBlock":
        """Return the block as it is: its stretches are not grouped by time."""
        return self

    def moments(self, weights: Floats, centre: Floats) -> Floats:
        """Sum each stretch's mean over time of the centred columns' products, by its weight."""
        timed, width = np.flatnonzero(self.timed), np.exp(self.log_width)
        duration = self.integrate(width.sum(axis=0)[None])
        means = self.own - centre[:, None]
        centred = self.design[timed] - centre[timed, None, None]
        means[timed] = self.integrate((centred * width).sum(axis=1)) / duration
        moments = inner_products(means * weights, means)
        share = (width * self.share_out(weights / duration)).ravel()
        centred = centred.reshape(len(timed), len(share))
        moments[np.ix_(timed, timed)] = inner_products(centred * share, centred)
        return moments


class Exit(NamedTuple):
    """One transition of a block, at some coefficients."""

    timed: Ints  # its cells that change with time
    fixed: Ints  # and the others
    totals: Rates  # of the timed part, over each step
    rows: Floats  # the derivatives of their logs, as (timed cells, steps)
    rise: Floats  # how those cells' columns change across each step
    risk: Floats  # each stretch's multiplier


def exit_at(block: StretchBlock, transition: int, coefficients: Floats) -> Exit:
    """Evaluate one transition's hazard. `coefficients` are of all cells and effects."""
    by_cell = coefficients[block.cells]
    own = np.flatnonzero(block.transition == transition)
    timed = own[block.timed[block.column[own]]]
    fixed = own[~block.timed[block.column[own]]]
    design = block.design[block.column[timed]]
    logs = np.einsum("c,cjn->jn", by_cell[timed], design) + block.log_width
    level = logs.max()  # moved to the other part, so that neither overflows alone
    risk = np.einsum("c,cn->n", by_cell[fixed], block.own[block.column[fixed]]) + level
    for cell, effect in zip(*block.varying or ((), ()), strict=True):
        if block.transition[cell] == transition:
            risk += coefficients[effect] * block.own[block.column[cell]]
    if len(logs) == 1:
        totals = Rates(np.exp(logs[0] - level), np.zeros(1), np.zeros(1))
    else:
        totals = step_totals(logs[0] - level, logs[1] - level)
    rise = design[:, -1] - design[:, 0]
    rows = design[:, 0] + (totals.lean + 0.5) * rise
    return Exit(timed, fixed, totals, rows, rise, np.exp(risk))


def sweep(block: StretchBlock, coefficients: Floats, weights: Floats, out: Outputs) -> None:
    """Fill in whatever is asked for, as a pass over chains does."""
    exits = [exit_at(block, at, coefficients) for at in range(block.transition[-1] + 1)]
    if out.scores is None and out.outer is None and out.own is None:
        _totals_alone(block, exits, coefficients[block.cells], weights, out)
        return
    scores = block.own[block.column] * (block.exit == block.transition[:, None])
    out.loglike[:] = np.einsum("c,cn->n", coefficients[block.cells], scores)
    if out.own is not None:
        out.loglike += np.einsum("cn,cn->n", out.own, scores[out.varying])
    at_moves = scores
    if block.known:
        out.loglike[:], share = _with_known(out.loglike, block.known.log_rate)
        out.loglike -= block.known.integral
        scores = at_moves * share
    expected = []
    for timed, fixed, totals, rows, _, risk in exits:
        sums = block.integrate(np.vstack([rows * totals.values, totals.values])) * risk
        out.loglike -= sums[-1]
        scores[timed] -= sums[:-1]
        scores[fixed] -= block.own[block.column[fixed]] * sums[-1]
        expected.append(sums)
    out.loglike[np.isnan(out.loglike)] = -np.inf
    out.take_scores(scores, weights)
    if out.information is None:
        return
    directions = out.along if out.metric is None else wide_product(out.metric, scores) * weights
    for one, sums in zip(exits, expected, strict=True):
        cells = np.append(one.timed, one.fixed)
        out.information[np.ix_(cells, cells)] = _cross_products(block, one, sums, weights)
        if directions is not None and out.slope is not None:
            out.slope[cells] = -_applied(block, one, sums, directions)
    if out.own_rows is not None and out.varying is not None:
        for cell, rows in zip(out.varying, out.own_rows, strict=True):
            one, sums = exits[block.transition[cell]], expected[block.transition[cell]]
            rows[one.timed] = sums[:-1]
            rows[one.fixed] = block.own[block.column[one.fixed]] * sums[-1]
            rows[:] = scores[cell] * scores - block.own[block.column[cell]] * rows
    if block.known:  # a move's log hazard is then convex
        bent = at_moves * np.sqrt(share * (1 - share))
        out.information -= inner_products(bent * weights, bent)
        if directions is not None and out.slope is not None:
            out.slope += bent @ np.einsum("cn,cn->n", bent, directions)
        if out.own_rows is not None and out.varying is not None:
            out.own_rows += bent[out.varying, None] * bent


def _with_known(log_excess: Floats, log_known: Floats) -> tuple[Floats, Floats]:
    """Return the log of each move's whole hazard, and the share of it that is excess."""
    return np.logaddexp(log_excess, log_known), special.expit(log_excess - log_known)


def _totals_alone(
    block: StretchBlock, exits: list[Exit], by_cell: Floats, weights: Floats, out: Outputs
) -> None:
    """Find the log-likelihoods and any total score, with no array of cells by stretches."""
    out.loglike[:] = -block.known.integral if block.known else 0
    for transition, (timed, fixed, totals, rows, _, risk) in enumerate(exits):
        cells = np.append(timed, fixed)
        movers = np.flatnonzero(block.exit == transition)
        at_moves = block.own[np.ix_(block.column[cells], movers)]
        expected = block.integrate(totals.values[None])[0] * risk
        out.loglike -= expected
        log_hazards = by_cell[cells] @ at_moves
        if block.known:
            log_hazards, share = _with_known(log_hazards, block.known.log_rate[movers])
            at_moves = at_moves * share
        out.loglike[movers] += log_hazards
        if out.score is not None:
            counted = weights > 0  # a stretch of no weight may be impossible
            by_step = block.share_out(np.where(counted, weights * risk, 0)[None])[0] * totals.values
            by_stretch = np.where(counted, weights * expected, 0)
            out.score[cells] = at_moves @ weights[movers]
            out.score[timed] -= np.einsum("cn,n->c", rows, by_step)
            out.score[fixed] -= np.einsum("cn,n->c", block.own[block.column[fixed]], by_stretch)
    out.loglike[np.isnan(out.loglike)] = -np.inf


def _cross_products(block: StretchBlock, one: Exit, sums: Floats, weights: Floats) -> Floats:
    """Return X' diag(rate) X over all stretches, with the timed cells first."""
    own = block.own[block.column[one.fixed]]
    rate = block.share_out((weights * one.risk)[None])[0] * one.totals.values
    timed = inner_products(one.rows * rate, one.rows)
    timed += inner_products(one.rise * (rate * one.totals.bend), one.rise)
    mixed = inner_products(sums[:-1] * weights, own)
    return np.block([[timed, mixed], [mixed.T, inner_products(own * (weights * sums[-1]), own)]])


def _applied(block: StretchBlock, one: Exit, sums: Floats, directions: Floats) -> Floats:
    """Return the sum of each stretch's X' diag(rate) X times its own direction."""
    own = block.own[block.column[one.fixed]]
    level = np.einsum("cn,cn->n", own, directions[one.fixed])
    pulled = block.share_out(directions[one.timed] * one.risk) * one.totals.values
    timed = one.rows @ np.einsum("cn,cn->n", one.rows, pulled) + sums[:-1] @ level
    timed += one.rise @ (np.einsum("cn,cn->n", one.rise, pulled) * one.totals.bend)
    fixed = own @ (np.einsum("cn,cn->n", sums[:-1], directions[one.timed]) + sums[-1] * level)
    return np.append(timed, fixed)
