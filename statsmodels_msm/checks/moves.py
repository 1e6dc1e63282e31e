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

from statsmodels_msm._messages import amount, require_count, warn
from statsmodels_msm.checks.check import Check, monte_carlo_pvalue, require_records
from statsmodels_msm.checks.design import deviations, squares_pvalue
from statsmodels_msm.checks.expectations import (
    TINY,
    Expectations,
    expected_events,
    normalised,
    share_at_risk,
)
from statsmodels_msm.checks.grouping import (
    Grouping,
    StayClock,
    grouped_starts,
    interval_values,
    read_grouping,
    steps_at_risk,
)
from statsmodels_msm.checks.silence import next_rows, require_no_clock
from statsmodels_msm.checks.stays import expectations
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.options import Plan, SmoothingPlan
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.solving import solve
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.problem import PanelProblem, observed_root
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.optimisation.scoring import Settings
from statsmodels_msm.plots.checks import draw_moves
from statsmodels_msm.prediction.quantities import next_state, probabilities
from statsmodels_msm.prediction.uncertainty import Seed, random_generator
from statsmodels_msm.simulation.emitter import Emitter
from statsmodels_msm.simulation.observing import simulate_table, warn_of_covariates
from statsmodels_msm.specification.limits import LIMITS
from statsmodels_msm.specification.schemes import is_visit, is_watched
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.starting.hidden import starting_values

_HALF_A_MOVE = 0.5  # added to each expected count, so that no rare cell rules the sum
_STEP = 0.05  # of a standard error, for a derivative that a change of mesh does not upset
_ROUGH_TOL = 1e-2  # of a standard error, in a refit: far below what a p-value could feel


Refitter = Callable[[Grouping, Sequence[int]], list[float | None]]


def check_moves(
    problem: PanelProblem, fit: FitOutput, refit: Refitter, by: Any, bins: Any, nrep: int, rng: Seed
) -> Check:
    """Tabulate moves by group, and refit simulated studies to judge the discrepancy.

    `refit` runs `simulated_statistics` for these data and this fit, perhaps on an executor.
    """
    generator = random_generator(rng)
    require_count(nrep, 0, "nrep", LIMITS["replicates"])
    spec = problem.spec
    panels = problem.panels
    remedy = "For the table without its p-value, pass nrep=0."
    whole = panels.whole("The simulation in check_moves()", remedy) if nrep else None
    require_records(panels, "check_moves")
    require_no_clock(spec, "check_moves()")
    watched = panels.total(lambda panel: np.sum(is_watched(panel.scheme[panel.starts + 1])))
    if watched or spec.graph.counts_events:
        refusal = SpecificationError(
            "Under misclassification an exactly timed or prompted row may or may not show a move, "
            "so moves cannot be counted. Use check_prevalence()."
        )
        spec.require_right_records(refusal)
    if by == spec.design.time and by != "interval":
        by = "time"
    name = {"interval": "interval length", "time": spec.design.time}.get(by, by)
    notes = list(_notes(panels))
    if spec.design.stay and by == spec.design.stay:
        by = StayClock(tuple(spec.design.stay_states))
        notes.append(f"Only the states whose hazards use {name} are counted.")
    grouping = read_grouping(panels, by, bins)
    observed, expected = panels.total(_counts, spec, fit.params, grouping)
    residuals = _pearson_residuals(observed, expected)
    axes = [grouping.labels, spec.graph.states, spec.graph.states]
    index = pd.MultiIndex.from_product(axes, names=["group", "from", "to"])
    columns = {"observed": observed, "expected": expected, "residual": residuals}
    table = pd.DataFrame({name: part.ravel() for name, part in columns.items()}, index)
    table = table[(observed + expected).ravel() > 0].reset_index()

    statistic = float(np.sum(residuals**2))
    pvalue = None
    if whole and fit.by_design:
        spread = _residual_deviations(problem, fit, grouping) / np.sqrt(expected + _HALF_A_MOVE)
        pvalue = squares_pvalue(statistic, spread, fit.t_df)
        notes.append(
            "The p-value is Rao and Scott's, from the survey's design, and needs no simulation. "
            "The residuals take the weights, of mean 1, as counts, and so may be too large."
        )
    elif whole:
        warn_of_covariates(whole, "The simulated subjects behind the p-value")
        seeds = generator.integers(2**63, size=nrep).tolist()
        usable = [value for value in refit(grouping, seeds) if value is not None]
        pvalue = monte_carlo_pvalue(statistic, usable) if usable else None
        notes.append(f"The p-value is from refits to {len(usable)} simulated studies.")
        notes += problem.sampling.independence_notes
        if failed := nrep - len(usable):
            warn(f"{failed} of {nrep} refits failed, and are left out.", ConvergenceWarning)
    draw = partial(draw_moves, name, spec.captions.moves)
    title = f"Observed and expected {spec.captions.moves}"
    return Check(title, table, draw, notes, statistic, pvalue)


