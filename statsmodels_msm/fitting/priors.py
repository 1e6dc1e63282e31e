"""Normal priors on some parameters, as `fit(prior=...)` asks for them."""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.restrictions import require_names
from statsmodels_msm.specification.specification import Specification


class Prior(NamedTuple):
    """Named parameters, one of each tied set, with their means and standard deviations."""

    params: Ints
    mean: Floats
    sd: Floats


NO_PRIOR = Prior(np.empty(0, dtype=int), np.empty(0), np.empty(0))


def read_prior(spec: Specification, given: Any, spreads: Floats) -> Prior:
    """Read `prior`. `spreads` holds each design column's standard deviation over the data."""
    if given is None:
        return NO_PRIOR
    names, parameters = spec.design.names, spec.parameters
    if isinstance(given, Mapping):
        require_names(given, names, "`prior`")
        wanted = {names.index(name): _pair(pair, name) for name, pair in given.items()}
    else:
        sd = _pair((0, given), "all effects")[1]
        wanted = {param: (0.0, sd / unit) for param, unit in _effects(spec, spreads).items()}
        if not wanted:
            raise SpecificationError(
                "One number as `prior` is for covariate effects, and this model has none. Name "
                f'the parameters, as in {{"{names[0]}": (-3, 1)}}.'
            )
    found: dict[int, tuple[float, float]] = {}
    for param, pair in wanted.items():
        if parameters.fixed[param] or parameters.effect[param] >= 0:
            raise SpecificationError(f"{names[param]} is fixed or random, and can have no prior.")
        if found.setdefault(parameters.tied_to(param)[0], pair) != pair and isinstance(
            given, Mapping
        ):
            raise SpecificationError(f"{names[param]} is shared, and has two priors. Keep one.")
    order = sorted(found)
    return Prior(np.array(order, dtype=int), *np.reshape([found[at] for at in order], (-1, 2)).T)


def _pair(given: Any, name: str) -> tuple[float, float]:
    try:
        mean, sd = map(float, given)
    except (TypeError, ValueError):
        mean = sd = np.nan
    if isinstance(given, str) or not (np.isfinite(mean) and 0 < sd < np.inf):
        raise SpecificationError(
            "`prior` must be one positive standard deviation, or map names to (mean, sd) with a "
            f"positive sd; got {shown(given)} for {name}."
        )
    return mean, sd


def _effects(spec: Specification, spreads: Floats) -> dict[int, float]:
    """Return each covariate effect's unit: a level of a factor, or a number's spread."""
    design = spec.design
    units: dict[int, float] = {}
    for term in design.terms:
        factors = [design.factors[at] for at in term.factors]
        levels = all(factor.categorical for factor in factors)
        rates = levels and len(term.params) == prod(factor.width for factor in factors)
        covariates = {name for factor in factors for name in factor.expression.columns} - {
            design.time
        }
        measured = "|" in design.predictor_of(term).name and not design.on_hazard(term)
        if covariates and not rates and not design.basis(term) and not measured:
            free = [param for param in term.params if not spec.parameters.fixed[param]]
            units |= {
                param: 1.0 if levels else float(spreads[design.column[param]]) for param in free
            }
    return units
