"""Observed against expected moves, with a parametric-bootstrap p-value.

An exactly timed event ends its own interval, so the probability of it "by the end of
the interval" means nothing. Its expected count is instead its hazard, given the last
visit, integrated over the time at risk. States at visits are expected given no such
event. Both differences then have mean zero, and no visit needs imputing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_msm._messages import amount, require_count, require_short, warn
from statsmodels_msm.checks.check import (
    Check,
    known_starts,
    monte_carlo_pvalue,
    require_recorded_states,
)
from statsmodels_msm.checks.expectations import TINY, Expectations, expected_events
from statsmodels_msm.checks.grouping import Grouping, interval_values, read_grouping
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.options import Plan, SmoothingPlan
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.solving import solve
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.optimisation.scoring import Settings
from statsmodels_msm.plots.checks import draw_moves
from statsmodels_msm.prediction.quantities import next_state, probabilities
from statsmodels_msm.simulation.emissions import record_chances
from statsmodels_msm.simulation.observing import simulate_table, warn_of_covariates
from statsmodels_msm.specification.limits import LIMITS
from statsmodels_msm.specification.schemes import is_visit, is_watched
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.starting.hidden import starting_values

_HALF_A_MOVE = 0.5  # added to each expected count, so that no rare cell rules the sum
_ROUGH_TOL = 1e-2  # of a standard error, in a refit: far below what a p-value could feel
_LEAST_HAZARD = 1e-6  # over an interval, below which the share of it at risk is lost to rounding


def check_moves(
    problem: PanelProblem,
    fit: FitOutput,
    refit: Callable[[Grouping, Sequence[int]], list[float | None]],
    by: Any,
    bins: Any,
    nrep: int,
    rng: np.random.Generator,
) -> Check:
    """Tabulate moves by group, and refit simulated studies to judge the discrepancy.

    `refit` runs `simulated_statistics` for these data and this fit, perhaps on an executor.
    """
    require_short(bins, "bins")
    require_count(nrep, 0, "nrep", LIMITS["replicates"])
    spec = problem.spec
    panel = problem.panel
    require_recorded_states(panel, "check_moves")
    if is_watched(panel.scheme[panel.starts + 1]).any():
        spec.require_right_records(
            SpecificationError(
                "Under misclassification an exactly timed row may or may not be a move, so moves "
                "cannot be counted. Use check_prevalence()."
            )
        )
    if by == spec.design.time and by != "interval":
        by = "time"
    grouping = read_grouping(spec, panel, by, bins)
    observed, expected = _counts(Expectations(spec, panel, fit.params), grouping)
    residuals = _residuals(observed, expected)
    axes = [grouping.bins.labels, spec.graph.states, spec.graph.states]
    index = pd.MultiIndex.from_product(axes, names=["group", "from", "to"])
    columns = {"observed": observed, "expected": expected, "residual": residuals}
    table = pd.DataFrame({name: part.ravel() for name, part in columns.items()}, index)
    table = table[(observed + expected).ravel() > 0].reset_index()

    notes = list(_notes(spec, panel))
    statistic = float(np.sum(residuals**2))
    pvalue = None
    if nrep:
        warn_of_covariates(panel, "The simulated subjects behind the p-value")
        seeds = rng.integers(2**63, size=nrep).tolist()
        usable = [value for value in refit(grouping, seeds) if value is not None]
        pvalue = monte_carlo_pvalue(statistic, usable) if usable else None
        notes.append(f"The p-value is from refits to {len(usable)} simulated studies.")
        notes += problem.sampling.independence_notes
        if len(usable) < nrep:
            warn(
                f"{nrep - len(usable)} of {nrep} refits failed, and are left out.",
                ConvergenceWarning,
            )
    name = {"interval": "interval length", "time": spec.design.time}.get(by, by)
    draw = partial(draw_moves, name, spec.captions.moves)
    return Check(
        f"Observed and expected {spec.captions.moves}", table, draw, notes, statistic, pvalue
    )


def _notes(spec: Specification, panel: Panel) -> Iterator[str]:
    if not is_visit(panel.scheme[panel.starts + 1]).all():
        yield (
            "An exactly timed death or move is expected by its hazard over the time at risk; "
            "the state at a visit is expected given that no such event came first."
        )
    yield from spec.captions.move_notes
    censored = panel.starts[panel.state[panel.starts] < 0]
    if left := panel.weights[panel.subject[censored]].sum():
        yield f"{amount(left)} intervals that start in a censored state are left out."
    if (panel.state < 0).any():
        yield "A censored state is shared among its candidates, by their fitted probabilities."


def _residuals(observed: Floats, expected: Floats) -> Floats:
    """Return Pearson's residuals."""
    return (observed - expected) / np.sqrt(expected + _HALF_A_MOVE)