def _notes(panels: Panels) -> Iterator[str]:
    timed, left, censored = panels.total(_irregular)
    if timed:
        yield (
            "An exactly timed death or move is expected by its hazard over the time at risk; "
            "the state at a visit is expected given that no such event came first."
        )
    if panels.spec.graph.prompting:
        yield "A prompted visit is such an event, and counts as a move to the state that it shows."
    yield from panels.spec.captions.move_notes
    if left:
        yield f"{amount(left)} intervals that start in a censored state are left out."
    if censored:
        yield "A censored state is shared among its candidates, by their fitted probabilities."


def _irregular(panel: Panel) -> tuple[int, float, int]:
    """Count intervals that end in no visit, those from a censored state, and censored rows."""
    timed = np.sum(~is_visit(panel.scheme[panel.starts + 1]))
    left = panel.starts[panel.state[panel.starts] < 0]
    return int(timed), panel.weights_at(left).sum(), int(np.sum(panel.state < 0))


def _pearson_residuals(observed: Floats, expected: Floats) -> Floats:
    return (observed - expected) / np.sqrt(expected + _HALF_A_MOVE)


def _residual_deviations(problem: PanelProblem, fit: FitOutput, grouping: Grouping) -> Floats:
    """Return the design's deviations of observed less expected counts, as the fit follows them."""
    panel = problem.panel
    spec = problem.spec
    coordinates = problem.parametrisation.coordinates
    objective, position = problem.objective_at_fit(fit)
    root = observed_root(objective, position, fit)
    scores = problem.subject_scores(objective.likelihood, coordinates.cells(position)).held[0]
    pulls = scores @ (coordinates.cells.matrix @ root) * panel.weights[:, None]
    shares = np.subtract(*_counts_by(np.arange(len(panel.ids)), panel, spec, fit.params, grouping))
    slopes = []
    for step in _STEP * (coordinates.jacobian @ root).T:
        residuals = np.subtract(*_counts(panel, spec, fit.params + step, grouping))
        slopes.append((residuals - shares.sum(axis=0)) / _STEP)
    return deviations(problem, shares + (np.tensordot(pulls, slopes, 1) if slopes else 0))


def simulated_statistics(
    real: PanelProblem, fit: FitOutput, grouping: Grouping, seeds: Sequence[int]
) -> Iterator[float | None]:
    """Yield the statistic of a study simulated from each seed and refitted, or None."""
    spec = real.spec
    lambdas = SmoothingPlan.fixed(fit.smoothing.lambdas)
    plan = Plan(lambdas, settings=Settings(tol=_ROUGH_TOL), start=fit.params, prior=fit.prior)
    emitter = Emitter(spec, real.panel.written_out(real.sampling.copies), fit.params)
    for seed in seeds:
        try:
            table = simulate_table(emitter, np.random.default_rng(seed))
            problem = PanelProblem.of(spec, Table(table, spec.roles.subject))
            starting = starting_values(problem)
            starts = 1 if starting.multimodal else None  # stay with the fit's own maximum
            solution = solve(problem, starting, replace(plan, starts=starts))
        except (DataError, SpecificationError):  # as when nobody lives past a knot
            yield None
            continue
        counts = _counts(problem.panel, spec, solution.params, grouping)
        yield float(np.sum(_pearson_residuals(*counts) ** 2)) if solution.converged else None


