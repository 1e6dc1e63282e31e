"""The package's own formula terms: baselines, smooths, random effects and offsets."""

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import plain_numbers, require_choice, require_count, shown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.penalised import Basis, GroupingCall, LevelBasis, PenalisedCall
from statsmodels_msm.specification.splines import CyclicBasis, SplineBasis, TensorBasis

# A piece that starts at a knot must count as past it, whatever the rounding.
KNOT_TOLERANCE = 1e-12
_USUAL_K = 10
_NUDGE = 3e-5  # off a quantile's share, which keeps its knot from turning on rounding


def _numeric(x: Any, term: str) -> Floats:
    if not pd.api.types.is_numeric_dtype(x):
        rule = f"{term}() needs numbers, and was given labels. Convert the column."
        raise SpecificationError(rule)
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
    require_within("parameters", len(values) + 1, "Give piecewise() fewer `knots`.")
    return values


def piecewise(t: Any, knots: Any) -> pd.Categorical:
    """Make a factor whose level changes at each knot."""
    knots = read_knots(knots)
    t = _numeric(t, "piecewise")
    edges = [f"{knot:.12g}" for knot in knots]
    inner = [f"{low} to {high}" for low, high in pairwise(edges)]
    levels = pd.Index([f"below {edges[0]}", *inner, f"{edges[-1]} up"], dtype=object)
    codes = np.searchsorted(knots - KNOT_TOLERANCE * np.abs(knots), t, side="right")
    return pd.Categorical.from_codes(np.where(np.isnan(t), -1, codes), levels)


def _require_column(by: Any) -> None:
    if np.isscalar(by):
        raise SpecificationError("Give `by` a column without quotes, as in by=sex.")


def pspline(
    x: Any,
    k: int = _USUAL_K,
    degree: int = 3,
    order: int = 2,
    by: Any = None,
    knots: Any = "equal",
    period: Any = None,
) -> PenalisedCall:
    """Ask for k B-splines in x, with a penalty on differences of this order."""
    if np.ndim(k):
        raise SpecificationError(
            "pspline() takes one column, and one number for `k`. For a surface write "
            "tensor(x, z), and for a curve that z multiplies, pspline(x, by=z)."
        )
    require_count(degree, 0, "degree")
    require_count(order, 1, "order")
    cyclic = period is not None
    if cyclic and (np.ndim(period) or not 0 < plain_numbers(period, "period") < np.inf):
        raise SpecificationError(f"`period` must be a positive number; got {shown(period)}.")
    fixed = 1 if cyclic else degree + 1  # columns that need no interior knot
    if isinstance(knots, str):
        require_choice(knots, ("equal", "quantile"), "knots")
    else:
        knots = np.atleast_1d(plain_numbers(knots, "knots"))
        if knots.ndim > 1 or not np.isfinite(knots).all() or (np.diff(knots) <= 0).any():
            raise SpecificationError("`knots` must be finite, and rise from each to the next.")
        if k not in (_USUAL_K, len(knots) + fixed):
            raise SpecificationError(f"These knots give k={len(knots) + fixed}. Leave out `k`.")
        k = len(knots) + fixed
    require_count(k, max(degree, order) + 1, "k")
    require_within("basis functions in one spline", k, "Ten to forty is enough for `k`.")
    _require_column(by)

    def learn(weights: Floats, values: Floats) -> Basis:
        if not cyclic:
            low, high = float(values.min()), float(values.max())
            inner = _interior(values, weights, knots, k - fixed, low, high)
            return SplineBasis(low, high, int(k), int(degree), int(order), inner)
        inner = _interior(values % period, weights, knots, k - fixed, 0, period)
        inner = inner or tuple(np.linspace(0, period, k + 1)[1:-1].tolist())
        return CyclicBasis(float(period), int(degree), int(order), (0.0, *inner))

    by_quantile = isinstance(knots, str) and knots == "quantile"
    return PenalisedCall((_numeric(x, "pspline"),), by, learn, by_quantile)


def _interior(
    values: Floats, weights: Floats, knots: Any, count: int, low: float, high: float
) -> tuple[float, ...] | None:
    """Return a spline's interior knots, or None if they are equally spaced."""
    if not isinstance(knots, str):
        if ((knots <= low) | (knots >= high)).any():
            raise SpecificationError(
                f"The `knots` of pspline() are the interior ones, and must lie strictly between "
                f"{low:g} and {high:g}. Remove the others."
            )
        return tuple(knots.tolist())
    if knots == "equal" or not count:
        return None
    inside = (values > low) & (values < high) & (weights > 0)
    distinct, which = np.unique(values[inside], return_inverse=True)
    if len(distinct) < count:
        raise SpecificationError(
            f'knots="quantile" needs {count} distinct values inside the range, and there are '
            f"{len(distinct)}. Lower `k`."
        )
    shares = np.cumsum(np.bincount(which, weights[inside])) / weights[inside].sum()
    ranks = np.arange(count)
    places = np.searchsorted(shares, (ranks + 1) / (count + 1) - _NUDGE)
    # Tied knots move on to the next values.
    places = np.minimum(np.maximum.accumulate(places - ranks), len(distinct) - count) + ranks
    return tuple(distinct[places].tolist())


def tensor(x: Any, z: Any, k: Any = 5, by: Any = None) -> PenalisedCall:
    """Ask for a surface of k by k cubic B-splines, with a penalty along each margin."""
    sizes = [k, k] if np.ndim(k) == 0 else list(k)
    if len(sizes) != 2:
        rule = "tensor() takes two columns, and `k` must be one number, or one for each margin."
        raise SpecificationError(rule)
    for size in sizes:
        require_count(size, 4, "k")
    require_within("basis functions in one spline", prod(sizes), "Five to ten is enough for `k`.")
    _require_column(by)

    def learn(_: Floats, *margins: Floats) -> Basis:
        pairs = zip(margins, sizes, strict=True)
        splines = (SplineBasis(float(v.min()), float(v.max()), int(n), 3, 2) for v, n in pairs)
        return TensorBasis(*splines)

    if np.isscalar(x) or np.isscalar(z):
        raise SpecificationError("tensor() needs two columns, as in tensor(age, bmi, k=5).")
    return PenalisedCall(
        (_numeric(x, "tensor"), _numeric(z, "tensor")), by, learn, needs_every_row=False
    )


def random(group: Any, by: Any = None) -> PenalisedCall:
    """Ask for a normal intercept, or a slope in `by`, for each level of a group."""
    _require_column(by)
    if np.isscalar(group):
        raise SpecificationError("random() needs a column without quotes, as in random(centre).")
    if by is not None and not pd.api.types.is_numeric_dtype(getattr(by, "dtype", None)):
        raise SpecificationError(
            'A random slope needs numbers. For one level of a factor, write by=(arm == "treated").'
        )
    return GroupingCall((group,), by, LevelBasis, needs_every_row=False)


def offset(x: Any) -> Floats:
    """Add x to the log hazard, with a coefficient of 1."""
    return _numeric(x, "offset")


PENALISED: dict[str, Any] = {"pspline": pspline, "tensor": tensor, "random": random}
TERMS = {term.__name__: term for term in (gompertz, weibull, piecewise, offset)} | PENALISED
# Formulas could use a function of the caller's by one of these names before the terms existed.
YIELDING = ("offset", "tensor", "random")
