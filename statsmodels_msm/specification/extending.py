"""Designs made from others, by adding predictors or terms."""

from dataclasses import replace

import numpy as np

from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import Expression
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.predictors import Term


def joined(design: Design, other: Design) -> Design:
    """Return the design with another's predictors added to its emissions'."""
    factors = len(design.factors)
    params = len(design.names)
    columns = [tuple((at + factors, pick) for at, pick in parts) for parts in other.columns[1:]]
    column = np.where(other.column > 0, other.column + len(design.columns) - 1, 0)
    terms = []
    for term in other.terms:
        own = tuple(at + factors for at in term.factors), tuple(at + params for at in term.params)
        terms.append(Term(term.predictor + len(design.predictors), term.name, *own))
    return replace(
        design,
        factors=(*design.factors, *other.factors),
        columns=(*design.columns, *columns),
        terms=(*design.terms, *terms),
        names=(*design.names, *other.names),
        column=np.append(design.column, column),
        emission_names=(*design.emission_names, *other.emission_names),
        emission_types=design.emission_types | other.types,
    )


def with_covariate(design: Design, name: str, transition: int) -> Design:
    """Return the design with a new numeric column acting on one transition."""
    at = len(design.factors)
    return replace(
        design,
        types={**design.types, name: ColumnType()},
        factors=(*design.factors, Factor(Expression(name, "_c0", (name,), {}), 1)),
        columns=(*design.columns, ((at, 0),)),
        terms=(*design.terms, Term(transition, name, (at,), (len(design.names),))),
        names=(*design.names, f"{design.graph.names[transition]}:{name}"),
        column=np.append(design.column, len(design.columns)),
    )
