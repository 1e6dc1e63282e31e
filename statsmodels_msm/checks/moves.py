"""Observed against expected moves, with a parametric-bootstrap p-value.

An exactly timed event ends its own interval, so the probability of it "by the end of
the interval" means nothing. Its expected count is instead its hazard, given the last
visit, integrated over the time at risk. States at visits are expected given no such
event. Both differences then have mean zero, and no visit needs imputing.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_msm._messages import amount, require_count, require_short, shown, warn
from statsmodels_msm.checks.check import (
    Check,
    clustering_notes,
    monte_carlo_pvalue,
    require_recorded_states,
)
from statsmodels_msm.checks.grouping import Bins, make_bins
from statsmodels_msm.data.columns import read_as, read_covariate
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.multistart import Starts
from statsmodels_msm.fitting.options import SmoothingPlan
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.solving import Plan, solve
from statsmodels_msm.likelihood.decoding import filtered_states
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.optimisation.batches import run_batches
from statsmodels_msm.optimisation.scoring import Settings
from statsmodels_msm.plots.checks import draw_moves
from statsmodels_msm.prediction.engine import Integrator, point_values
from statsmodels_msm.prediction.quantities import next_state, probabilities
from statsmodels_msm.simulation.emissions import record_chances
from statsmodels_msm.simulation.observing import simulate_table, warn_of_covariates
from statsmodels_msm.specification.column_types import ColumnType, take
from statsmodels_msm.specification.limits import LIMITS
from statsmodels_msm.specification.options import EXACT, PANEL
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.usage import Use
from statsmodels_msm.starting.hidden import starting_values

_TINY = 1e-300


@dataclass(frozen=True)
class Grouping:
    """What intervals are grouped by, and into which groups."""

    by: Any
    kind: ColumnType
    bins: Bins


def _values(spec: Specification, panel: Panel, by: Any, kind: ColumnType, rows: Ints) -> Floats:
    if by == "interval":
        return panel.time[rows + 1] - panel.time[rows]
    if by in ("time", spec.design.time):
        return panel.time[rows + (panel.scheme[rows + 1] != PANEL)]
    values = read_as(panel.table, by, kind)[panel.row[rows]]
    if not np.isfinite(values).all():
        rule = f"To group by {shown(by)}, it must not be missing where an interval starts."
        raise panel.table.broken(rule, panel.row[rows[~np.isfinite(values)]], "Fill it in.")
    return values


def _bins(
    spec: Specification, panel: Panel, by: Any, kind: ColumnType, rows: Ints, bins: Any
) -> Bins:
    """Make groups that hold about as many observations each. A mere end of follow-up is none."""
    values, weights = _values(spec, panel, by, kind, rows), panel.weights[panel.subject[rows]]
    state, scheme = panel.state[rows], panel.scheme[rows + 1]
    if by not in ("time", spec.design.time) or np.ndim(bins) or (scheme == PANEL).all():
        return make_bins(values, weights, kind, bins)
    open_ = np.delete(spec.graph.reachable, spec.codes.deaths, axis=1).sum(axis=1)[state] > 1
    telling = np.where(scheme == PANEL, open_, panel.state[rows + 1] != state)
    found = make_bins(values, weights, kind, bins)
    for chosen in (telling, telling & (scheme != PANEL)):
        if chosen.any():
            found = make_bins(values[chosen], weights[chosen], kind, bins, ranges=True)
        # Many visits may share one start, which would leave the events in one group.
        if len(found.labels) == bins and found.edges.min(initial=np.inf) > values.min():
            break
    return found


def check_moves(
    problem: PanelProblem,
    fit: FitOutput,
    refit: Callable[[Grouping, Sequence[int]], Iterator[float | None]],
    by: Any,
    bins: Any,
    nrep: int,
    rng: np.random.Generator,
    executor: Executor | None,
    report: Callable[[str], None] | None,
) -> Check:
    """Tabulate moves by group, and refit simulated studies to judge the discrepancy.

    `refit` is `simulated_statistics` for these data and this fit, in a form that can be pickled.
    """
    require_short(bins, "bins")
    require_count(nrep, 0, "nrep", LIMITS["replicates"])
    spec, panel, kind = problem.spec, problem.panel, ColumnType()
    require_recorded_states(panel, "check_moves")
    if spec.codes.errors and (panel.scheme[panel.starts + 1] == EXACT).any():
        raise SpecificationError(
            "Under misclassification an exactly timed row may or may not be a move, so moves "
            "cannot "
            "be counted. Use check_prevalence()."
        )
    if by not in ("interval", "time", spec.design.time):
        panel.table.column(by, '`by` (or give "time" or "interval")')
        kind = read_covariate(Table(panel.table.frame, spec.roles.subject), by, Use(alone=True))[1]
    known = panel.starts[panel.state[panel.starts] >= 0]
    grouping = Grouping(by, kind, _bins(spec, panel, by, kind, known, bins))
    observed, expected = _counts(spec, panel, fit.params, grouping)
    axes = [grouping.bins.labels, spec.graph.states, spec.graph.states]
    index = pd.MultiIndex.from_product(axes, names=["group", "from", "to"])
    columns = {
        "observed": observed,
        "expected": expected,
        "residual": _residuals(observed, expected),
    }
    table = pd.DataFrame({name: part.ravel() for name, part in columns.items()}, index)
    table = table[(observed + expected).ravel() > 0].reset_index()

    notes = list(_notes(panel))
    statistic, pvalue = float(np.sum(columns["residual"] ** 2)), None
    if nrep:
        warn_of_covariates(panel, "The simulated subjects behind the p-value")
        seeds = rng.integers(2**63, size=nrep).tolist()
        found = run_batches(refit, grouping, seeds, executor, report)
        usable = [value for value in found if value is not None]
        pvalue = monte_carlo_pvalue(statistic, usable) if usable else None
        notes.append(f"The p-value is from refits to {len(usable)} simulated studies.")
        notes += clustering_notes(problem.sampling)
        if len(usable) < nrep:
            warn(
                f"{nrep - len(usable)} of {nrep} refits failed, and are left out.",
                ConvergenceWarning,
            )
    name = {"interval": "interval length", "time": spec.design.time}.get(by, by)
    counted = "moves between recorded states" if spec.hides_states else "moves"
    draw = partial(draw_moves, name, counted)
    return Check(f"Observed and expected {counted}", table, draw, notes, statistic, pvalue)


def _notes(panel: Panel) -> Iterator[str]:
    if (panel.scheme[panel.starts + 1] != PANEL).any():
        yield (
            "An exactly timed death or move is expected by its hazard over the time at risk; "
            "the state at a visit is expected given that no such event came first."
        )
    if panel.codes.errors:
        yield "Moves are between recorded states, and are expected given all earlier records."
    censored = panel.starts[panel.state[panel.starts] < 0]
    if left := panel.weights[panel.subject[censored]].sum():
        yield f"{amount(left)} intervals that start in a censored state are left out."
    if (panel.state < 0).any():
        yield "A censored state is shared among its candidates, by their fitted probabilities."


def _residuals(observed: Floats, expected: Floats) -> Floats:
    """Pearson's, with half a move added so that no rare cell rules the sum."""
    return (observed - expected) / np.sqrt(expected + 0.5)


