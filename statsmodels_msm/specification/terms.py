"""The package's own formula terms: gompertz, weibull, piecewise and pspline."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import plain_numbers, require_count
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.penalised import PenalisedCall
from statsmodels_msm.specification.splines import SplineBasis

# A piece that starts at a knot must count as past it, whatever the rounding.
KNOT_TOLERANCE = 1e-12


def _numeric(x: Any, term: str) -> Floats:
    if not pd.api.types.is_numeric_dtype(x):
        raise SpecificationError(
            f"{term}() needs numbers, and was given labels. Convert the column."
        )
    return np.asarray(x, dtype=float)


def gompertz(t: Any) -> Floats:
    """Make the log hazard linear in t."""
    return _numeric(t, "gompertz")


def weibull(t: Any) -> Floats:
    """Make the log hazard linear in log t."""
    return np.log(_numeric(t, "weibull"))


def read_knots(knots: Any) -> Floats:
    """Return knots as a sorted array."""
    values = np.unique(plain_numbers(knots, "knots"))
    if not values.size or not np.isfinite(values).all():
        raise SpecificationError("piecewise() needs finite knots, as in knots=[5, 10].")
    return values


def piecewise(t: Any, knots: Any) -> pd.Categorical:
    """Make a factor whose level changes at each knot."""
    knots, t = read_knots(knots), _numeric(t, "piecewise")
    edges = [f"{knot:.12g}" for knot in knots]
    inner = [f"{low} to {high}" for low, high in pairwise(edges)]
    levels = pd.Index([f"below {edges[0]}", *inner, f"{edges[-1]} up"], dtype=object)
    codes = np.searchsorted(knots - KNOT_TOLERANCE * np.abs(knots), t, side="right")
    return pd.Categorical.from_codes(np.where(np.isnan(t), -1, codes), levels)


def pspline(x: Any, k: int = 10, degree: int = 3, order: int = 2, by: Any = None) -> PenalisedCall:
    """Ask for k B-splines in x, with a penalty on differences of this order."""
    require_count(degree, 0, "degree")
    require_count(order, 1, "order")
    require_count(k, max(degree, order) + 1, "k")
    require_within("basis functions in one spline", k, "Ten to forty is enough for `k`.")
    if by is not None and np.isscalar(by):
        raise SpecificationError("Give `by` a column without quotes, as in by=sex.")

    def learn(values: Floats) -> SplineBasis:
        return SplineBasis(
            float(values.min()), float(values.max()), int(k), int(degree), int(order)
        )

    return PenalisedCall((_numeric(x, "pspline"),), by, learn)


PENALISED: dict[str, Any] = {"pspline": pspline}
TERMS: dict[str, Any] = {
    "gompertz": gompertz,
    "weibull": weibull,
    "piecewise": piecewise,
    **PENALISED,
}
