"""A penalised term's partial effect, as the table that its figure draws."""

import numpy as np
import pandas as pd

from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.wald import critical_value
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.plots.canvas import denser_at
from statsmodels_msm.specification.formulas import penalised_arguments
from statsmodels_msm.specification.penalised import Basis
from statsmodels_msm.specification.specification import Specification

_ALONG_CURVE = 200  # points
_ALONG_MARGIN = 80  # of a surface
_TOO_FAR = 0.08  # of the ranges, from any data, for a surface to be drawn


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
    reach = critical_value(alpha, None) * table.pop("error")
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
        scale="log hazard" if spec.design.on_hazard(term) else "linear predictor",
        argument=names[0],
        second=names[-1],
    )


def _evaluated(basis: Basis, fit: FitOutput, params: list[int], **points: Floats) -> pd.DataFrame:
    columns = basis(*points.values())
    variance = fit.root[params] @ fit.root[params].T
    error = np.sqrt(np.maximum(np.sum(variance @ columns * columns, axis=0), 0))
    return pd.DataFrame({**points, "estimate": fit.params[params] @ columns, "error": error})


def _near_data(support: Bools) -> Bools:
    """Mark the points of a surface that are close to a cell with data."""
    cells = (np.argwhere(support) + 0.5) / len(support)
    margin = np.linspace(0, 1, _ALONG_MARGIN)
    x, z = np.meshgrid(margin, margin)
    distance = np.hypot(x.reshape(-1, 1) - cells[:, 0], z.reshape(-1, 1) - cells[:, 1])
    return np.asarray(distance.min(axis=1) < _TOO_FAR)
