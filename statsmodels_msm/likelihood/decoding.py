"""The probable true states behind each row of a panel."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.likelihood.levels import LevelPartition
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.summing import whole_of
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import ChainBlock
from statsmodels_msm.numerics.decoding import Trellis, decode
from statsmodels_msm.numerics.frailty import FrailtyMixture, mixed
from statsmodels_msm.numerics.likelihood import Block, trellis_at
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.numerics.threads import ordered_map
from statsmodels_msm.numerics.viterbi import Paths, likeliest_paths
from statsmodels_msm.specification.specification import Specification

_IMPOSSIBLE = -1e200  # a log-likelihood that can still be added up


class Decoding:
    """The true states behind a panel's rows. Each part is worked out on first need."""

    def __init__(self, problem: PanelProblem, params: Floats, state: Ints) -> None:
        self._likelihood, self._coefficients = problem.likelihood_at(params)
        self._blocks = whole_of(self._likelihood).blocks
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
        return self._paths_at(self._coefficients)

    def _paths_at(self, coefficients: Floats) -> Paths:
        return Paths._make(self._by_row(partial(likeliest_paths, state=self._state), coefficients))

    @cached_property
    def _shares(self) -> list[Floats]:
        return self._by_row(_probabilities, self._coefficients)

    def _by_row(self, find: Callable[[Trellis], Sequence[Any]], coefficients: Floats) -> list[Any]:
        """Find some arrays by row in each block, and gather them in the panel's order."""

        def work(block: Block) -> tuple[Ints, Sequence[Any]]:
            if not isinstance(block, ChainBlock) or block.emissions is None:
                raise TypeError("Only blocks with emissions can be decoded.")
            with np.errstate(all="ignore"):
                trellis = trellis_at(block, block.emissions, coefficients)
                return block.emissions.row, find(trellis)

        rows, parts = zip(*ordered_map(work, self._blocks), strict=True)
        row = np.concatenate(rows)
        place = np.empty(self._k_rows, dtype=int)
        place[row[row >= 0]] = np.flatnonzero(row >= 0)
        return [np.concatenate(part)[place] for part in zip(*parts, strict=True)]


class FrailtyDecoding(Decoding):
    """The same, averaged over a frailty. Paths are those at its likeliest value.

    What is filtered rests on the subject's own past, and the rest on all that its level shows.
    """

    def __init__(self, problem: PanelProblem, params: Floats, state: Ints) -> None:
        super().__init__(problem, params, state)
        mixture = cast(FrailtyMixture, self._likelihood)
        values = mixture.nodes.values
        self._at_nodes = [mixture.factors_at(z) * self._coefficients for z in values]
        subject = problem.panel.subject
        level = cast(LevelPartition, problem.partition).grouping.of_subject[subject]
        gains = np.column_stack([self._by_row(_gains, own)[0] for own in self._at_nodes])
        so_far = pd.DataFrame(gains).groupby(subject).cumsum().to_numpy().T
        # The nodes' shares, as (nodes, rows)
        self._given_past = mixed(values, so_far)[1]
        self._given_all = mixed(values, mixture.by_node(self._coefficients))[1][:, level]

    @cached_property
    def paths(self) -> Paths:
        """The likeliest paths, by row."""
        last = self._given_all.argmax(axis=0)
        modes = last, self._given_past.argmax(axis=0), last
        found = Paths._make(np.empty(self._k_rows, kind) for kind in (int, int, bool))
        for node in np.unique(modes):
            at_node = self._paths_at(self._at_nodes[node])
            for part, own, mode in zip(found, at_node, modes, strict=True):
                part[mode == node] = own[mode == node]
        return found

    @cached_property
    def _shares(self) -> list[Floats]:
        found = np.zeros((2, self._k_rows, len(self._state)))
        for own, *weights in zip(self._at_nodes, self._given_past, self._given_all, strict=True):
            found += np.nan_to_num(self._by_row(_probabilities, own)) * np.array(weights)[..., None]
        return list(found)


def _probabilities(trellis: Trellis) -> list[Floats]:
    found = decode(trellis)
    return [np.exp(logs[:-1].T) for logs in (found.filtered, found.smoothed)]


def _gains(trellis: Trellis) -> list[Floats]:
    """Return the log-likelihood of each record, given those before it."""
    so_far = decode(trellis).so_far
    gains = so_far.copy()
    for before, here in trellis.ranks:
        gains[here] -= so_far[before]
    return [np.where(np.isfinite(gains), gains, _IMPOSSIBLE)]


def filtered_states(spec: Specification, panel: Panel, params: Floats) -> Floats:
    """Return expanded states' probabilities given the past. If none is hidden, only where known."""
    return spec.state_shares(panel.state, lambda: decode_panel(spec, panel, params).filtered)


def decode_panel(
    spec: Specification, panel: Panel, params: Floats, by_phase: bool = False
) -> Decoding:
    """Decode every row, on the grid of the fit. Paths are of states, unless `by_phase`."""
    reported = spec.graph.reported
    state = np.arange(len(reported)) if by_phase else reported
    kind = FrailtyDecoding if spec.design.frailty else Decoding
    return kind(PanelProblem(spec, Parts([panel]), decoding=True), params, state)
