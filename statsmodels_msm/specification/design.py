"""The log hazard of every transition, as coefficients times shared design columns.

Transitions that use the same column share it, and column 0 is the constant. Design
matrices are (columns, rows), to match the numerical core.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.column_types import Columns, ColumnType, restore
from statsmodels_msm.specification.expressions import Expression
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.penalised import Basis

# A factor, with one of its numeric columns or a contrast's value at each level.
Part = tuple[int, int | tuple[float, ...]]


@dataclass(frozen=True)
class Term:
    """One term of one transition's formula, and its parameters."""

    transition: int
    name: str
    factors: tuple[int, ...]
    params: tuple[int, ...]


class UndefinedTermError(ValueError):
    """A term is not finite in some rows. Callers reword this for their own rows."""

    def __init__(self, term: str, rows: Ints) -> None:
        super().__init__(f"The term {term} is not finite.")
        self.term, self.rows = term, rows


@dataclass(frozen=True)
class Design:
    """Learnt factors, the columns made of them, and where each parameter acts."""

    graph: Graph
    time: str
    types: dict[str, ColumnType]  # of every column that formulas use, time aside
    factors: tuple[Factor, ...]
    columns: tuple[tuple[Part, ...], ...]
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    column: Ints  # of each parameter

    @cached_property
    def transition(self) -> Ints:
        """The transition of each parameter."""
        return np.array([term.transition for term in self.terms for _ in term.params], int)

    @cached_property
    def varies(self) -> bool:
        """Whether any hazard depends on time."""
        return any(self.uses_time(term) for term in self.terms)

    @cached_property
    def timed(self) -> Bools:
        """Whether each design column depends on time."""
        return np.array([self.time in self._inputs(parts) for parts in self.columns])

    @cached_property
    def clocked(self) -> list[str]:
        """The covariates that are part of a column that depends on time."""
        inputs = [self._inputs(self.columns[at]) for at in np.flatnonzero(self.timed)]
        return [name for name in self.types if any(name in used for used in inputs)]

    def _inputs(self, parts: tuple[Part, ...]) -> set[str]:
        return {name for at, _ in parts for name in self.factors[at].expression.columns}

    def uses_time(self, term: Term) -> bool:
        """Say whether a term mentions the time column."""
        return any(self.time in self.factors[at].expression.columns for at in term.factors)

    def basis(self, term: Term) -> Basis | None:
        """Return the basis of a penalised term, and None for any other."""
        return self.factors[term.factors[0]].basis if term.factors else None

    def label(self, term: Term) -> str:
        """Name a term with its transition."""
        return f"{self.graph.names[term.transition]}:{term.name}"

    def shown_names(self, marked: Bools) -> list[str]:
        """Name the marked parameters, and a penalised term only once."""
        names = (
            self.label(term) if self.basis(term) else self.names[param]
            for term in self.terms
            for param in term.params
            if marked[param]
        )
        return list(dict.fromkeys(names))

    def extrapolation(self, columns: Columns, time: Floats) -> list[str]:
        """Say which penalised terms these rows would use beyond what they learnt."""
        notes = []
        for factor in self.factors:
            if factor.basis:
                call = factor.expression.evaluate(self.variables(columns, time))
                if how := factor.basis.extrapolation(*call.arguments):
                    notes.append(f"{factor.expression.name} {how}")
        return notes

    def variables(self, columns: Columns, time: Floats) -> dict[str, Any]:
        """Return the values that formulas see, on these rows at these times."""
        return {**restore(self.types, columns), self.time: time}

    def matrix(self, columns: Columns, time: Floats) -> Floats:
        """Evaluate every design column on these rows at these times."""
        variables = self.variables(columns, time)
        values = [factor.values(variables) for factor in self.factors]
        for factor, value in zip(self.factors, values, strict=True):
            valid = value >= 0 if factor.categorical else np.isfinite(value).all(axis=0)
            if not valid.all():
                raise UndefinedTermError(factor.expression.name, np.flatnonzero(~valid))
        matrix = np.ones((len(self.columns), len(time)))
        for row, parts in zip(matrix, self.columns, strict=True):
            for factor_at, pick in parts:
                value = values[factor_at]
                row *= value[pick] if isinstance(pick, int) else np.array(pick)[value]
        return matrix

    def table(self, params: Floats) -> Floats:
        """Lay (..., parameters) out as (..., transitions, columns)."""
        table = np.zeros((*params.shape[:-1], len(self.graph.names), len(self.columns)))
        table[..., self.transition, self.column] = params
        return table

    def with_covariate(self, name: str, transition: int) -> "Design":
        """Return the design with a new numeric column acting on one transition."""
        at = len(self.factors)
        return replace(
            self,
            types={**self.types, name: ColumnType()},
            factors=(*self.factors, Factor(Expression(name, "_c0", (name,), {}), 1)),
            columns=(*self.columns, ((at, 0),)),
            terms=(*self.terms, Term(transition, name, (at,), (len(self.names),))),
            names=(*self.names, f"{self.graph.names[transition]}:{name}"),
            column=np.append(self.column, len(self.columns)),
        )
