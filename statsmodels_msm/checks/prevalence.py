"""Observed against expected prevalence over time.

Between visits the state is unknown, so the observed one is the last that was seen.
That lags the truth, and so the expected values are the same summary of studies
simulated from the fit, which lag alike.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_count, require_level
from statsmodels_msm.checks.check import Check, monte_carlo_pvalue, require_records
from statsmodels_msm.checks.design import deviations, require_one_weight_each, squares_pvalue
from statsmodels_msm.checks.expectations import ROUNDING
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.sampling import subject_groups
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints, last_of_run, weighted_quantiles
from statsmodels_msm.numerics.student import t_quantile
from statsmodels_msm.plots.checks import draw_prevalence
from statsmodels_msm.prediction.periods import read_times
from statsmodels_msm.prediction.uncertainty import Seed, random_generator
from statsmodels_msm.simulation.emitter import Emitter
from statsmodels_msm.simulation.observing import simulate_rows, warn_of_covariates
from statsmodels_msm.simulation.schedule import Visits, plan_visits
from statsmodels_msm.specification.labels import in_order, plain
from statsmodels_msm.specification.limits import LIMITS, require_within

_TIMES = 20  # by default, between these quantiles of the rows' times:
_ENDS = (0.02, 0.98)  # beyond them few are under follow-up


def check_prevalence(
    problem: PanelProblem, params: Floats, times: Any, by: Any, nrep: int, alpha: float, seed: Seed
) -> Check:
    """Tabulate the share in each state, among subjects under follow-up."""
    rng = random_generator(seed)
    spec = problem.spec
    panel = problem.panels.whole("check_prevalence()")
    require_one_weight_each(panel, "check_prevalence()")
    require_count(nrep, 2, "nrep", LIMITS["replicates"])
    require_level(alpha)
    require_records(problem.panels, "check_prevalence")
    warn_of_covariates(panel, "The simulated subjects behind the expected shares")
    if times is None:
        seen = ~panel.blank
        weights = panel.weights[panel.subject[seen]]
        ends = weighted_quantiles(panel.time[seen], weights, _ENDS)
        times = np.linspace(ends[0], ends[1], _TIMES)
    panel = panel.written_out(problem.sampling.copies)
    times = np.unique(read_times(times, "times"))
    group = np.zeros(len(panel.ids), dtype=int)
    labels = ["all"]
    if by is not None:
        group, found = subject_groups(panel, by, "`by`")
        labels = in_order(map(plain, found))
        group = np.array([labels.index(plain(label)) for label in found])[group]
    size = int(nrep) * len(times) * len(labels) * len(spec.graph.states)
    remedy = "Ask for fewer `times`, fewer groups in `by`, or a smaller `nrep`."
    require_within("simulated counts in one check", size, remedy)
    plan = plan_visits(spec, panel, rng)
    tally = partial(_tally, panel, times, plan.time[last_of_run(plan.subject)])
    observed = tally(group, Visits.of(panel))
    simulated = np.empty((nrep, *observed.shape))
    each = np.arange(len(group))
    residuals = tally(each, Visits.of(panel)) if spec.roles.survey else None
    for study in simulated:
        rows = simulate_rows(Emitter(spec, panel, params), rng, plan)[0]
        study[:] = tally(group, rows)
        if residuals is not None:
            residuals -= tally(each, rows) / nrep

    every = np.concatenate([observed[None], simulated])
    variance = every.var(axis=0) + (panel.weights.mean() / 2) ** 2  # so that no rare cell rules
    statistics = np.sum((every - every.mean(axis=0)) ** 2 / variance, axis=(1, 2, 3))
    total = observed.sum(axis=2, keepdims=True)
    lower, upper = np.quantile(simulated, [alpha / 2, 1 - alpha / 2], axis=0)
    expected = simulated.mean(axis=0)
    pvalue = monte_carlo_pvalue(statistics[0], statistics[1:])
    if residuals is not None:  # the simulated subjects are independent, and the real ones are not
        df = problem.sampling.summary.t_df
        members = (group[:, None, None] == at for at in range(len(labels)))
        spread = np.stack([deviations(problem, residuals * own) for own in members], axis=1)
        reach = t_quantile(1 - alpha / 2, df) * np.linalg.norm(spread, axis=0)
        lower = np.minimum(lower, expected - reach).clip(0)
        upper = np.maximum(upper, np.minimum(expected + reach, total))
        pvalue = squares_pvalue(statistics[0], spread / np.sqrt(variance), df)
    counts = {"observed": observed, "expected": expected, "lower": lower, "upper": upper}
    axes = [labels, times, spec.graph.states]
    index = pd.MultiIndex.from_product(axes, names=["group", "time", "state"])
    table = pd.DataFrame({"subjects": np.broadcast_to(total, observed.shape).ravel()}, index)
    for name, count in counts.items():
        table[name] = count.ravel() / table["subjects"]
    table["outside"] = (np.maximum(lower - observed, observed - upper) > ROUNDING * total).ravel()
    notes = [
        "A subject counts from entry, in their last known state, to the end of their planned "
        f"follow-up. Expected shares and their band come from {nrep} simulated studies. The "
        "p-value ignores that the model was fitted to these data, and so errs on the large side."
    ]
    if residuals is not None:
        notes.append("The band is widened for the survey's design, and the p-value allows for it.")
    notes += spec.captions.share_notes
    title = f"Observed and expected prevalence{spec.captions.shares}"
    table = table[table["subjects"] > ROUNDING].reset_index()
    draw = partial(draw_prevalence, spec.design.time, by, spec.captions.seen)
    return Check(title, table, draw, notes, float(statistics[0]), pvalue)


def _tally(panel: Panel, times: Floats, ends: Floats, group: Ints, rows: Visits) -> Floats:
    """Return weighted counts as (groups, times, states)."""
    rows = rows[panel.codes.known[rows.code]]
    state = panel.codes.masks.argmax(axis=1)[rows.code]
    begin = np.searchsorted(times, rows.time)
    leaves = np.searchsorted(times, ends[rows.subject], side="right")
    stop = np.where(last_of_run(rows.subject), leaves, np.roll(begin, -1))
    changes = np.zeros((group.max() + 1, len(times) + 1, len(panel.codes.graph.states)))
    np.add.at(changes, (group[rows.subject], begin, state), panel.weights[rows.subject])
    np.subtract.at(changes, (group[rows.subject], stop, state), panel.weights[rows.subject])
    return np.maximum(changes.cumsum(axis=1)[:, :-1], 0)
