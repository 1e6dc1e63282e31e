"""The paper's check: Kaplan-Meier survival against the model's, by baseline state.

Kaplan-Meier follows the hazard of those still at risk, who need not be like those who began.
So once anyone is censored, the model's curve follows the hazard of those at risk too.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm._messages import amount, require_level
from statsmodels_msm.checks.check import Check
from statsmodels_msm.checks.design import DESIGN_BAND, effects_by_step, require_one_weight_each
from statsmodels_msm.checks.expectations import ROUNDING, TINY, Expectations
from statsmodels_msm.checks.silence import require_no_clock, until_event
from statsmodels_msm.checks.stays import expectations
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import covariates_of
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics import arrays
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, as_counts, weighted_quantiles
from statsmodels_msm.numerics.student import t_quantile
from statsmodels_msm.plots.checks import draw_survival
from statsmodels_msm.prediction.options import Numbers
from statsmodels_msm.prediction.periods import read_times
from statsmodels_msm.prediction.quantities import probabilities, survival
from statsmodels_msm.simulation.observing import warn_of_covariates
from statsmodels_msm.specification.schemes import is_visit, is_watched

_CURVES_DRAWN = 100  # of single subjects: more would hide the estimate
_STEPS = 40  # of the default times; the hazard of those at risk is averaged over twice as many
_SURE_DEATH = 50  # a hazard that nobody survives. More would swamp the sums of later ones
_TRACE = 1e-9  # of chance, for a state that the past rules out and the row does not
_EVENLY = 1e-12  # likewise, for a death in an interval where the model expects none


class Exposure(NamedTuple):
    """Pieces of follow-up, in time since baseline."""

    subject: Ints
    start: Floats
    end: Floats
    weight: Floats  # at risk throughout
    died: Bools  # at the end
    hazard: Floats  # of death under the model, integrated over the piece

    def where(self, chosen: Bools) -> "Exposure":
        """Return some of the pieces."""
        return Exposure._make(part[chosen] for part in self)


def _follow_up(panel: Panel) -> tuple[Ints, Ints]:
    """Return the first and last row of each interval over which survival is known.

    A code that may stand for death says nothing, unless the subject is later known to have lived.
    """
    codes = panel.codes
    maybe_dead = (codes.masks @ ~codes.graph.living)[panel.code]
    died = codes.absorbing[panel.code]
    lived = ~maybe_dead | (died & ~is_visit(panel.scheme))
    traced = arrays.after_marked(lived[::-1], ~panel.opens[::-1])[::-1]
    rows = np.flatnonzero((lived | died | traced) & ~panel.blank)
    run = np.cumsum(~np.roll(panel.opens, 1))[rows]
    opening = np.flatnonzero(~arrays.last_of_run(run))
    return rows[opening], rows[opening + 1]


def _exposure(expected: Expectations, grid: Floats) -> Exposure:
    """Cut follow-up at the grid's times since baseline, and find the hazard of each piece."""
    panel = expected.panel
    graph = expected.spec.graph
    first, last = _follow_up(panel)
    baseline = panel.time[panel.firsts][panel.subject[first]]
    low = panel.time[first] - baseline
    high = panel.time[last] - baseline
    after = np.searchsorted(grid, low, side="right")
    owner, rank = arrays.expand(np.maximum(np.searchsorted(grid, high) - after, 0) + 1)
    closes = arrays.last_of_run(owner)
    end = np.where(closes, high[owner], np.append(grid, np.inf)[after[owner] + rank])
    start = np.where(rank == 0, low[owner], np.roll(end, 1))
    shares = _living_shares(expected, first, last)[owner]
    rows = first[owner]
    scheme = panel.scheme[last][owner]

    hazard = np.zeros(len(owner))
    if (own := is_watched(scheme)).any():  # the state is known throughout
        times = np.column_stack([start, end]) + baseline[owner, None]
        exits = expected.exits(rows[own], times[own], shares[own])
        hazard[own] = exits[:, ~graph.living, 0].sum(axis=1)
    if (own := ~is_watched(scheme)).any() and graph.counts_events:
        times = np.column_stack([panel.time[rows], start + baseline[owner], end + baseline[owner]])
        times = np.maximum.accumulate(times, axis=1)
        moves = until_event(expected, ~graph.living, rows[own], times[own], shares[own]).moves
        hazard[own] = moves[:, ~graph.living, -1].sum(axis=1)
    elif own.any():
        since = panel.time[rows]
        times = np.column_stack([since, np.maximum(end + baseline[owner], since)])
        alive = expected.of(survival(graph), rows[own], times[own], shares[own])
        total = -np.log(alive[:, 0, 0] + TINY)
        hazard[own] = np.maximum(total - np.where(rank[own] == 0, 0, np.roll(total, 1)), 0)

    died = panel.codes.absorbing[panel.code[last]][owner]
    subject = panel.subject[rows]
    pieces = Exposure(subject, start, end, panel.weights[subject], died & closes, hazard)
    return _spread_deaths(pieces, owner, died & is_visit(scheme))


