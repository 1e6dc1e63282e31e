"""Tables of parameters, with a row for each draw: those that a fit gives, and those it is given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, require_count, shown, suggestion, warn
from statsmodels_msm.data.table import as_frame
from statsmodels_msm.diagnosis.excess import Excess
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.prediction.averaging import drawn_sds
from statsmodels_msm.prediction.uncertainty import DrawTable, Seed, Uncertainty
from statsmodels_msm.specification.specification import Specification

_CENTRAL = (0.025, 0.975)  # an estimate beyond these quantiles may be outside its interval
_LAYOUT = "Give a row for each draw and a column for each of `params`, as draw_params() does."


def sd_names(spec: Specification) -> list[str]:
    """Name the columns of the random effects' standard deviations."""
    return [f"sd({spec.lambda_names[j]})" for j in spec.variances]


def draw_params(
    spec: Specification, fit: FitOutput, excesses: tuple[Excess, ...], n: int, rng: Seed
) -> pd.DataFrame:
    """Return the draws that a prediction makes."""
    require_count(n, 2, "n")
    point = Uncertainty(fit, k_variances=len(spec.variances), excesses=excesses)
    drawn = point.planned(n, rng, "simulation", None)
    if drawn.k_flat:
        names = listing([spec.design.names[found.param] for found in fit.findings], quote=False)
        warn(
            f"The draws leave out the doubt about unidentified parameters ({names}), so whatever "
            "depends on those varies too little. See diagnose().",
            PredictionWarning,
        )
    elif drawn.held:
        warn(
            f"The draws hold the terms of the excess of {listing(drawn.held, quote=False)}, which "
            'cannot be told from zero, and so vary too little. Give it the formula "1", or give '
            "those terms a `prior`.",
            PredictionWarning,
        )
    values = np.hstack([drawn.params, drawn_sds(spec, fit, drawn)])[-n:]
    return pd.DataFrame(values, drawn.labels, [*spec.design.names, *sd_names(spec)])


def as_table(draws: Any) -> pd.DataFrame | None:
    """Return `draws` as a frame, if it is a table or one row of one."""
    if isinstance(draws, pd.Series):
        return draws.to_frame().T
    if isinstance(draws, Mapping) and not any(map(np.ndim, draws.values())):
        return pd.DataFrame([dict(draws)])
    if isinstance(draws, pd.DataFrame | Mapping) or hasattr(draws, "to_pandas"):
        return as_frame(draws, "draws")
    if isinstance(draws, np.ndarray | list) and np.ndim(draws):
        raise SpecificationError(
            "A table as `draws` is matched by name, and this has no names. Pass "
            "pd.DataFrame(draws, columns=results.params.index)."
        )
    return None


def read_draws(spec: Specification, fit: FitOutput, frame: pd.DataFrame) -> DrawTable:
    """Match a table's columns to the parameters. Those that are fixed may be left out."""
    names = list(spec.design.names)
    sds = sd_names(spec)
    if not len(frame) or not frame.columns.is_unique:
        raise SpecificationError(f"`draws` has no rows, or repeats a column. {_LAYOUT}")
    unused = [name for name in frame.columns if name not in {*names, *sds}]
    free = (name for name, fixed in zip(names, spec.parameters.fixed, strict=True) if not fixed)
    if lacking := [name for name in free if name not in frame.columns]:
        hint = suggestion(lacking[0], unused)
        raise SpecificationError(f"`draws` lacks {listing(lacking)}.{hint} {_LAYOUT}")
    predictors = tuple(name.partition(":")[0] + ":" for name in names)
    if foreign := [name for name in unused if str(name).startswith(predictors)]:
        raise SpecificationError(
            f"`draws` has {listing(foreign)}, which this model has not, so the other columns may "
            "mean something else here. Use the fit that the draws are of, or drop those columns."
        )
    notes = [f"These columns of `draws` are not used: {listing(unused)}."] if unused else []
    if len(frame) == 1:
        notes.append("The values are at the parameters in `draws`, and not at the estimates.")
    if held := [name for name in sds if name not in frame.columns]:
        notes.append(f"`draws` lacks {listing(held)}, which the draws take as known.")
    fitted = fit.smoothing.lambdas[list(spec.variances)] ** -0.5
    spreads = _numbers(frame, sds, fitted)
    if (spreads < 0).any():
        raise SpecificationError(f"In `draws`, {listing(sds)} cannot be negative.")
    params = _numbers(frame, names, fit.params)
    low, high = np.quantile(params, _CENTRAL, axis=0)
    apart = ~np.isclose(np.clip(fit.params, low, high), fit.params)
    if len(frame) > 1 and apart.any():
        notes.append(
            f"`draws` is centred away from this fit in {listing(np.array(names)[apart].tolist())}. "
            "`estimate` is still the fit's: `mean` and the interval are those of the draws."
        )
    return DrawTable(params, spreads, frame.index, tuple(notes))


def _numbers(frame: pd.DataFrame, names: list[str], defaults: Floats) -> Floats:
    values = np.tile(defaults, (len(frame), 1))
    for at, name in enumerate(names):
        if name in frame.columns:
            column = pd.to_numeric(frame[name], errors="coerce")
            values[:, at] = column.to_numpy(dtype=float, na_value=np.nan)
    if (wrong := np.argwhere(~np.isfinite(values))).size:
        row, at = wrong[0]
        raise SpecificationError(
            f"`draws` must hold finite numbers, and {shown(names[at])} does not in row "
            f"{shown(frame.index[row])}. Mend or drop such rows."
        )
    return values


def centred(spec: Specification, fit: FitOutput, table: DrawTable) -> FitOutput:
    """Return the fit whose values are the estimates: a single row takes the place of its own."""
    if len(table.params) > 1:
        return fit
    lambdas = fit.smoothing.lambdas.copy()
    with np.errstate(divide="ignore"):
        lambdas[list(spec.variances)] = table.sds[0] ** -2.0
    return replace(fit, params=table.params[0], smoothing=replace(fit.smoothing, lambdas=lambdas))
