"""Parametric baseline hazards on their natural scale, at covariates of zero."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_msm._messages import listing, warn
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.wald import critical_value, fitted_contrasts
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.design import Design, Part
from statsmodels_msm.specification.expressions import called
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.specification import Specification

_TIMES = 16  # at which a column is seen to vanish


class _Baseline(NamedTuple):
    """A log hazard at covariates of zero, as rows that act on the parameters."""

    kind: str
    level: Floats
    slope: Floats


def baseline_kind(design: Design, factor: Factor) -> str | None:
    """Return 'gompertz' or 'weibull' for a factor that is one."""
    tree = factor.expression.tree
    kind = "gompertz" if isinstance(tree, ast.Name) else called(tree)
    timed = design.time in factor.expression.columns
    return kind if timed and kind in ("gompertz", "weibull") else None


def baseline_params(
    spec: Specification, fit: FitOutput, alpha: float, t_df: float | None
) -> pd.DataFrame:
    """Tabulate the natural parameters, with delta-method errors."""
    reach = critical_value(alpha, t_df)
    rows = []
    undefined = []
    for name, baseline in _baselines(spec):
        if not np.isfinite(baseline.level + baseline.slope).all():
            undefined.append(name)
            continue
        for kind, parameter, value, gradient in _natural(baseline, fit.params):
            error = fitted_contrasts(gradient[None], fit).error[0]
            numbers = np.array([value, value - reach * error, value + reach * error])
            if parameter == "rate":  # `value` is its log, where the interval is made
                with np.errstate(over="ignore"):
                    numbers = np.exp(numbers)
                error *= numbers[0]
            numbers = np.maximum(numbers, 0) if parameter == "shape" else numbers
            rows.append((name, parameter, kind, numbers[0], error, *numbers[1:]))
    if undefined:
        warn(
            f"There are no rows for {listing(undefined, quote=False)}: a basis there does not "
            "reach covariates of zero. Use intensities().",
            ValueWarning,
        )
    for note in power_notes(spec, fit):
        warn(note, ValueWarning)
    columns = ["transition", "parameter", "baseline", "estimate", "se", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def power_notes(spec: Specification, fit: FitOutput) -> list[str]:
    """Say where a Weibull term has given something that is no Weibull hazard."""
    design = spec.design
    if "weibull" not in (baseline_kind(design, one) for one in design.hazard_factors.values()):
        return []
    names = [
        name
        for name, baseline in _baselines(spec)
        if baseline.kind == "weibull" and baseline.slope @ fit.params <= -1
    ]
    note = (
        f"The weibull() term of {listing(names, quote=False)} has a coefficient of -1 or less, so "
        "the hazard is a falling power of time, with no Weibull shape. It holds over the data, but "
        "cannot be followed back to time 0. Count time from a later origin, or use gompertz()."
    )
    return [note] if names else []


def _natural(baseline: _Baseline, params: Floats) -> Iterator[tuple[str, str, float, Floats]]:
    """Yield a transition's baseline parameters, each with its gradient."""
    kind, by_level, by_slope = baseline
    level = float(by_level @ params)
    slope = float(by_slope @ params)
    if kind == "weibull" and slope > -1:
        yield kind, "rate", level - np.log1p(slope), by_level - by_slope / (1 + slope)
        yield kind, "shape", 1 + slope, by_slope
        return
    if kind == "weibull":
        kind = "power"
    yield kind, "rate", level, by_level
    if kind != "exponential":
        yield kind, "power" if kind == "power" else "slope", slope, by_slope


def _baselines(spec: Specification) -> Iterator[tuple[str, _Baseline]]:
    """Yield each transition whose hazard at covariates of zero is constant, Gompertz or Weibull."""
    design = spec.design
    values = {at: _at_zero(spec, at) for at in design.hazard_factors}
    timed = [design.time in factor.expression.columns for factor in design.factors]

    def product(parts: Any) -> Floats:
        found = np.ones(_TIMES)
        for at, pick in parts:
            own = values[at][pick] if isinstance(pick, int) else np.array(pick)[values[at]]
            found = np.where((found == 0) | (own == 0), 0, found * own)
        return found

    for transition, name in enumerate(spec.graph.rate_names):
        level, slope = np.zeros((2, len(design.names)))
        clocks: set[tuple[Part, ...]] = set()
        for param in np.intersect1d(design.common, design.links[0][design.links[1] == transition]):
            parts = design.columns[design.column[param]]
            clock = tuple(part for part in parts if timed[part[0]])
            if product(parts).any():
                clocks |= {clock} - {()}
                (slope if clock else level)[param] = product(set(parts) - set(clock))[0]
        kinds = [baseline_kind(design, design.factors[at]) for one in clocks for at, _ in one]
        if level.any() and len(kinds) <= 1 and None not in kinds:
            yield name, _Baseline(str(kinds[0]) if kinds else "exponential", level, slope)


def _at_zero(spec: Specification, at: int) -> Any:
    """Return a factor's values at some times, with numbers at zero and factors at reference."""
    design = spec.design
    factor = design.factors[at]
    if factor.categorical and isinstance(factor.expression.tree, ast.Name):
        return np.full(_TIMES, _reference(design, at))
    zeros = {name: np.zeros(_TIMES) for name in design.types}
    try:
        values = factor.values(design.variables(zeros, np.linspace(*spec.span, _TIMES + 1)[1:]))
    except ValueError:
        values = np.full((factor.width, _TIMES), np.nan)
        return np.full(_TIMES, _reference(design, at)) if factor.categorical else values
    plain = factor.width == 1 and design.time not in factor.expression.columns
    return np.where(np.isfinite(values), values, 0) if plain else values


def _reference(design: Design, at: int) -> int:
    """Return the level that some term's contrasts all leave at zero, or else the first."""
    for term in design.terms:
        columns = (design.columns[design.column[param]] for param in term.params)
        picks = [pick for parts in columns for own, pick in parts if own == at]
        if picks and not np.any(picks, axis=0).all():
            return int(np.any(picks, axis=0).argmin())
    return 0
