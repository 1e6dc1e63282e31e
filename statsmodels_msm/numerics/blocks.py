"""The arrays that a pass reads, and those that it fills.

A chain runs from a known state to the next known one, and is one independent term of the
likelihood. Every log hazard is a linear combination of design columns that transitions
share; a *cell* is one (transition, column) pair in use, and has one coefficient.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints, standardise_rows
from statsmodels_msm.numerics.effects import Varying
from statsmodels_msm.numerics.emissions import BlockEmissions, Emission
from statsmodels_msm.numerics.threads import inner_products, wide_product


class Cells(NamedTuple):
    """The transition and the design column of each coefficient, sorted by transition."""

    transition: Ints
    column: Ints


class Masks(NamedTuple):
    """What the observations allow in a step, as zeros and ones, with a column for each kind."""

    occupied: Floats  # states that are possible during the step
    kept: Floats  # states that agree with what is seen at its end, without a move
    leaving: Floats  # transitions whose source is occupied
    moving: Floats  # transitions that may happen during the step
    jumping: Floats  # transitions that may happen exactly at its end


@dataclass(frozen=True)
class ChainBlock:
    """Chains that are evaluated together. Each is a sequence of steps.

    They are sorted longest first, so those that have a j-th step are the first few; those
    steps are stored side by side, from `offsets[j]`. Only the states that can be occupied
    during a step are numbered, and one more number stands for all the others.
    """

    chains: Ints  # positions among all the chains
    cells: Ints  # positions among all the cells: the hazards', and then any records'
    transition: Ints  # of each hazard's cell, in the block's own numbering
    column: Ints
    source: Ints  # of each transition
    target: Ints
    masks: Masks
    start: Ints  # each chain's first state
    offsets: Ints
    kind: Ints  # each step's column of the masks
    event: Ints  # the node of a move at each step's end, or -1
    stages: int  # nodes, and so pieces, in a step
    design: Floats  # (columns, nodes): every step's first node, any second ones, then events
    log_width: Floats  # (nodes,)
    varying: Varying | None = None
    emissions: BlockEmissions | None = None  # if states are hidden; they then replace `start`

    @property
    def place(self) -> Ints:
        """Each step's chain, as a position in the block."""
        return np.arange(len(self.kind)) - np.repeat(self.offsets[:-1], np.diff(self.offsets))

    @property
    def node_place(self) -> Ints:
        """Each node's chain, likewise."""
        return np.concatenate([*[self.place] * self.stages, self.place[self.event >= 0]])

    def log_hazards(self, coefficients: Floats) -> Floats:
        """Return the log of each hazard times its node's width, from the block's coefficients."""
        table = np.zeros((len(self.source), len(self.design)))
        table[self.transition, self.column] = coefficients[: len(self.column)]
        log_hazard = wide_product(table, self.design)
        log_hazard += self.log_width
        return log_hazard

    def standardise(self, centre: Floats, scale: Floats) -> None:
        """Do that to the design columns, in place. The emissions' come after the hazards'."""
        width = len(self.design)
        standardise_rows(self.design, centre[:width], scale[:width])
        if self.emissions:
            self.emissions.standardise(centre[width:], scale[width:])

    def without_idle_cells(self) -> "ChainBlock":
        """Leave out the design columns that are zero throughout, with their cells."""
        used = np.asarray(self.design.any(axis=1))
        if used.all():
            return self
        kept = used[self.column]
        cells = np.delete(self.cells, np.flatnonzero(~kept))
        column = (np.cumsum(used, dtype=np.int32) - 1)[self.column[kept]]
        transition = self.transition[kept]
        return replace(
            self, cells=cells, transition=transition, column=column, design=self.design[used]
        )

    def moments(self, weights: Floats, centre: Floats) -> Floats:
        """Sum each chain's mean over time of the centred columns' products, by its weight."""
        place = np.tile(self.place, self.stages)
        share = np.exp(self.log_width[: len(place)])
        share *= (weights / np.bincount(place, share))[place]
        centred = self.design[:, : len(place)] - centre[:, None]
        return inner_products(centred * share, centred)


@dataclass
class Outputs:
    """Arrays for a pass to fill. It does only the work that those given need.

    Sums over chains are weighted. Of `score`, `outer` and `information`, each needs those
    before it.
    """

    loglike: Floats  # (chains,)
    scores: Floats | None = None  # (cells, chains); zero for a chain of no weight
    score: Floats | None = None  # the sum S of the scores u
    outer: Floats | None = None  # the sum M of u u'
    information: Floats | None = None  # minus the Hessian
    metric: Floats | None = None  # an input: a symmetric matrix B
    along: Floats | None = None  # an input: each stretch's own direction, in place of B u
    slope: Floats | None = None  # the sum of (each chain's Hessian) B u; needs `information`
    log_scale: Floats | None = None  # (steps,): what each adds to the log-likelihood
    # The product of the next two is the gradient by the log of a weight on each state at a
    # step's end, and also that state's probability given the whole chain.
    filtered: Floats | None = None  # (states + 1, steps): probabilities given the past
    future: Floats | None = None  # likewise: the likelihood of what follows, rescaled
    varying: Ints | None = None  # an input: the cells whose coefficients differ by chain
    own: Floats | None = None  # an input: those coefficients, as (varying, chains)
    own_rows: Floats | None = None  # their rows of L''/L, as (varying, cells, chains); zeroed
    emission: Emission | None = None  # an input: the weights of the block's records
    by_level: Floats | None = None  # the effects' rows of M or the information, summed afterwards

    def take_scores(self, scores: Floats, weights: Floats) -> None:
        """Fill in all that follows from the chains' scores."""
        scores[:, weights == 0] = 0  # such a chain may be impossible
        if self.scores is not None:
            self.scores[:] = scores
        if self.score is not None:
            weighted = scores * weights
            self.score[:] = weighted.sum(axis=1)
            if self.outer is not None:
                self.outer[:] = inner_products(weighted, scores)