def _living_shares(expected: Expectations, first: Ints, last: Ints) -> Floats:
    """Return the chance of each state at each interval's start, given the past and survival."""
    panel = expected.panel
    graph = expected.spec.graph
    shares = expected.filtered[first] * graph.expanded.living
    # Where the filter does not tell, go on from the interval before.
    for here in arrays.by_rank(arrays.rank_in_run(~np.isnan(shares[:, 0])))[1:]:
        rows = first[here - 1]
        before = shares[here - 1]
        times = np.column_stack([panel.time[rows], panel.time[last[here - 1]]])
        reached = expected.of(probabilities(graph), rows, times, before)[..., 0]
        stayed = is_watched(panel.scheme[first[here]])[:, None]
        allowed = panel.codes.masks[panel.code[first[here]]] & graph.living
        shares[here] = allowed * (np.where(stayed, before + _TRACE * reached, reached) + TINY)
        shares[here] /= shares[here].sum(axis=1, keepdims=True)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _spread_deaths(pieces: Exposure, owner: Ints, undated: Bools) -> Exposure:
    """Share each undated death among the pieces of its interval, as the model would."""
    if not undated.any():
        return pieces
    subject, start, end, weight, _, hazard = pieces.where(undated)
    interval = np.cumsum(arrays.first_of_run(owner[undated])) - 1

    def before(values: Floats) -> Floats:
        total = np.cumsum(values) - values
        return total - total[arrays.first_of_run(interval)][interval]

    chance = np.exp(-before(np.minimum(hazard, _SURE_DEATH))) * -np.expm1(-hazard)
    chance += _EVENLY * (end - start) / end
    chance /= np.bincount(interval, chance)[interval]
    later = np.maximum(1 - before(chance) - chance, 0) * ~arrays.last_of_run(interval)
    dying = Exposure(subject, start, (start + end) / 2, weight * chance, chance > 0, hazard / 2)
    living = Exposure(subject, start, end, weight * later, chance < 0, hazard)
    parts = zip(pieces.where(~undated), dying, living, strict=True)
    return Exposure._make(map(np.concatenate, parts))


