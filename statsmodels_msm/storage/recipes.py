"""Objects of NumPy and SciPy that formulas use, as public calls that make them again.

Pickle would store their private modules and attributes, which change between releases.
"""

import functools
import inspect
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, stats

from statsmodels_msm.specification.libraries import public_name

_PIECEWISE = (
    interpolate.PPoly,
    interpolate.CubicSpline,
    interpolate.CubicHermiteSpline,
    interpolate.PchipInterpolator,
    interpolate.Akima1DInterpolator,
)


class Recipe(NamedTuple):
    """A call."""

    function: Any
    arguments: list[Any]
    keywords: dict[str, Any]


def recipe_for(value: Any) -> Recipe | None:
    """Return a call that makes an equal object, if one is known."""
    kind = type(value)
    if inspect.ismethod(value):
        return Recipe(getattr, [value.__self__, value.__name__], {})
    if kind is functools.partial:
        return Recipe(kind, [value.func, *value.args], value.keywords)
    if kind is np.vectorize:
        options = {name: getattr(value, name) for name in ("otypes", "excluded", "signature")}
        return Recipe(kind, [value.pyfunc], options)
    if kind is np.poly1d:
        return Recipe(kind, [value.coeffs], {})
    if kind in (np.polynomial.Polynomial, np.polynomial.Chebyshev, np.polynomial.Legendre):
        return Recipe(kind, [value.coef, value.domain, value.window], {})
    if kind in _PIECEWISE and value.axis == 0:
        return Recipe(interpolate.PPoly, [value.c, value.x, value.extrapolate], {})
    if kind is interpolate.BSpline and value.axis == 0:
        return Recipe(kind, [value.t, value.c, value.k, value.extrapolate], {})
    return _frozen_distribution(value)


def _frozen_distribution(value: Any) -> Recipe | None:
    """Recognise such as stats.norm(0, 2), which holds its own copy of stats.norm."""
    if not type(value).__module__.startswith("scipy.stats") or not hasattr(value, "dist"):
        return None
    family = getattr(stats, str(value.dist.name), None)
    if type(family) is not type(value.dist) or not public_name(family):
        return None
    return Recipe(family, list(value.args), value.kwds)
