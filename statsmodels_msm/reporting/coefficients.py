"""Hazard ratios, and the table of diagnoses."""

import html
import re
import textwrap
from math import prod

import numpy as np
import pandas as pd

from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.reporting.baselines import baseline_kind
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.specification import Specification

_LONG_NAME = 28  # characters, past which a summary outgrows its usual width


def shortened(name: str) -> str:
    """Leave out of a printed name what its level repeats, or a reader can do without."""
    name = re.sub(r"piecewise\(([^,]+),.*?\)\[(?:T\.)?([^\]]*)\]", r"\1 \2", name)
    if len(name) > _LONG_NAME:
        name = re.sub(r"knots=\[[^\]]*\]", "knots=...", name)
        name = re.sub(r"C\((\w+), (?:Treatment\([^()]*\)|levels=\[[^\]]*\])\)", r"C(\1)", name)
    return name


def split_name(design: Design, param: int) -> tuple[str, str]:
    """Return a parameter's predictor, and the rest of its name as it is printed."""
    predictor = design.predictor_names[design.predictor[param]]
    return predictor, shortened(design.names[param][len(predictor) + 1 :])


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
    effects = [
        design.names[param]
        for term in design.terms
        if term.predictor in levelled and design.on_hazard(term) and _gives_ratios(design, term)
        for param in term.params
    ]
    logs = pd.DataFrame({"hazard_ratio": params, "lower": limits[0], "upper": limits[1]})
    with np.errstate(over="ignore"):
        return logs.apply(np.exp).assign(pvalue=pvalues).loc[effects]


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
    if len(factors) == 1 and "(" in term.name and baseline_kind(design, factors[0]):
        return False
    return not (design.is_offset(term) or _gives_rates(design, term) or any(map(is_basis, factors)))


def is_basis(factor: Factor) -> bool:
    """Say whether a factor's columns mean something only together."""
    expression = factor.expression
    if factor.categorical:
        return bool(re.search(r",\s*(contrast\s*=\s*)?(Poly|Helmert)\b", expression.name))
    patsys = re.match(r"(bs|cr|cc|te)\(", expression.name)
    return bool(factor.basis or patsys or factor.width > len(expression.columns))


class _Diagnosis(pd.DataFrame):
    """A table of sentences, which pandas would cut short."""

    def __repr__(self) -> str:
        paragraphs = []
        for name, row in self.iterrows():
            paragraphs.append(f"{name}: {row['problem']} (estimate {row['estimate']:.3g})")
            text = textwrap.fill(f"{row['evidence']} {row['advice']}", 86)
            paragraphs.append(textwrap.indent(text, "  "))
        return "\n".join(paragraphs) or "Every parameter is identified."

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def diagnosis(spec: Specification, fit: FitOutput) -> pd.DataFrame:
    """Tabulate the findings."""
    return _Diagnosis(
        [(fit.params[f.param], f.problem, f.evidence, f.advice) for f in fit.findings],
        index=pd.Index([spec.design.names[f.param] for f in fit.findings], name="parameter"),
        columns=["estimate", "problem", "evidence", "advice"],
    )