def check_survival(
    problem: PanelProblem, params: Floats, times: Numbers | None, alpha: float
) -> Check:
    """Compare survival since baseline, for subjects grouped by their first state."""
    require_level(alpha)
    spec = problem.spec
    panel = problem.panels.whole("check_survival()")
    require_one_weight_each(panel, "check_survival()")
    graph = spec.graph
    last = _follow_up(panel)[1]
    if graph.living.all():
        raise SpecificationError("This graph has no absorbing state. Use check_prevalence().")
    if spec.codes.hidden_absorbing:
        raise SpecificationError(
            f"Entry to state {graph.states[spec.codes.hidden_absorbing[0]]} is hidden or may be "
            "misrecorded, so there is no Kaplan-Meier curve of it. Use check_prevalence() or "
            "check_moves()."
        )
    require_no_clock(spec, "check_survival()")
    if not last.size:
        raise DataError("Nobody is known to be alive or dead after their first row.")
    weights = panel.weights[panel.subject[last]]
    elapsed = panel.time[last] - panel.time[panel.firsts][panel.subject[last]]
    even = np.linspace(0, elapsed.max(), _STEPS + 1)
    lags = even if times is None else np.unique(read_times(times, "times"))
    if lags[0] < 0:
        raise SpecificationError("`times` are counted from baseline, and cannot be negative.")
    busy = weighted_quantiles(elapsed, weights, np.arange(1, _STEPS) / _STEPS)
    grid = np.unique([*even, *busy, *lags[lags < elapsed.max()]])
    warn_of_covariates(panel, "The subjects behind the model's curves")
    expected = expectations(spec, panel, params)
    pieces = _exposure(expected, grid)

    tables = []
    individuals = []
    steps = []
    first = np.where(panel.state < 0, panel.code, panel.state)[panel.firsts]
    for state in np.unique(first[pieces.subject]):
        own = pieces.where(first[pieces.subject] == state)
        label = spec.codes.labels[state]
        shown = lags[lags <= own.end.max()]
        curve = _kaplan_meier(problem, own, alpha, np.union1d(even, shown))
        steps.append(curve.assign(state=label))
        model = _model_curve(expected, own, grid)
        table = curve.iloc[np.searchsorted(curve["time"], shown, side="right") - 1]
        table = table.assign(time=shown, model=np.interp(shown, grid, model))
        table["outside"] = (table["model"] < table["lower"]) | (table["model"] > table["upper"])
        table.insert(1, "at_risk", as_counts(_at_risk(own, shown)))
        table.insert(0, "state", label)
        tables.append(table)
        if shown.size:
            subjects = np.unique(own.subject)
            # Not by a stride, which would show one arm of a trial whose ids alternate
            drawn = np.sort(np.random.default_rng(0).permutation(subjects)[:_CURVES_DRAWN])
            some = pd.DataFrame(_curves(expected, drawn, shown).T)
            some = some.assign(time=shown).melt("time", None, "subject", "survival")
            individuals.append(some.assign(state=label))
    if not individuals:
        raise SpecificationError(
            f"`times` are counted from baseline, and nobody is followed beyond {elapsed.max():g}."
        )

    notes = [
        "Once anyone is censored, the model's curve follows the hazard of those still at risk, "
        "given what was last seen of them. The band is pointwise."
    ]
    if spec.roles.survey:
        notes.append(DESIGN_BAND)
    undated = spec.codes.absorbing[panel.code[last]] & is_visit(panel.scheme[last])
    if undated.any():
        count = weights[undated].sum()
        notes.append(
            f"{amount(count)} interval-censored deaths are spread over their intervals "
            "as the model expects, so the curves can differ only from visit to visit."
        )
    table = pd.concat(tables, ignore_index=True)
    notes += spec.captions.first_notes
    stepped = pd.concat(steps).loc[lambda rows: rows["state"].isin(table["state"])]
    heading = spec.captions.first.capitalize()
    draw = partial(draw_survival, [stepped, pd.concat(individuals)], spec.design.time, heading)
    return Check(f"Survival by {spec.captions.first}", table, draw, notes)


def _curves(expected: Expectations, subjects: Ints, lags: Floats) -> Floats:
    """Return (subjects, lags): survival as it was expected at baseline."""
    first = expected.panel.firsts[subjects]
    times = expected.panel.time[first, None] + np.append(0, lags)
    return expected.of(survival(expected.spec.graph), first, times)[:, 0]


def _model_curve(expected: Expectations, own: Exposure, grid: Floats) -> Floats:
    """Return the mean of the subjects' curves until one is lost, and then follow those at risk."""
    model = _following_those_at_risk(own, grid)
    early = grid[grid <= _first_loss(expected.panel, own)]
    if early[-1] <= 0 or expected.spec.design.stay:  # under a clock, each subject's curve is dear
        return model
    subjects = np.unique(own.subject)
    weights = expected.panel.weights[subjects]
    mean = np.average(_curves(expected, subjects, early), axis=0, weights=weights)
    return np.append(mean, model[len(early) :] * mean[-1] / model[len(early) - 1])


