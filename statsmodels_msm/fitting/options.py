"""The arguments of `fit`, checked against the specification."""

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_choice, require_short, shown, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import NO_PRIOR, Prior
from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.scoring import Settings
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.parameters import find_predictors, matching_terms
from statsmodels_msm.specification.restrictions import require_names
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED

CRITERIA = ("aic", "reml")


@dataclass(frozen=True)
class SmoothingPlan:
    """Candidates for each lambda: one if fixed, several on a grid, None if searched."""

    criterion: str
    candidates: list[Floats | None]
    on_grid: bool = False

    @property
    def are_fixed(self) -> list[bool]:
        """Whether each lambda is given, and not chosen."""
        return [values is not None and len(values) == 1 for values in self.candidates]

    @classmethod
    def fixed(cls, lambdas: Floats) -> "SmoothingPlan":
        """Hold every lambda."""
        return cls("aic", [np.array([value]) for value in lambdas])


@dataclass(frozen=True)
class Plan:
    """How to fit."""

    smoothing: SmoothingPlan
    cov_type: str = "opg"
    settings: Settings = field(default_factory=Settings)
    method: str = "scoring"
    start: Any = None
    executor: Executor | None = None
    prior: Prior = NO_PRIOR
    starts: int | None = None  # how many to try, if the user has said
    rng: np.random.Generator | int = 0  # the source of the random ones
    unconditional: bool = False  # whether the covariance allows for the uncertainty of lambda


def read_unconditional(cov_kwds: Any) -> bool:
    """Read that key of `cov_kwds`."""
    given = dict(cov_kwds or {}).get("unconditional", False)
    if not isinstance(given, bool | np.bool_):
        raise SpecificationError(f'In `cov_kwds`, "unconditional" is True or False; got {given!r}.')
    return bool(given)


def find_smooths(spec: Specification, key: Any, where: str) -> list[int]:
    """Find the smooths that a key names: a term, or a transition with one smooth."""
    design = spec.design
    owner = {at: j for j, smooth in enumerate(spec.parameters.smooths) for at in smooth.terms}
    found: list[int] = []
    for transition, name in enumerate(design.predictor_names):
        if isinstance(key, str) and key.startswith(f"{name}:"):
            terms = matching_terms(design, key[len(name) + 1 :], transition)
            found += [at for at in owner if design.terms[at] in terms]
    if not found:
        with suppress(SpecificationError):
            transitions = find_predictors(design, key, where)
            found = [at for at in owner if design.terms[at].predictor in transitions]
        if len({design.terms[at].factors for at in found}) > 1:
            names = ", ".join(design.label(design.terms[at]) for at in found)
            raise SpecificationError(f"{key} in {where} has several smooths. Name one: {names}.")
    if not found:
        raise unknown("smooth term", key, spec.smooth_names, where)
    return list(dict.fromkeys(owner[at] for at in found))


def plan_smoothing(parametrisation: Parametrisation, smoothing: Any, grid: Any) -> SmoothingPlan:
    """Read `smoothing` and `smoothing_grid`."""
    spec = parametrisation.spec
    count = len(spec.penalties)
    criterion, fixed = parametrisation.default_criterion, smoothing
    if isinstance(smoothing, str):
        require_choice(smoothing, CRITERIA, "smoothing")
        criterion, fixed = smoothing, None
    if isinstance(fixed, Mapping | pd.Series) and not len(fixed):
        fixed = None
    if not count and (grid is not None or fixed is not None):
        raise SpecificationError(
            "Lambdas were given, but no formula has a pspline() or other penalised term. Add "
            "one, or leave out `smoothing` and `smoothing_grid`."
        )
    held = _by_lambda(spec, fixed, "`smoothing`", single=True)
    gridded = _by_lambda(spec, grid, "`smoothing_grid`", single=False)
    if grid is not None:
        if (isinstance(grid, Mapping) and held.keys() & gridded.keys()) or len(held) == count:
            raise SpecificationError(
                "A lambda is both fixed by `smoothing` and searched by `smoothing_grid`. "
                "Give each smooth one or the other."
            )
        held = {**gridded, **held}
        if lacking := [name for j, name in enumerate(spec.lambda_names) if j not in held]:
            raise SpecificationError(
                f"`smoothing_grid` has no candidates for {', '.join(lacking)}. Add some, "
                "or fix that lambda in `smoothing`."
            )
        remedy = "Leave out `smoothing_grid`: the automatic search takes any number of smooths."
        require_within("combinations of lambdas", prod(map(len, held.values())), remedy)
    parametrisation.require_usable(held)
    return SmoothingPlan(criterion, [held.get(j) for j in range(count)], grid is not None)


def _by_lambda(spec: Specification, given: Any, where: str, single: bool) -> dict[int, Floats]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series) or (isinstance(given, pd.Series) and not single):
        return dict.fromkeys(range(len(spec.penalties)), _lambdas(given, where, single))
    names = spec.lambda_names
    found: dict[int, Floats] = {}
    for key, value in given.items():
        if key in names:
            own = [names.index(key)]
        else:
            own = [at for j in find_smooths(spec, key, where) for at in spec.lambdas_of(j)]
        listed = isinstance(value, tuple | list) and len(value) == len(own)
        by_margin = single and listed and len(own) > 1
        for at, j in enumerate(own):
            values = _lambdas(value[at] if by_margin else value, where, single)
            if not np.array_equal(found.setdefault(j, values), values):
                raise SpecificationError(f"{where} gives {names[j]} two values. Keep one.")
    return found


def _lambdas(given: Any, where: str, single: bool) -> Floats:
    require_short(given, where.strip("`"))
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    sized = values.ndim == 1 and (len(values) == 1 if single else len(values) > 0)
    if not sized or isinstance(given, bool) or not (np.isfinite(values) & (values >= 0)).all():
        wanted = "one lambda" if single else "an array of lambdas"
        raise SpecificationError(
            f"{where} needs {wanted}, finite and not negative, or a dict of such by term; "
            f"got {shown(given)}. For a straight line use 1e7."
        )
    return values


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
        first = found.setdefault(parameters.tied_to(param)[0], pair)
        if first != pair and isinstance(given, Mapping):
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
        columns = {name for factor in factors for name in factor.expression.columns}
        measured = "|" in design.predictor_of(term).name and not design.on_hazard(term)
        clocks = {design.time, ENTERED} if design.uses_time(term) else set()
        if columns - clocks and not rates and not design.basis(term) and not measured:
            for param in term.params:
                if not spec.parameters.fixed[param]:
                    units[param] = 1.0 if levels else float(spreads[design.column[param]])
    return units