def simulated_statistics(
    real: PanelProblem, fit: FitOutput, grouping: Grouping, seeds: Sequence[int]
) -> Iterator[float | None]:
    """Yield the statistic of a study simulated from each seed and refitted, or None."""
    spec = real.spec
    plan = Plan(
        SmoothingPlan.fixed(fit.smoothing.lambdas),
        settings=Settings(tol=_ROUGH_TOL),
        start=fit.params,
        prior=fit.prior,
    )
    panel = real.panel.written_out(real.sampling.copies)
    for seed in seeds:
        try:
            table = simulate_table(spec, panel, fit.params, np.random.default_rng(seed))
            problem = PanelProblem.of(spec, Table(table, spec.roles.subject))
            starting = starting_values(problem)
            starts = 1 if starting.multimodal else None  # stay with the fit's own maximum
            solution = solve(problem, starting, replace(plan, starts=starts))
        except (DataError, SpecificationError):  # as when nobody lives past a knot
            yield None
            continue
        residuals = _residuals(
            *_counts(Expectations(spec, problem.panel, solution.params), grouping)
        )
        yield float(np.sum(residuals**2)) if solution.converged else None


def _counts(model: Expectations, grouping: Grouping) -> Floats:
    """Return observed and expected counts, as (2, groups, from, to)."""
    size = len(model.spec.graph.states)
    counts = np.zeros((2, len(grouping.bins.labels), size, size))
    known = known_starts(model.panel)
    for exact in (False, True):
        rows = known[is_watched(model.panel.scheme[known + 1]) == exact]
        if rows.size:
            _add_counts(counts, model, grouping, rows, exact)
    return counts


def _add_counts(
    counts: Floats, model: Expectations, grouping: Grouping, rows: Ints, exact: bool
) -> None:
    """Count the intervals from some rows, which are all watched throughout or all not."""
    panel = model.panel
    codes = panel.codes
    graph = codes.graph
    state = panel.state[rows]
    code = panel.code[rows + 1]
    seen = codes.masks[code]
    timed = exact | np.isin(np.arange(len(graph.states)), codes.deaths)
    group = grouping.of(interval_values(panel, rows, grouping.by, grouping.kind))
    lags, at_risk_in = _steps_at_risk(panel, grouping, rows, group, int(timed.sum()))
    quantity = next_state(graph) if exact else probabilities(graph)
    reached = model.of(quantity, rows, panel.time[rows, None] + lags)

    events = expected_events(reached * timed[:, None])
    # A death without its date was at risk for only part of its interval.
    undated = is_visit(panel.scheme[rows + 1]) & codes.timed[code]
    whole = events[undated].sum(axis=(1, 2)) + _LEAST_HAZARD
    events[undated] *= (1 / whole - 1 / np.expm1(whole))[:, None, None]
    # Where a death would have gone unrecorded, there was no time at risk of seeing one.
    untraced = seen[:, list(codes.deaths)].any(axis=1)
    untraced &= ~panel.opens[rows + 1] & ~codes.absorbing[code]
    weight = np.where(untraced, 0, panel.weights[panel.subject[rows]])[:, None]
    np.add.at(counts[1], (at_risk_in, state[:, None]), events.swapaxes(1, 2) * weight[..., None])

    true = reached[:, :, -1]
    chances = record_chances(model.spec, panel, model.params, rows + 1, panel.time[rows + 1])
    recorded = np.where(panel.certain[rows + 1, None], true, np.einsum("nr,rsn->ns", true, chances))
    visit = is_visit(panel.scheme[rows + 1]) & ~undated
    at_visit = _normalised(np.where(visit[:, None] & ~timed, recorded + TINY * seen, 0))
    event = ~seen[np.arange(len(rows)), state] if exact else ~(seen @ ~timed)
    outcome = _normalised(seen * (at_visit + np.where(event[:, None], true + TINY, 0)))
    np.add.at(counts[0], (group, state), outcome * weight)
    np.add.at(counts[1], (group, state), at_visit * weight)


def _steps_at_risk(
    panel: Panel, grouping: Grouping, rows: Ints, group: Ints, k_timed: int
) -> tuple[Floats, Ints]:
    """Cut intervals into steps. Return the edges, as times since the row, and each step's group."""
    start = panel.time[rows, None]
    length = panel.time[rows + 1, None] - start
    # Competing events share the hazard differently as time passes, hence the quarters.
    lags = length * np.linspace(0, 1, 5 if k_timed > 1 else 2)
    if grouping.by == "interval":  # time at risk belongs to the lengths that it passes through
        lags = np.sort(np.hstack([lags, np.clip(grouping.bins.edges, 0, length)]))
        return lags, grouping.of(lags[:, 1:])
    if grouping.by == "time" and k_timed:  # and likewise to the times
        lags = np.sort(np.hstack([lags, np.clip(grouping.bins.edges - start, 0, length)]))
        return lags, grouping.of(start + (lags[:, :-1] + lags[:, 1:]) / 2)
    return lags, np.broadcast_to(group[:, None], lags[:, 1:].shape)


def _normalised(rows: Floats) -> Floats:
    total = rows.sum(axis=1, keepdims=True)
    return rows / np.where(total > 0, total, 1)