def simulated_statistics(
    real: PanelProblem, fit: FitOutput, grouping: Grouping, seeds: Sequence[int]
) -> Iterator[float | None]:
    """Yield the statistic of a study simulated from each seed and refitted, or None."""
    spec = real.spec
    plan = Plan(
        SmoothingPlan.fixed(fit.smoothing.lambdas),
        settings=Settings(tol=1e-2),
        start=fit.params,
        prior=fit.prior,
        starts=Starts(1 if spec.hidden else None),
    )
    panel = real.panel.written_out(real.sampling.copies)
    for seed in seeds:
        try:
            table = simulate_table(spec, panel, fit.params, np.random.default_rng(seed))
            problem = PanelProblem.of(spec, Table(table, spec.roles.subject))
            solution = solve(problem, starting_values(problem), plan)
        except (DataError, SpecificationError):  # as when nobody lives past a knot
            yield None
            continue
        residuals = _residuals(*_counts(spec, problem.panel, solution.params, grouping))
        yield float(np.sum(residuals**2)) if solution.converged else None


def _counts(spec: Specification, panel: Panel, params: Floats, grouping: Grouping) -> Floats:
    """Return observed and expected counts, as (2, groups, from, to)."""
    size = len(spec.graph.states)
    counts = np.zeros((2, len(grouping.bins.labels), size, size))
    known = panel.starts[panel.state[panel.starts] >= 0]
    shares = filtered_states(spec, panel, params)
    for exact in (False, True):
        rows = known[(panel.scheme[known + 1] == EXACT) == exact]
        if rows.size:
            _add_counts(counts, spec, panel, params, grouping, rows, shares[rows], exact)
    return counts


