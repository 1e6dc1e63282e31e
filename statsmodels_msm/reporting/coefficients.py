"""Coefficients on their natural scale: hazard ratios, and baselines at covariates of zero."""

import ast
import re
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_msm._messages import listing, warn
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.wald import critical_value, fitted_contrasts
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.reporting.rendering import EXCESS
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.design_layout import Part
from statsmodels_msm.specification.expressions import called
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED

_LONG_NAME = 28  # characters, past which a summary outgrows its usual width
_TIMES = 16  # at which a column is seen to vanish


def shortened(name: str) -> str:
    """Leave out of a printed name what its level repeats, or a reader can do without."""
    name = re.sub(r"piecewise\(([^,]+),.*?\)\[(?:T\.)?([^\]]*)\]", r"\1 \2", name)
    if len(name) > _LONG_NAME:
        name = re.sub(r"knots=\[[^\]]*\]", "knots=...", name)
        name = re.sub(r"C\((\w+), (?:Treatment\([^()]*\)|levels=\[[^\]]*\])\)", r"C(\1)", name)
    return name


def split_name(design: Design, param: int) -> tuple[str, str]:
    """Return a parameter's predictor, and the rest of its name as it is printed."""
    at = design.predictor[param]
    return printed_name(design, at), shortened(
        design.names[param][len(design.predictor_names[at]) + 1 :]
    )


def printed_name(design: Design, predictor: int) -> str:
    """Return a predictor's name as it is printed."""
    return design.predictor_names[predictor] + (EXCESS if design.is_excess(predictor) else "")


def hazard_ratios(
    spec: Specification, params: pd.Series, limits: pd.DataFrame, pvalues: pd.Series
) -> pd.DataFrame:
    """Tabulate exp(coefficient) and its interval, for one fit or for pooled ones."""
    design = spec.design
    # Where no term gives the level, the user's own columns must, and they are rates.
    levelled = {
        term.predictor
        for term in design.fixed_terms
        if _gives_rates(design, term) or any(is_basis(design.factors[at]) for at in term.factors)
    }
    levelled |= set(np.flatnonzero(spec.graph.phased[spec.graph.source]).tolist())
    terms = (term for term in design.terms if term.predictor in levelled and design.on_hazard(term))
    ratios = [design.names[p] for term in terms if _gives_ratios(design, term) for p in term.params]
    logs = pd.DataFrame({"hazard_ratio": params, "lower": limits[0], "upper": limits[1]})
    with np.errstate(over="ignore"):
        table = logs.apply(np.exp).assign(pvalue=pvalues).loc[ratios]
    if spec.graph.background:
        table["excess"] = [
            design.is_excess(design.predictor[design.names.index(n)]) for n in ratios
        ]
    return table


def ratio_labels(spec: Specification, names: list[str], by_transition: bool) -> pd.DataFrame:
    """Give hazard ratios a `group` and a `label`, in order. By covariate, shared ones come once."""
    design = spec.design
    rows = {}
    for name in names:
        at = design.names.index(name)
        transition, column = split_name(design, at)
        column = re.sub(r"(?:C\((\w+)(?:,[^:]*)?\)|(\w+))\[T\.([^\]]*)\]", r"\1\2 = \3", column)
        tied = [at] if spec.parameters.fixed[at] or by_transition else spec.parameters.tied_to(at)
        tied = [one for one in tied if design.column[one] == design.column[at]]
        if by_transition:
            rows[name] = transition, column
        elif tied[0] == at:
            more = f" and {len(tied) - 1} more" if len(tied) > 1 else ""
            rows[name] = column, transition + more
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["group", "label"])
    return table.iloc[np.argsort(pd.factorize(table["group"])[0], kind="stable")]


def _gives_rates(design: Design, term: Term) -> bool:
    """Say whether a term is the intercept, or has a column for every cell of its factors."""
    factors = [design.factors[at] for at in term.factors]
    cells = prod(factor.width for factor in factors)
    return all(factor.categorical for factor in factors) and len(term.params) == cells


def _gives_ratios(design: Design, term: Term) -> bool:
    factors = [design.factors[at] for at in term.factors]
    if len(factors) == 1 and "(" in term.name and _baseline_kind(design, factors[0]):
        return False
    return not (design.is_offset(term) or _gives_rates(design, term) or any(map(is_basis, factors)))


