"""The paper's check: Kaplan-Meier survival against the model's, by baseline state."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_msm._messages import require_level
from statsmodels_msm.checks.check import Check
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.plots.checks import draw_survival
from statsmodels_msm.prediction.engine import Integrator, point_values
from statsmodels_msm.prediction.predictor import read_times
from statsmodels_msm.prediction.quantities import survival
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.options import PANEL
from statsmodels_msm.specification.specification import Specification

_CURVES_DRAWN = 100


def check_survival(
    spec: Specification, panel: Panel, params: Floats, times: object, alpha: float
) -> Check:
    """Compare survival since baseline, for subjects grouped by their first state."""
    require_level(alpha)
    graph, first, last = spec.graph, panel.firsts, panel.lasts
    if graph.living.all():
        raise SpecificationError("This graph has no absorbing state. Use check_prevalence().")
    died = spec.codes.absorbing[panel.code[last]]
    undated = died & (panel.scheme[last] == PANEL)
    end = np.where(undated, (panel.time[last - 1] + panel.time[last]) / 2, panel.time[last])
    follow_up = end - panel.time[first]
    lags = (
        np.linspace(0, follow_up.max(), 41)
        if times is None
        else np.unique(read_times(times, "times"))
    )
    if lags[0] < 0:
        raise SpecificationError("`times` are counted from baseline, and cannot be negative.")
    at = panel.time[first, None] + np.append(0, lags)
    alive = point_values(Integrator(spec, survival(graph), take(panel.columns, first), at), params)[
        :, 0
    ]

    tables, individuals, steps = [], [], []
    for row, state in enumerate(np.flatnonzero(graph.living)):
        own = panel.state[first] == state
        if not own.any():
            continue
        label, curves = graph.states[state], alive[row, own][:, lags <= follow_up[own].max()]
        curve = _kaplan_meier(follow_up[own], died[own], panel.weights[own], alpha)
        steps.append(curve.assign(state=label))
        shown = lags[: curves.shape[1]]
        table = curve.iloc[np.searchsorted(curve["time"], shown, side="right") - 1]
        table = table.assign(
            time=shown, model=np.average(curves, axis=0, weights=panel.weights[own])
        )
        table["outside"] = (table["model"] < table["lower"]) | (table["model"] > table["upper"])
        table.insert(1, "at_risk", (follow_up[own, None] >= shown).sum(axis=0))
        table.insert(0, "state", label)
        tables.append(table)
        some = pd.DataFrame(curves[:: -(-len(curves) // _CURVES_DRAWN)].T).assign(time=shown)
        individuals.append(some.melt("time", None, "subject", "survival").assign(state=label))
    notes = ["Model curves keep each subject's baseline covariates. The band is pointwise."]
    if undated.any():
        notes.append(
            f"{undated.sum():,} interval-censored deaths are put at their intervals' midpoints."
        )
    draw = partial(draw_survival, pd.concat(steps), pd.concat(individuals), spec.design.time)
    return Check("Survival by baseline state", pd.concat(tables, ignore_index=True), draw, notes)


def _kaplan_meier(time: Floats, died: Bools, weights: Floats, alpha: float) -> pd.DataFrame:
    """Return the steps of the curve from time 0, with a log-log band."""
    from statsmodels.duration.survfunc import SurvfuncRight  # slow to import

    times, share, error = np.zeros(1), np.ones(1), np.full(1, np.nan)
    with np.errstate(all="ignore"):
        if died.any():
            curve = SurvfuncRight(
                time, died, freq_weights=None if (weights == 1).all() else weights
            )
            times, share = np.append(times, curve.surv_times), np.append(share, curve.surv_prob)
            error = np.append(error, curve.surv_prob_se)
        stretch = np.exp(special.ndtri(1 - alpha / 2) * error / (share * -np.log(share)))
        lower, upper = share**stretch, share ** (1 / stretch)
    # At 1 and at 0 Greenwood's error is no guide: use the exact binomial bound.
    lower[0] = (alpha / 2) ** (1 / len(time))
    if share[-1] == 0:
        lower[-1], upper[-1] = 0, upper[-2]
    return pd.DataFrame({"time": times, "kaplan_meier": share, "lower": lower, "upper": upper})
