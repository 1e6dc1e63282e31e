"""Starting values for what the states' counts do not show: phases, errors and outcomes.

A guess holds a value for each of the chain's transitions and each record's predictor, at the mean
of the covariates. The first few follow what is known to work, and the rest are random.
"""

from collections.abc import Iterator
from itertools import count, islice, permutations

import numpy as np
from scipy import special

from statsmodels_msm.data.outcomes import trials_of
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.specification.observation import ERRORS

_ERROR = np.log(0.1 / 0.9)
# Log multiples of a state's Markov rates: the move to the next phase, the first exit and the last.
_SHAPES = [(0.5, 0.7, -0.7), (0.7, -1.5, 0.9), (-0.5, 0.4, -1.5), (1.5, -0.7, 0.3), (0.3, -3, 3)]


def default_count(problem: PanelProblem) -> int:
    """Say how many starts a model needs."""
    spec = problem.spec
    graph, hidden = spec.graph, int(spec.codes.lasting.sum())
    by_outcomes = min(5 * hidden, 24) * bool(spec.observation.outcomes and hidden > 1)
    by_phases = 8 * min(sum(graph.phases) - len(graph.phases), 3)
    # A real return and a wrong record can explain the same rows.
    returns = bool(spec.codes.errors) and bool(graph.reachable[graph.target, graph.source].any())
    return max(by_outcomes + by_phases, 6 * returns, 1)


def guesses(problem: PanelProblem, rates: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield the cells' coefficients, without end. `rates` are the transitions' crude ones."""
    spec, cells = problem.spec, problem.cells
    graph, observation = spec.graph, spec.observation
    outcomes = _Outcomes(problem) if observation.outcomes else None
    orders = outcomes.orders if outcomes else []
    planned = max(len(orders), len(_SHAPES) * bool(graph.phases), 1)
    exits = np.log(np.bincount(graph.source, np.exp(rates), len(graph.states)) + 1e-300)
    state = graph.reported[graph.expanded.source]
    along = (graph.expanded.source - graph.entry[state]) / np.maximum(
        np.bincount(graph.reported)[state] - 1, 1
    )
    for at in count():
        noise = float(at >= planned)
        move, first, last = np.array(_SHAPES)[
            rng.integers(len(_SHAPES), size=len(graph.states))[state]
            if noise
            else at % len(_SHAPES)
        ].T
        phased = (first + (last - first) * along) * graph.phased[state]
        levels = np.zeros(cells.transition[-1] + 1)
        levels[: len(state)] = np.where(
            graph.origin < 0, exits[state] + move, rates[graph.origin] + phased
        )
        levels[: len(state)] += noise * rng.normal(0, 0.8, len(state))
        records, found = levels[len(state) :], np.zeros(problem.to_cells.shape[0])
        for source, own in zip(observation.submodels, observation.predictors, strict=True):
            if source.kind not in FAMILIES:
                records[own] = _ERROR * (source.kind == ERRORS) + noise * rng.normal(
                    0, 0.8, own.shape
                )
        if outcomes:
            outcomes.fill(found, records, None if noise else orders[at % len(orders)], rng)
        found[np.flatnonzero(cells.column == 0)] = levels
        yield found


class _Outcomes:
    """Each outcome regressed on its covariates, and the direction in which their residuals vary."""

    def __init__(self, problem: PanelProblem) -> None:
        self.problem, panel, observation = problem, problem.panel, problem.spec.observation
        self.fits, self.spreads = [], []
        residuals = np.zeros((len(observation.outcomes), len(panel.row)))
        for own, (at, source) in zip(residuals, observation.outcomes.items(), strict=True):
            rows, design = problem.submodels[at].chains, problem.submodels[at].design
            trials = trials_of(source, panel.emission_columns, len(panel.row))[rows]
            y = (
                FAMILIES[source.kind].linked(panel.emission_columns[source.name][rows], trials)
                / source.outcome_scale
            )
            middle, reach = np.median(y), 20 * np.ptp(np.quantile(y, [0.01, 0.99])) or np.inf
            y, weights = (
                np.clip(y, middle - reach, middle + reach),
                panel.weights[panel.subject[rows]],
            )
            moments = np.einsum("un,vn->uv", design * weights, design)
            fit = np.linalg.lstsq(moments, design @ (weights * y), rcond=1e-6)[0]
            self.fits.append(fit)
            self.spreads.append(
                np.sqrt(np.average((y - fit @ design) ** 2, weights=weights)) or 1.0
            )
            own[rows] = (y - fit @ design) / self.spreads[-1]
        weights = np.where(panel.blank, 0, panel.weights[panel.subject])
        loading = np.linalg.eigh(np.einsum("un,vn->uv", residuals * weights, residuals))[1][:, -1]
        self.loading = loading / np.abs(loading).max() * (np.sign(loading[0]) or 1)
        states = np.flatnonzero(problem.spec.codes.lasting)
        rising = special.ndtri((np.arange(len(states)) + 0.5) / len(states))
        self.orders = [rising, rising[::-1], *map(np.array, islice(permutations(rising), 1, 5))]
        self.orders = self.orders[: 2 if len(states) < 3 else 6]
        seen = np.equal.outer(states, panel.state) * weights
        if (np.count_nonzero(seen, axis=1) >= 5).all():  # recorded states show the order
            score = self.loading @ residuals / (self.loading @ self.loading)
            self.orders.insert(0, seen @ score / seen.sum(axis=1))

    def fill(
        self, found: Floats, levels: Floats, order: Floats | None, rng: np.random.Generator
    ) -> None:
        """Set the outcomes' effects among the coefficients, and their levels."""
        problem, noise = self.problem, float(order is None)
        observation, cells, rates = (
            problem.spec.observation,
            problem.cells,
            len(problem.spec.graph.origin),
        )
        size = len(self.orders[0])
        if order is None:
            order = rng.permutation(self.orders[-1]) * rng.uniform(0.7, 1.8) + rng.normal(
                0, 0.4, size
            )
        for j, (at, source) in enumerate(observation.outcomes.items()):
            own, fit, spread = observation.predictors[at], self.fits[j], self.spreads[j]
            apart = order * self.loading[j] + noise * (j > 0) * rng.normal(0, 0.4, size)
            levels[own[:, 0]] = fit[0] + spread * apart
            log_spread = np.log(0.75 * spread * source.outcome_scale)
            levels[own[:, 1:]] = log_spread + noise * rng.normal(0, 0.3, own[:, 1:].shape)
            places = np.flatnonzero(np.isin(cells.transition, own[:, 0] + rates))
            found[places] = fit[
                np.searchsorted(problem.submodels[at].columns, cells.column[places])
            ]