def is_basis(factor: Factor) -> bool:
    """Say whether a factor's columns mean something only together."""
    expression = factor.expression
    if factor.categorical:
        return bool(re.search(r",\s*(contrast\s*=\s*)?(Poly|Helmert)\b", expression.name))
    inputs = set(expression.columns) - {ENTERED}
    patsys = re.match(r"(bs|cr|cc|te)\(", expression.name)
    return bool(factor.basis or patsys or factor.width > max(len(inputs), 1))


def _baseline_kind(design: Design, factor: Factor) -> str | None:
    """Return 'gompertz' or 'weibull' for a factor that is one."""
    tree = factor.expression.tree
    kind = (
        "gompertz"
        if isinstance(tree, ast.Name) or factor.expression.name == design.stay
        else called(tree)
    )
    timed = design.time in factor.expression.columns
    return kind if timed and kind in ("gompertz", "weibull") else None


def baseline_params(
    spec: Specification, fit: FitOutput, alpha: float, t_df: float | None
) -> pd.DataFrame:
    """Tabulate the natural parameters, with delta-method errors."""
    reach = critical_value(alpha, t_df)
    rows = []
    undefined = []
    for name, family, level, slope in _baselines(spec):
        if not np.isfinite(level + slope).all():
            undefined.append(name)
            continue
        for kind, parameter, value, gradient in _natural(family, level, slope, fit.params):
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
    if "weibull" not in (_baseline_kind(design, one) for one in design.hazard_factors.values()):
        return []
    weibulls = {name: slope for name, kind, _, slope in _baselines(spec) if kind == "weibull"}
    names = [name for name, slope in weibulls.items() if slope @ fit.params <= -1]
    note = (
        f"The weibull() term of {listing(names, quote=False)} has a coefficient of -1 or less, so "
        "the hazard is a falling power of time, with no Weibull shape. It holds over the data, but "
        "cannot be followed back to time 0. Count time from a later origin, or use gompertz()."
    )
    return [note] if names else []


def _natural(
    kind: str, by_level: Floats, by_slope: Floats, params: Floats
) -> Iterator[tuple[str, str, float, Floats]]:
    """Yield a transition's baseline parameters, each with its gradient."""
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


def _baselines(spec: Specification) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Yield each transition whose hazard at covariates of zero is constant, Gompertz or Weibull.

    With it come that kind, and its log hazard's level and slope as rows that act on the parameters.
    """
    design = spec.design
    values = {at: _at_zero(spec, at) for at in design.hazard_factors}
    timed = [design.time in factor.expression.columns for factor in design.factors]

    def product(parts: Any) -> Floats:
        found = np.ones(_TIMES)
        for at, pick in parts:
            own = values[at][pick] if isinstance(pick, int) else np.array(pick)[values[at]]
            found = np.where((found == 0) | (own == 0), 0, found * own)
        return found

    for name in dict.fromkeys(spec.graph.rate_names):
        transition = spec.graph.rate_names.index(name)
        level, slope = np.zeros((2, len(design.names)))
        clocks: set[tuple[Part, ...]] = set()
        acting = np.intersect1d(design.common, design.links[0][design.links[1] == transition])
        for param in np.setdiff1d(acting, design.loadings):
            parts = design.columns[design.column[param]]
            clock = tuple(part for part in parts if timed[part[0]])
            if product(parts).any():
                clocks |= {clock} - {()}
                (slope if clock else level)[param] = product(set(parts) - set(clock))[0]
        kinds = [_baseline_kind(design, design.factors[at]) for one in clocks for at, _ in one]
        if level.any() and len(kinds) <= 1 and None not in kinds:
            yield name, str(kinds[0]) if kinds else "exponential", level, slope


def _at_zero(spec: Specification, at: int) -> Any:
    """Return a factor's values at some times, with numbers at zero and factors at reference."""
    if at in spec.design.stay_factors:
        spec = spec.on_stay_clock
    design = spec.design
    factor = design.factors[at]
    if factor.categorical and isinstance(factor.expression.tree, ast.Name):
        return np.full(_TIMES, _reference(design, at))
    zeros = {name: np.zeros(_TIMES) for name in design.inputs}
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