def _add_counts(
    counts: Floats,
    spec: Specification,
    panel: Panel,
    params: Floats,
    grouping: Grouping,
    rows: Ints,
    shares: Floats,
    exact: bool,
) -> None:
    graph, state, scheme = spec.graph, panel.state[rows], panel.scheme[rows + 1]
    timed = exact | np.isin(np.arange(len(graph.states)), spec.codes.deaths)
    length = panel.time[rows + 1] - panel.time[rows]
    # Competing events share the hazard differently as time passes, hence the quarters.
    lags = length[:, None] * np.linspace(0, 1, 5 if timed.sum() > 1 else 2)
    group = grouping.bins.of(_values(spec, panel, grouping.by, grouping.kind, rows))
    if grouping.by == "interval":  # time at risk belongs to the lengths that it passes through
        lags = np.sort(np.hstack([lags, np.clip(grouping.bins.edges, 0, length[:, None])]))
        at_risk_in = grouping.bins.of(lags[:, 1:])
    elif grouping.by in ("time", spec.design.time) and timed.any():  # and likewise to the times
        start = panel.time[rows, None]
        lags = np.sort(np.hstack([lags, np.clip(grouping.bins.edges - start, 0, length[:, None])]))
        at_risk_in = grouping.bins.of(start + (lags[:, :-1] + lags[:, 1:]) / 2)
    else:
        at_risk_in = np.broadcast_to(group[:, None], lags[:, 1:].shape)
    quantity = next_state(graph) if exact else probabilities(graph)
    integrator = Integrator(
        spec, quantity, take(panel.columns, rows), panel.time[rows, None] + lags
    )
    reached = np.einsum("nr,rsnl->nsl", shares[:, quantity.rows], point_values(integrator, params))

    events = np.maximum(np.diff(reached * timed[:, None], axis=2, prepend=0), 0)
    free = np.maximum(1 - events.sum(axis=1).cumsum(axis=1), 1e-15)
    hazard = -np.diff(np.log(free), axis=1, prepend=0)
    expected = events * (hazard / (events.sum(axis=1) + _TINY))[:, None]
    # A death without its date was at risk for only part of its interval.
    undated = (scheme == PANEL) & spec.codes.timed[panel.code[rows + 1]]
    whole = hazard[undated].sum(axis=1) + 1e-6
    expected[undated] *= (1 / whole - 1 / np.expm1(whole))[:, None, None]
    # Where a death would have gone unrecorded, there was no time at risk of seeing one.
    untraced = spec.codes.masks[panel.code[rows + 1]][:, list(spec.codes.deaths)].any(axis=1)
    untraced &= ~panel.opens[rows + 1] & ~spec.codes.absorbing[panel.code[rows + 1]]
    weight = panel.weights[panel.subject[rows]] * ~untraced
    np.add.at(
        counts[1],
        (at_risk_in, state[:, None]),
        (expected * weight[:, None, None]).transpose(0, 2, 1),
    )

    seen = spec.codes.masks[panel.code[rows + 1]]
    visit = ((scheme == PANEL) & ~undated)[:, None]
    event = ~seen[np.arange(len(rows)), state] if exact else ~(seen @ ~timed)
    recorded = reached[:, :, -1]
    if spec.codes.errors:
        chances = record_chances(spec, panel, params, rows + 1, panel.time[rows + 1])
        recorded = np.where(
            panel.certain[rows + 1, None], recorded, np.einsum("nr,rsn->ns", recorded, chances)
        )
    at_visit = _normalised((recorded + _TINY * seen) * ~timed * visit)
    outcome = _normalised(seen * (at_visit + (reached[:, :, -1] + _TINY) * event[:, None]))
    np.add.at(counts[0], (group, state), outcome * weight[:, None])
    np.add.at(counts[1], (group, state), at_visit * weight[:, None])


def _normalised(rows: Floats) -> Floats:
    total = rows.sum(axis=1, keepdims=True)
    return rows / np.where(total > 0, total, 1)
