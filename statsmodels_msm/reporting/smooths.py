"""A penalised term's partial effect, as the table that its figure draws."""

import numpy as np
import pandas as pd

from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.wald import critical_value
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.plots.canvas import denser_at
from statsmodels_msm.specification.formulas import penalised_arguments
from statsmodels_msm.specification.specification import Specification

_ALONG_CURVE, _ALONG_MARGIN = 200, 80
_TOO_FAR = 0.08  # of the ranges


def smooth_table(
    spec: Specification, fit: FitOutput, j: int, alpha: float, moves: tuple[Floats, ...] = ()
) -> pd.DataFrame:
    """Evaluate a curve, a surface or the levels, in the form that plots/hazards.py describes."""
    term, basis = spec.smooth_terms[j], spec.smooth_bases[j]
    params, open_ = list(term.params), fit.undetermined[list(term.params)].any()
    if spec.design.is_random(term):
        kind, levels = "levels", getattr(basis, "levels", ())
        table = pd.DataFrame({"x": pd.Series(levels, dtype=object), "estimate": fit.params[params]})
        error = fit.errors[params]
    else:
        kind, count = (
            ("curve", _ALONG_CURVE) if len(basis.ranges) == 1 else ("surface", _ALONG_MARGIN)
        )
        points = [
            a.ravel() for a in np.meshgrid(*(np.linspace(*ends, count) for ends in basis.ranges))
        ]
        points = [denser_at(points[0], moves)] if kind == "curve" else points
        columns = basis(*points)
        table = pd.DataFrame(
            {**dict(zip("xz", points, strict=False)), "estimate": fit.params[params] @ columns}
        )
        variance = fit.root[params] @ fit.root[params].T
        error = np.sqrt(np.maximum(np.sum(variance @ columns * columns, axis=0), 0))
        if kind == "surface":
            shares = [
                (x - low) / (high - low)
                for x, (low, high) in zip(points, basis.ranges, strict=True)
            ]
            table["estimate"] = table["estimate"].where(_near(shares, fit.smoothing.supports[j]))
    reach = np.nan if open_ else critical_value(alpha, None) * error
    remark = "not identified" if open_ else f"edf\N{NO-BREAK SPACE}{fit.smoothing.edf[j]:.1f}"
    names = penalised_arguments(spec.design.factors[term.factors[0]])[0]
    return table.assign(
        lower=table["estimate"] - reach,
        upper=table["estimate"] + reach,
        transition=spec.design.predictor_of(term).name,
        term=f"{term.name}, {remark}",
        kind=kind,
        scale="log hazard" if spec.design.on_hazard(term) else "linear predictor",
        argument=names[0],
        second=names[-1],
    )


def _near(shares: list[Floats], support: Bools) -> Bools:
    """Mark the points of the unit square that are close to a cell with data."""
    cells = (np.argwhere(support) + 0.5) / len(support)
    distance = np.hypot(*(np.subtract.outer(own, cells[:, at]) for at, own in enumerate(shares)))
    return np.asarray(distance.min(axis=1) < _TOO_FAR)
