"""The arguments of `fit`, checked against the specification."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_choice, require_short, shown, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.parameters import find_predictors, matching_terms
from statsmodels_msm.specification.specification import Specification

CRITERIA = ("aic", "reml")


@dataclass(frozen=True)
class SmoothingPlan:
    """Candidates for each lambda: one if fixed, several on a grid, None if searched."""

    criterion: str
    candidates: list[Floats | None]
    on_grid: bool = False

    @classmethod
    def fixed(cls, lambdas: Floats) -> "SmoothingPlan":
        """Hold every lambda."""
        return cls("aic", [np.array([value]) for value in lambdas])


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
        try:
            transitions = find_predictors(design, key, where)
        except SpecificationError:
            transitions = []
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
            "one, or leave out "
            "`smoothing` and `smoothing_grid`."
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
        lacking = [name for j, name in enumerate(spec.lambda_names) if j not in held]
        if lacking:
            raise SpecificationError(
                f"`smoothing_grid` has no candidates for {', '.join(lacking)}. Add some, "
                "or fix that lambda in `smoothing`."
            )
        require_within(
            "combinations of lambdas",
            prod(len(values) for values in held.values()),
            "Leave out `smoothing_grid`: the automatic search takes any number of smooths.",
        )
    parametrisation.require_usable(held)
    return SmoothingPlan(criterion, [held.get(j) for j in range(count)], grid is not None)


def _find_lambdas(spec: Specification, key: Any, where: str) -> list[int]:
    """Find a lambda by its own name, or else all those of the smooths that a key names."""
    if key in spec.lambda_names:
        return [spec.lambda_names.index(key)]
    return [at for j in find_smooths(spec, key, where) for at in spec.lambdas_of(j)]


def _by_lambda(spec: Specification, given: Any, where: str, single: bool) -> dict[int, Floats]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series) or (isinstance(given, pd.Series) and not single):
        return dict.fromkeys(range(len(spec.penalties)), _lambdas(given, where, single))
    found: dict[int, Floats] = {}
    for key, value in given.items():
        own = _find_lambdas(spec, key, where)
        by_margin = (
            single and len(own) > 1 and isinstance(value, tuple | list) and len(value) == len(own)
        )
        for at, j in enumerate(own):
            values = _lambdas(value[at] if by_margin else value, where, single)
            if not np.array_equal(found.setdefault(j, values), values):
                raise SpecificationError(
                    f"{where} gives {spec.lambda_names[j]} two values. Keep one."
                )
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
