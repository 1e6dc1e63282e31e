"""Starting values from counts of moves, and the time between the rows that show them."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.fitting.starting import MultiStart, StartingValues
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.schemes import is_prompted
from statsmodels_msm.starting.loadings import LoadingStarts

SCATTER = 0.8  # of a random start's log rates: most lie within a factor of five of the crude ones
# Log multiples of a state's Markov rates: the move to the next phase, the first exit and the last.
SHAPES = np.array(
    [(0.5, 0.7, -0.7), (0.7, -1.5, 0.9), (-0.5, 0.4, -1.5), (1.5, -0.7, 0.3), (0.3, -3, 3)]
)
_MOST_INTERVALS = 200_000  # are plenty for a quantile of their lengths


class CrudeStarts(StartingValues):
    """The first `planned` guesses follow what is known to work, and the rest are random."""

    planned = 1

    def __init__(self, problem: PanelProblem) -> None:
        self.problem = problem
        self.spec = problem.spec
        self.observations = problem.coarsest.weights.sum()
        self.constants = np.flatnonzero(problem.parametrisation.cells.column == 0)
        self._loadings = LoadingStarts(problem.parametrisation)

    @property
    def k_starts(self) -> int:
        """How many starts to try, unless the user says."""
        return max(self.count, self._loadings.count)

    def guesses(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the cells' coefficients without end."""
        rates = self._log_rates()
        visits = _log_visit_rate(self.problem.panels)
        for at in count():
            guess = np.zeros(self.problem.parametrisation.to_cells.shape[0])
            shapes = np.full(len(self.spec.graph.states), at % len(SHAPES))
            if at >= self.planned:
                shapes = rng.integers(len(SHAPES), size=len(shapes))
            expanded = _over_phases(self.spec.graph, rates, shapes)
            expanded[self.spec.graph.visit] = visits
            expanded += self._scatter(at) * rng.normal(size=len(expanded))
            guess[self.constants] = np.append(expanded, self._submodels(at, guess, rng))
            yield guess + self._loadings.guess(at, rng)

    def notes(self, found: MultiStart | None, position: Floats) -> Iterator[str]:
        """Say what the user should know of the maxima that were found."""
        yield from found.notes() if found else ()

    def _scatter(self, at: int) -> float:
        return SCATTER if at >= self.planned else 0.0

    def _log_rates(self) -> Floats:
        return crude_log_rates(self.problem.panels)

    def _submodels(self, at: int, guess: Floats, rng: np.random.Generator) -> Floats:
        """Return the other predictors at the mean of their covariates, and fill in their slopes."""
        return np.empty(0)


def _over_phases(graph: Graph, rates: Floats, shapes: Ints) -> Floats:
    """Spread log rates over the expanded graph, with one of `SHAPES` for each state."""
    exits = np.log(np.bincount(graph.source, np.exp(rates), len(graph.states)) + 1e-300)
    phase = graph.expanded.source
    state = graph.reported[phase]
    depth = (phase - graph.entry[state]) / np.maximum(np.bincount(graph.reported)[state] - 1, 1)
    onward, first, last = SHAPES[shapes[state]].T
    tilt = np.where(graph.phased[state], first + (last - first) * depth, 0)
    return np.where(graph.origin < 0, exits[state] + onward, rates[graph.origin] + tilt)


def _log_visit_rate(panels: Panels) -> float:
    """Estimate one log rate of prompted visits for all states."""
    if not panels.spec.graph.prompting:
        return 0.0
    visits, time, intervals = panels.total(_count_visits)
    return float(np.log((visits + 0.5) / (time + time / intervals)))


def _count_visits(panel: Panel) -> tuple[int, float, int]:
    ends = panel.starts + 1
    time = np.sum(panel.time[ends] - panel.time[panel.starts])
    return int(is_prompted(panel.scheme[ends]).sum()), time, len(ends)


def crude_log_rates(panels: Panels) -> Floats:
    """Estimate each transition's log rate from counts of moves."""
    return _along_shortest_paths(panels.spec.graph, *count_moves(panels))


def count_moves(panels: Panels) -> tuple[Floats, Floats]:
    """Return the number and the total length of intervals, by the states at their two ends.

    All of them count, since a sample would miss a rare move. The mean subject has a weight of 1.
    """
    moves, exposure, weight = panels.total(_count_moves, panels.roughly(_longest_gap))
    mean = weight / panels.subjects.sum()
    return moves / mean, exposure / mean


def _longest_gap(panel: Panel) -> float:
    """Return the most that a gap counts for: a few vast ones must not swamp the rest."""
    starts = panel.starts[:: max(len(panel.starts) // _MOST_INTERVALS, 1)]
    gaps = panel.time[starts + 1] - panel.time[starts]
    return 10 * float(np.quantile(gaps, 0.9)) if len(gaps) else np.inf


def _count_moves(panel: Panel, longest: float) -> tuple[Floats, Floats, float]:
    starts = panel.starts
    masks, distance = panel.codes.masks, panel.codes.graph.distance
    size = len(masks)
    length = np.minimum(panel.time[starts + 1] - panel.time[starts], longest)
    pair = panel.code[starts] * size + panel.code[starts + 1]
    weight = panel.weights_at(starts)
    # A censored row is taken as the nearest state that it may stand for.
    before = masks.argmax(axis=1)
    after = np.where(masks[None], distance[before][:, None, :], np.inf).argmin(axis=2)
    moves, exposure = np.zeros((2, *distance.shape))
    for total, values in ((moves, weight), (exposure, weight * length)):
        by_codes = np.bincount(pair, values, size**2).reshape(size, size)
        np.add.at(total, (before[:, None], after), by_codes)
    return moves, exposure, panel.weights.sum()


def _along_shortest_paths(graph: Graph, moves: Floats, exposure: Floats) -> Floats:
    """Estimate each log rate, with an interval's time shared out along its shortest paths."""
    source, target, distance = graph.source, graph.target, graph.distance
    counts = np.zeros(len(source))
    time = exposure.diagonal().copy()
    for first, last in zip(*np.nonzero(moves * np.isfinite(distance)), strict=True):
        hops = distance[first, last]
        on_path = distance[first, source] + 1 + distance[target, last] == hops
        if hops > 0:
            share = on_path * hops / on_path.sum()
            counts += share * moves[first, last]
            np.add.at(time, source, share * exposure[first, last] / (hops + 1))
            time[last] += exposure[first, last] / (hops + 1)
    # Half a move in one more typical interval keeps every rate positive and finite.
    typical = exposure.sum() / moves.sum()
    return np.log((counts + 0.5) / (time[source] + typical))
