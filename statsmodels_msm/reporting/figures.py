"""The tables behind the figures of smooths, of the search for lambdas, and of histories."""

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_count, require_short, unknown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.wald import critical_value
from statsmodels_msm.likelihood.decoding import decode_panel
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.plots.canvas import denser_at
from statsmodels_msm.prediction.subjects import warn_of_cut_search
from statsmodels_msm.specification.formulas import penalised_arguments
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.penalised import Basis
from statsmodels_msm.specification.predictors import Kind
from statsmodels_msm.specification.specification import Specification

_MOST_DECODED = 16  # subjects: more panels could not be read
_ALONG_CURVE = 200  # points
_ALONG_MARGIN = 80  # of a surface
_TOO_FAR = 0.08  # of the ranges, from any data, for a surface to be drawn
_SCALES = {Kind.VISIT: "log rate of visits", Kind.EMISSION: "linear predictor"}


def smooth_table(
    spec: Specification, fit: FitOutput, j: int, alpha: float, moves: tuple[Floats, ...] = ()
) -> pd.DataFrame:
    """Evaluate a curve, a surface or the levels, in the form that plots/hazards.py describes."""
    term = spec.smooth_terms[j]
    basis = spec.smooth_bases[j]
    params = list(term.params)
    if basis.kind == "curve":
        x = denser_at(np.linspace(*basis.ranges[0], _ALONG_CURVE), moves)
        table = _evaluated(basis, fit, params, x=x)
    elif basis.kind == "surface":
        x, z = np.meshgrid(*(np.linspace(*ends, _ALONG_MARGIN) for ends in basis.ranges))
        table = _evaluated(basis, fit, params, x=x.ravel(), z=z.ravel())
        table["estimate"] = table["estimate"].where(_near_data(fit.smoothing.supports[j]))
    else:
        table = pd.DataFrame({"x": pd.Series(basis.levels, dtype=object)})
        table = table.assign(estimate=fit.params[params], error=fit.errors[params])
    reach = critical_value(alpha, fit.t_df) * table.pop("error")
    remark = f"edf\N{NO-BREAK SPACE}{fit.smoothing.edf[j]:.1f}"
    if fit.undetermined[params].any():
        reach *= np.nan
        remark = "not identified"
    names = penalised_arguments(spec.design.factors[term.factors[0]])[0]
    return table.assign(
        lower=table["estimate"] - reach,
        upper=table["estimate"] + reach,
        transition=spec.design.predictor_of(term).name,
        term=f"{term.name}, {remark}",
        kind=basis.kind,
        scale=_SCALES.get(spec.design.predictor_of(term).kind, "log hazard"),
        argument=names[0],
        second=names[-1],
    )


def _evaluated(basis: Basis, fit: FitOutput, params: list[int], **points: Floats) -> pd.DataFrame:
    columns = basis(*points.values())
    variance = fit.root[params] @ fit.root[params].T
    error = np.sqrt(np.maximum(np.sum(variance @ columns * columns, axis=0), 0))
    return pd.DataFrame({**points, "estimate": fit.params[params] @ columns, "error": error})


def _near_data(support: Bools) -> Bools:
    cells = (np.argwhere(support) + 0.5) / len(support)
    margin = np.linspace(0, 1, _ALONG_MARGIN)
    x, z = np.meshgrid(margin, margin)
    distance = np.hypot(x.reshape(-1, 1) - cells[:, 0], z.reshape(-1, 1) - cells[:, 1])
    return np.asarray(distance.min(axis=1) < _TOO_FAR)


def lambda_table(
    spec: Specification, smooths: list[int], path: pd.DataFrame, criterion: str, chosen: pd.Series
) -> pd.DataFrame:
    """Return the values that were tried of each lambda of these smooths."""
    tables = []
    for penalty in (one for one in spec.penalties if one.smooth in smooths):
        transition = spec.design.predictor_of(spec.smooth_terms[penalty.smooth]).name
        term = penalty.name[len(transition) + 1 :]
        tried = path[[penalty.name, criterion, "converged"]]
        tried = tried.set_axis(["lambda", "criterion", "converged"], axis=1)
        picked = tried["lambda"] == chosen[penalty.name]
        tables.append(tried.assign(transition=transition, term=term, chosen=picked))
    return pd.concat(tables)


def chosen_subjects(panel: Panel, subjects: Any, rng: Any) -> Ints:
    """Find these subjects, or pick so many and put them in order of entry."""
    if isinstance(subjects, int | np.integer):
        require_count(subjects, 1, "subjects")
        chosen = np.random.default_rng(rng).permutation(len(panel.ids))[:subjects]
        return chosen[np.argsort(panel.time[panel.firsts[chosen]], kind="stable")]
    require_short(subjects, "subjects")
    chosen = panel.ids.get_indexer(as_list(subjects))
    if (chosen < 0).any():
        raise unknown("subject", as_list(subjects)[chosen.argmin()], panel.ids[:1000], "`subjects`")
    return pd.unique(chosen)


def trajectory_table(panel: Panel, chosen: Ints) -> pd.DataFrame:
    """Return their rows, with a line for each subject."""
    line = np.full(len(panel.ids), -1)
    line[chosen] = np.arange(len(chosen))
    rows = np.flatnonzero((line[panel.subject] >= 0) & ~panel.blank)
    code = panel.code[rows]
    return pd.DataFrame({"line": line[panel.subject[rows]], "code": code}).assign(
        subject=panel.ids[panel.subject[rows]],
        time=panel.time[rows],
        label=np.array(panel.codes.labels, dtype=object)[code],
        known=panel.codes.known[code],
        absorbing=panel.codes.absorbing[code],
    )


def decoding_table(
    spec: Specification, panel: Panel, params: Floats, chosen: Ints, outcome: str | None
) -> tuple[pd.DataFrame, bool]:
    """Return their decoded rows, and whether the outcome rises with the state."""
    if len(chosen) > _MOST_DECODED:
        raise SpecificationError(
            f"Draw up to {_MOST_DECODED} subjects. A number is a count: give ids as a list."
        )
    rows = np.concatenate([np.flatnonzero(panel.subject == subject) for subject in chosen])
    rows = rows[~panel.blank[rows]]
    found = decode_panel(spec, panel, params)
    warn_of_cut_search(panel, found, rows)
    table = pd.DataFrame(np.add.reduceat(found.smoothed[rows], spec.graph.entry, axis=1)).assign(
        subject=panel.ids[panel.subject[rows]],
        time=panel.time[rows],
        path=found.path[rows],
        recorded=panel.state[rows],
    )
    if outcome is None:
        return table, False
    values = panel.emission_columns[outcome]
    return table.assign(outcome=values[rows]), pd.Series(values).cov(pd.Series(found.path)) > 0