def _counts(panel: Panel, spec: Specification, params: Floats, grouping: Grouping) -> Floats:
    """Return observed and expected counts, as (2, groups, from, to)."""
    return _counts_by(np.zeros(len(panel.ids), dtype=int), panel, spec, params, grouping)[:, 0]


def _counts_by(
    owners: Ints, panel: Panel, spec: Specification, params: Floats, grouping: Grouping
) -> Floats:
    """Return the same with one more axis, second, on which each subject has their owner's place."""
    model = expectations(spec, panel, params)
    size = len(spec.graph.states)
    counts = np.zeros((2, owners.max() + 1, len(grouping.labels), size, size))
    known = grouped_starts(model.panel, grouping.by)
    for exact in (False, True):
        rows = known[is_watched(model.panel.scheme[known + 1]) == exact]
        owner = owners[model.panel.subject[rows]]
        if rows.size and spec.graph.counts_events and not exact:
            _add_counted_events(counts, model, grouping, rows, owner)
        elif rows.size:
            _add_counts(counts, model, grouping, rows, owner, exact)
    return counts


def _add_counted_events(
    counts: Floats, model: Expectations, grouping: Grouping, rows: Ints, owner: Ints
) -> None:
    """Count the intervals from some rows, which a dated move or a prompted visit would end."""
    panel = model.panel
    state = panel.state[rows]
    weight = panel.weights_at(rows)[:, None]
    group = grouping.of(interval_values(panel, rows, grouping.by, grouping.kind))
    lags, at_risk_in = steps_at_risk(panel, grouping, rows, group, k_timed=2)
    shown, at_visit, events = next_rows(model, rows, panel.time[rows, None] + lags)
    np.add.at(counts[0], (owner, group, state), shown * weight)
    np.add.at(counts[1], (owner, group, state), at_visit * weight)
    cells = owner[:, None], at_risk_in, state[:, None]
    np.add.at(counts[1], cells, events.swapaxes(1, 2) * weight[..., None])


def _add_counts(
    counts: Floats, model: Expectations, grouping: Grouping, rows: Ints, owner: Ints, exact: bool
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
    lags, at_risk_in = steps_at_risk(panel, grouping, rows, group, int(timed.sum()))
    quantity = next_state(graph) if exact else probabilities(graph)
    reached = model.of(quantity, rows, panel.time[rows, None] + lags)

    events = expected_events(reached * timed[:, None])
    # A death without its date was at risk for only part of its interval.
    undated = is_visit(panel.scheme[rows + 1]) & codes.timed[code]
    events[undated] *= share_at_risk(events[undated])
    # Where a death would have gone unrecorded, there was no time at risk of seeing one.
    untraced = seen[:, list(codes.deaths)].any(axis=1)
    untraced &= ~panel.opens[rows + 1] & ~codes.absorbing[code]
    weight = np.where(untraced, 0, panel.weights_at(rows))[:, None]
    cells = owner[:, None], at_risk_in, state[:, None]
    np.add.at(counts[1], cells, events.swapaxes(1, 2) * weight[..., None])

    true = reached[:, :, -1]
    emitter = Emitter(model.spec, panel, model.params)
    chances = emitter.record_chances(rows + 1, panel.time[rows + 1])
    recorded = np.where(panel.certain[rows + 1, None], true, np.einsum("nr,rsn->ns", true, chances))
    visit = is_visit(panel.scheme[rows + 1]) & ~undated
    at_visit = normalised(np.where(visit[:, None] & ~timed, recorded + TINY * seen, 0))
    event = ~seen[np.arange(len(rows)), state] if exact else ~(seen @ ~timed)
    outcome = normalised(seen * (at_visit + np.where(event[:, None], true + TINY, 0)))
    np.add.at(counts[0], (owner, group, state), outcome * weight)
    np.add.at(counts[1], (owner, group, state), at_visit * weight)