def _first_loss(panel: Panel, own: Exposure) -> float:
    """Return when somebody is first censored, or first has other covariates than at baseline."""
    dead = np.bincount(own.subject, own.died, len(panel.ids)) > 0
    ends = np.zeros(len(panel.ids))
    np.maximum.at(ends, own.subject, own.end)
    first = panel.firsts[panel.subject]
    changed = ~panel.opens & (np.arange(len(first)) < panel.lasts[panel.subject])
    for values in covariates_of(panel):
        changed |= values != values[first]
    changed &= ends[panel.subject] > 0
    losses = [*ends[(ends > 0) & ~dead], *(panel.time - panel.time[first])[changed]]
    return float(min(losses, default=own.end.max()))


def _following_those_at_risk(own: Exposure, grid: Floats) -> Floats:
    """Return survival at the grid's times, under the mean hazard of those at risk."""
    step = np.searchsorted(grid, own.start, side="right") - 1
    expected = np.bincount(step, own.weight * own.hazard, len(grid))[:-1]
    time = np.bincount(step, own.weight * (own.end - own.start), len(grid))[:-1]
    # A group's last step may end early.
    width = np.diff(np.minimum(grid, own.end.max()))
    return np.exp(-np.append(0, np.cumsum(expected * width / np.where(time > 0, time, 1))))


def _at_risk(own: Exposure, times: Floats) -> Floats:
    """Return the weight at risk just before each time, and at 0 just after."""

    def from_on(edges: Floats) -> Floats:
        order = np.argsort(edges)
        later = np.append(np.cumsum(own.weight[order][::-1])[::-1], 0)
        return np.asarray(later[np.searchsorted(edges[order], np.maximum(times, TINY))])

    return from_on(own.end) - from_on(own.start)


def _kaplan_meier(problem: PanelProblem, own: Exposure, alpha: float, lags: Floats) -> pd.DataFrame:
    """Return the steps of the curve from time 0, with a band on the log-log scale.

    It is Greenwood's, or a survey's. That is exact at the `lags`, and interpolated between.
    """
    design_effect = problem.sampling.design_effect
    critical = t_quantile(1 - alpha / 2, problem.sampling.summary.t_df)
    times, which = np.unique(np.append(0, own.end[own.died]), return_inverse=True)
    deaths = np.bincount(which[1:], own.weight[own.died], len(times))
    at_risk = np.maximum(_at_risk(own, times), deaths)
    left = np.where(at_risk - deaths > ROUNDING * at_risk, at_risk - deaths, 0)
    with np.errstate(all="ignore"):
        share = np.cumprod(left / at_risk)
        greenwood = np.cumsum(deaths / (at_risk * left))
        effects: Floats | float = design_effect
        if problem.spec.roles.survey:
            steps = np.unique(np.searchsorted(times, lags, side="right") - 1)
            shares = _shares(own, len(problem.panel.ids), times, left, greenwood, steps)
            effects = effects_by_step(problem, shares[..., None], steps, greenwood[:, None])[:, 0]
        stretch = np.exp(critical * np.sqrt(effects * greenwood) / -np.log(share))
        lower = share**stretch
        upper = share ** (1 / stretch)
    # At 1 and at 0 Greenwood's error is no guide: use the exact binomial bound.
    lower[share == 1] = (alpha / 2) ** (design_effect / at_risk[0])
    upper[share == 1] = 1
    lower[share == 0] = 0
    upper[share == 0] = upper[share > 0][-1]
    return pd.DataFrame({"time": times, "kaplan_meier": share, "lower": lower, "upper": upper})


def _shares(
    own: Exposure, subjects: int, times: Floats, left: Floats, greenwood: Floats, steps: Ints
) -> Floats:
    """Return each subject's influence on log survival, as (subjects, steps)."""
    first, last = np.searchsorted(times, [own.start, own.end], side="right") - 1
    found = []
    for step in steps:
        at_risk = greenwood[np.minimum(last, step)] - greenwood[np.minimum(first, step)]
        dying = np.where(own.died & (last <= step), 1 / left[last], 0)
        found.append(np.bincount(own.subject, own.weight * (at_risk - dying), subjects))
    return np.nan_to_num(np.column_stack(found), posinf=0, neginf=0)  # once nobody is left
