"""What installed packages define, and the public names or calls by which it can be had again.

Pickle would store their private modules and attributes, which change between releases.
"""

import functools
import inspect
import sys
import sysconfig
import types
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, stats

_CUBICS = "CubicSpline", "CubicHermiteSpline", "PchipInterpolator", "Akima1DInterpolator"
_PIECEWISE = (interpolate.PPoly, *(getattr(interpolate, name) for name in _CUBICS))
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_installed(module: str) -> bool:
    """Say whether a module is Python's, an installed package's, or ours."""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    packaged = path.startswith(_INSTALLED) or "site-packages" in path
    ours = module.split(".")[0] in ("statsmodels_msm", *sys.builtin_module_names)
    return (packaged or ours) and module != "__main__"


def is_library(value: Any) -> bool:
    """Say whether this is an installed module, or something callable that one defines."""
    if inspect.ismodule(value):
        return is_installed(value.__name__)
    if isinstance(value, types.FunctionType | type):
        module = value.__module__ or ""
        written_in = getattr(value, "__globals__", {}).get("__name__", module)  # if it wraps
        return is_installed(module) and is_installed(written_in) and "<" not in value.__qualname__
    # Any other, such as np.frompyfunc(f) or table.get, may hold something of the user's.
    return callable(value) and public_name(value) is not None


def public_name(value: Any) -> tuple[str, str] | None:
    """Return a public module that holds this very function, class or object, and its name there."""
    if inspect.ismethod(value):
        owner = public_name(value.__self__)
        return None if owner is None else (owner[0], f"{owner[1]}.{value.__name__}")
    for module in _public_modules(value):
        held = list(vars(sys.modules[module]).items())
        names = [name for name, one in held if one is value and not name.startswith("_")]
        if names:
            own = getattr(value, "__name__", None)
            return module, own if own in names else names[0]
    return None


def _public_modules(value: Any) -> list[str]:
    """List the public packages around the module that defines something, outermost first."""
    if isinstance(value, np.ufunc):  # which need not know its module
        modules = ["numpy", "scipy.special"]
    else:
        parts = str(getattr(value, "__module__", None) or type(value).__module__).split(".")
        modules = [".".join(parts[: at + 1]) for at in range(len(parts))]
    return [m for m in modules if m in sys.modules and is_installed(m) and not is_private(m)]


def is_private(module: str) -> bool:
    """Say whether a module's path is one that its package may change."""
    return any(part.startswith("_") for part in module.split("."))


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
    if kind.__module__.startswith("scipy.stats") and hasattr(value, "dist"):
        family = getattr(stats, str(value.dist.name), None)  # stats.norm(0, 2) holds a copy of it
        if type(family) is type(value.dist) and public_name(family):
            return Recipe(family, list(value.args), value.kwds)
    return None
