"""The probable true states behind each row of a panel."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.summing import whole_of
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import ChainBlock
from statsmodels_msm.numerics.decoding import Trellis, decode
from statsmodels_msm.numerics.likelihood import Block, trellis_at
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.numerics.threads import ordered_map
from statsmodels_msm.numerics.viterbi import Paths, likeliest_paths
from statsmodels_msm.specification.specification import Specification


class Decoding:
    """The true states behind a panel's rows. Each part is worked out on first need."""

    def __init__(self, problem: PanelProblem, params: Floats, state: Ints) -> None:
        likelihood, self._coefficients = problem.likelihood_at(params)
        self._blocks = whole_of(likelihood).blocks
        self._state = state  # what a path calls each state of the expanded graph
        self._k_rows = len(problem.panel.row)

    @property
    def filtered(self) -> Floats:
        """Their probabilities given each row and those before, as (rows, states)."""
        return self._shares[0]

    @property
    def smoothed(self) -> Floats:
        """The same, given the whole history."""
        return self._shares[1]

    @property
    def path(self) -> Ints:
        """Each row's state on the likeliest whole path."""
        return self.paths.whole

    @cached_property
    def paths(self) -> Paths:
        """The likeliest paths, by row."""
        return Paths._make(self._by_row(lambda trellis: likeliest_paths(trellis, self._state)))

    @cached_property
    def _shares(self) -> list[Floats]:
        def shares(trellis: Trellis) -> list[Floats]:
            found = decode(trellis)
            return [np.exp(logs[:-1].T) for logs in (found.filtered, found.smoothed)]

        return self._by_row(shares)

    def _by_row(self, find: Callable[[Trellis], Sequence[Any]]) -> list[Any]:
        """Find some arrays by row in each block, and gather them in the panel's order."""

        def work(block: Block) -> tuple[Ints, Sequence[Any]]:
            if not isinstance(block, ChainBlock) or block.emissions is None:
                raise TypeError("Only blocks with emissions can be decoded.")
            with np.errstate(all="ignore"):
                trellis = trellis_at(block, block.emissions, self._coefficients)
                return block.emissions.row, find(trellis)

        rows, parts = zip(*ordered_map(work, self._blocks), strict=True)
        row = np.concatenate(rows)
        place = np.empty(self._k_rows, dtype=int)
        place[row[row >= 0]] = np.flatnonzero(row >= 0)
        return [np.concatenate(part)[place] for part in zip(*parts, strict=True)]


def filtered_states(spec: Specification, panel: Panel, params: Floats) -> Floats:
    """Return expanded states' probabilities given the past. If none is hidden, only where known."""
    return spec.state_shares(panel.state, lambda: decode_panel(spec, panel, params).filtered)


def decode_panel(
    spec: Specification, panel: Panel, params: Floats, by_phase: bool = False
) -> Decoding:
    """Decode every row, on the grid of the fit. Paths are of states, unless `by_phase`."""
    reported = spec.graph.reported
    state = np.arange(len(reported)) if by_phase else reported
    return Decoding(PanelProblem(spec, Parts([panel]), decoding=True), params, state)
