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
from statsmodels_msm.specification.expressions import Expression, called
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.penalised import Basis, LevelBasis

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

    def is_random(self, term: Term) -> bool:
        """Say whether a term is a random effect. Its levels share one design column."""
        return isinstance(self.basis(term), LevelBasis)

    def is_offset(self, term: Term) -> bool:
        """Say whether a term is an offset."""
        return (
            bool(term.factors) and called(self.factors[term.factors[0]].expression.tree) == "offset"
        )

    @cached_property
    def random_terms(self) -> list[Term]:
        """The terms that are random effects."""
        return list(filter(self.is_random, self.terms))

    @cached_property
    def common(self) -> Ints:
        """The parameters that are no random effects."""
        return np.setdiff1d(
            np.arange(len(self.names)), [p for t in self.random_terms for p in t.params]
        )

    @cached_property
    def optional(self) -> set[str]:
        """The covariates that only name levels of random effects, and so may be None."""
        grouping = {
            name: all(
                isinstance(factor.basis, LevelBasis) and factor.expression.only_labels(name)
                for factor in self.factors
                if name in factor.expression.columns
            )
            for name in self.types
        }
        return {name for name in grouping if grouping[name]}

    def levels(self, columns: Columns) -> Ints:
        """Return each random term's level in these rows, as (terms, rows); -1 is a typical one."""
        count = len(next(iter(columns.values()), ()))
        variables = self.variables(columns, np.zeros(count)) if self.random_terms else {}
        used = [term.factors[0] for term in self.random_terms]
        found = {at: self.factors[at].level(variables) for at in set(used)}
        return np.array([found[at] for at in used], dtype=int).reshape(len(used), count)

    def log_hazards(self, params: Floats, matrix: Floats, levels: Ints) -> Floats:
        """Return (transitions, rows), from the design on those rows and their levels."""
        found = self.table(params) @ matrix
        for term, level in zip(self.random_terms, levels, strict=True):
            effects = np.append(params[list(term.params)], 0)
            found[term.transition] += effects[level] * matrix[self.column[term.params[0]]]
        return found

    def written_out(self, matrix: Floats, levels: Ints) -> tuple[Floats, Ints, Ints]:
        """Add a column for each level that these rows have. Their number must be small.

        Also return the parameters that act on the rows, and the column of each.
        """
        parts, params, columns = [matrix], [self.common], [self.column[self.common]]
        for term, level in zip(self.random_terms, levels, strict=True):
            present = np.unique(level[level >= 0])
            columns.append(sum(map(len, parts)) + np.arange(len(present)))
            parts.append(np.equal.outer(present, level) * matrix[self.column[term.params[0]]])
            params.append(term.params[0] + present)
        return (
            np.vstack(parts) if len(parts) > 1 else matrix,
            np.concatenate(params),
            np.concatenate(columns),
        )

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
        """Lay (..., parameters) out as (..., transitions, columns), with no random effects."""
        table = np.zeros((*params.shape[:-1], len(self.graph.names), len(self.columns)))
        table[..., self.transition[self.common], self.column[self.common]] = params[
            ..., self.common
        ]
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
