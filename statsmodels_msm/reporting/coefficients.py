"""Coefficients on the scales that get reported, and the table of diagnoses."""

import ast
import html
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_msm._messages import require_level
from statsmodels_msm.fitting.record import FitRecord
from statsmodels_msm.inference.wald import coefficients, fitted_contrasts
from statsmodels_msm.specification.design import Design, Term
from statsmodels_msm.specification.expressions import called
from statsmodels_msm.specification.specification import Specification


def _baseline_kind(design: Design, term: Term) -> str | None:
    """Return 'gompertz' or 'weibull' for a term that is one, alone."""
    if len(term.factors) != 1 or not design.uses_time(term):
        return None
    tree = design.factors[term.factors[0]].expression.tree
    kind = "gompertz" if isinstance(tree, ast.Name) else called(tree)
    return kind if kind in ("gompertz", "weibull") and len(term.params) == 1 else None


def hazard_ratios(spec: Specification, fit: FitRecord, alpha: float) -> pd.DataFrame:
    """Tabulate exp(coefficient) and its interval."""
    design = spec.design
    effects = [
        param
        for term in design.terms
        if term.factors and not design.basis(term)
        if not (_baseline_kind(design, term) and "(" in term.name)
        for param in term.params
    ]
    found = coefficients(fit, alpha)
    logs = {"hazard_ratio": fit.params, "lower": found.lower, "upper": found.upper}
    with np.errstate(over="ignore"):
        table = pd.DataFrame(logs, list(design.names)).apply(np.exp)
    return table.assign(pvalue=found.pvalue).iloc[effects]


def baseline_params(spec: Specification, fit: FitRecord, alpha: float) -> pd.DataFrame:
    """Tabulate the natural parameters, with delta-method errors."""
    require_level(alpha)
    reach, rows = special.ndtri(1 - alpha / 2), []
    for transition, name in enumerate(spec.graph.names):
        for kind, parameter, value, gradient in _natural(spec.design, fit, transition):
            error = fitted_contrasts(gradient[None], fit).error[0]
            numbers = np.array([value, value - reach * error, value + reach * error])
            if parameter == "rate":  # `value` is its log, where the interval is made
                with np.errstate(over="ignore"):
                    numbers = np.exp(numbers)
                error *= numbers[0]
            rows.append((name, parameter, kind, numbers[0], error, *numbers[1:]))
    columns = ["transition", "parameter", "baseline", "estimate", "se", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def _natural(
    design: Design, fit: FitRecord, transition: int
) -> Iterator[tuple[str, str, float, Any]]:
    """Yield a transition's baseline parameters, each with its gradient."""
    terms = [term for term in design.terms if term.transition == transition]
    # An interaction with time is a covariate effect, and vanishes at the baseline.
    timed = [term for term in terms if len(term.factors) == 1 and design.uses_time(term)]
    kinds = [_baseline_kind(design, term) for term in timed]
    intercepts = [term.params[0] for term in terms if not term.factors]
    if not intercepts or len(timed) > 1 or None in kinds:
        return
    unit = np.eye(len(fit.params))
    log_rate, by_rate = fit.params[intercepts[0]], unit[intercepts[0]]
    if not timed:
        yield "exponential", "rate", log_rate, by_rate
        return
    slope, by_slope = fit.params[timed[0].params[0]], unit[timed[0].params[0]]
    if kinds[0] == "gompertz":
        yield "gompertz", "rate", log_rate, by_rate
        yield "gompertz", "slope", slope, by_slope
        return
    if slope > -1:  # otherwise the power of time is no Weibull hazard, and has no rate
        yield "weibull", "rate", log_rate - np.log1p(slope), by_rate - by_slope / (1 + slope)
    yield "weibull", "shape", 1 + slope, by_slope


class _Diagnosis(pd.DataFrame):
    """A table of sentences, which pandas would cut short."""

    def __repr__(self) -> str:
        paragraphs = [
            f"{name}: {row['problem']} (estimate {row['estimate']:.3g})\n"
            + textwrap.fill(
                f"{row['evidence']} {row['advice']}",
                88,
                initial_indent="  ",
                subsequent_indent="  ",
            )
            for name, row in self.iterrows()
        ]
        return "\n".join(paragraphs) or "Every parameter is identified."

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def diagnosis(spec: Specification, fit: FitRecord) -> pd.DataFrame:
    """Tabulate the findings."""
    return _Diagnosis(
        [(fit.params[f.param], f.problem, f.evidence, f.advice) for f in fit.findings],
        index=pd.Index([spec.design.names[f.param] for f in fit.findings], name="parameter"),
        columns=["estimate", "problem", "evidence", "advice"],
    )
