"""A design's columns and log hazards, evaluated on rows.

Design matrices are (columns, rows), to match the numerical core.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.column_types import (
    Columns,
    ColumnType,
    is_borrowed,
    restore,
    take,
)
from statsmodels_msm.specification.design_background import BackgroundLayout
from statsmodels_msm.specification.design_frailty import FRAILTY, FrailtyLayout
from statsmodels_msm.specification.design_visits import VisitLayout
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.stay import ENTERED


class UndefinedTermError(ValueError):
    """A term is not finite in some rows. Callers reword this for their own rows."""

    def __init__(self, term: str, rows: Ints, why: str = "") -> None:
        super().__init__(f"The term {term} is not finite.")
        self.why = why  # if it is the background: what its table lacks for the first of them
        self.term = term
        self.rows = rows


@dataclass(frozen=True)
class Design(BackgroundLayout, VisitLayout, FrailtyLayout):
    """The layout of a model's hazards and emissions, which can be evaluated on rows."""

    def levels(self, columns: Columns) -> Ints:
        """Return each random term's level in these rows, as (terms, rows); -1 is a typical one."""
        count = len(next(iter(columns.values()), ()))
        variables = self.variables(columns, np.zeros(count)) if self.random_terms else {}
        used = [term.factors[0] for term in self.random_terms]
        found = {at: self.factors[at].level(variables) for at in set(used)}
        return np.array([found[at] for at in used], dtype=int).reshape(len(used), count)

    def log_hazards(self, params: Floats, matrix: Floats, levels: Ints) -> Floats:
        """Return (expanded transitions, rows), from the rows' design and levels."""
        found = (self.table(params) + self.known_table) @ matrix
        for term, level in zip(self.random_terms, levels, strict=True):
            effects = np.append(params[list(term.params)], 0)
            column = matrix[self.column[term.params[0]]]
            found[self.graph.acts[term.predictor]] += effects[level] * column
        return found

    def written_out(self, matrix: Floats, levels: Ints) -> tuple[Floats, Ints, Ints, Ints]:
        """Add a column for each level that these rows have. Their number must be small.

        Also return the parameters that act on the rows, each with an expanded transition
        and a column. After the named parameters, each term has one for the effect of a new level,
        and the last is the background's coefficient.
        """
        parts = [matrix]
        params = [self.hazard_params]
        columns = [self.column[self.hazard_params]]
        like = [self.hazard_params]  # a named parameter of the same term
        for at, (term, level) in enumerate(zip(self.random_terms, levels, strict=True)):
            present = np.unique(level)
            columns.append(sum(map(len, parts)) + np.arange(len(present)))
            parts.append(np.equal.outer(present, level) * matrix[self.column[term.params[0]]])
            params.append(np.where(present < 0, len(self.names) + at, term.params[0] + present))
            like.append(np.full(len(present), term.params[0]))
        own, rate = np.nonzero(self.graph.acts[self.predictor[np.concatenate(like)]])
        matrix = np.vstack(parts) if len(parts) > 1 else matrix
        known, column = np.nonzero(self.known_table)
        last = np.full(len(known), len(self.names) + len(self.random_terms))
        acting = np.append(np.concatenate(params)[own], last)
        return (
            matrix,
            acting,
            np.append(rate, known),
            np.append(np.concatenate(columns)[own], column),
        )

    def with_new_levels(self, params: Floats) -> Floats:
        """Give (rows, parameters) the effects of new levels, as zeros, unless it has them.

        Any background's coefficient follows.
        """
        lacking = len(self.names) + len(self.random_terms) - params.shape[1]
        params = np.pad(params, ((0, 0), (0, lacking))) if lacking > 0 else params
        if self.graph.background and lacking >= 0:
            return np.pad(params, ((0, 0), (0, 1)), constant_values=self._known_coefficient)
        return params

    def extrapolation(
        self, columns: Columns, time: Floats, states: Bools | None = None
    ) -> list[str]:
        """Say which penalised terms these rows would use beyond what they learnt.

        A term in the stay clock counts only in its own states, if the rows' `states` are given.
        """
        notes = []
        for at, factor in self.hazard_factors.items():
            rows: Any = slice(None)
            if states is not None and at in self.stay_factors:
                rows = states @ self.factor_states[at]
            if factor.basis and len(time[rows]):
                call = factor.expression.evaluate(self.variables(take(columns, rows), time[rows]))
                if how := factor.basis.extrapolation(*call.arguments):
                    notes.append(f"{factor.expression.name} {how}")
        if self.background:
            notes += self.background.extrapolation(self.variables(columns, time), self.time)
        return notes

    def variables(self, columns: Columns, time: Floats) -> dict[str, Any]:
        """Return the values that formulas see, on these rows at these times."""
        every = self.emission_types | self.inputs
        types = {name: own for name, own in every.items() if name in columns}
        for name in self.optional.intersection(types):
            # An array of booleans could not hold None.
            if types[name].boolean and np.isnan(columns[name]).any():
                types[name] = ColumnType((False, True), text=True)
        return {**restore(types, columns), self.time: time}

    def matrix(
        self,
        columns: Columns,
        time: Floats,
        wanted: Ints | None = None,
        states: Bools | None = None,
    ) -> Floats:
        """Evaluate the hazards' columns, or the wanted ones, on these rows at these times.

        Given the `states` that each row may be in, a factor of the stay clock is evaluated only
        where their hazards use it: another state's stays may be far outside its range.
        """
        made = self.columns[: self.width] if wanted is None else [self.columns[at] for at in wanted]
        variables = self.variables(columns, time)
        used = {at for parts in made for at, _ in parts}
        values = {}
        for at in sorted(used):
            if states is not None and at in self.stay_factors:
                values[at] = self._values_on(at, variables, states @ self.factor_states[at])
            else:
                values[at] = self._values(self.factors[at], variables)
        for at, value in values.items():
            factor = self.factors[at]
            valid = value >= 0 if factor.categorical else np.isfinite(value).all(axis=0)
            if not valid.all():
                needed = ~is_borrowed(columns, factor.expression.columns, len(time))
                if (broken := np.flatnonzero(~valid & needed)).size:
                    known = self.background if at in self._known_factors else None
                    why = known.why_undefined(variables, broken[0]) if known else ""
                    raise UndefinedTermError(factor.expression.name, broken, why)
                values[at] = np.where(valid, value, 0)
        matrix = np.empty((len(made), len(time)))
        for row, parts in zip(matrix, made, strict=True):
            first, *others = [
                values[at][pick] if isinstance(pick, int) else np.array(pick)[values[at]]
                for at, pick in parts
            ] or [1.0]
            row[:] = first
            for other in others:
                row *= other
        if self.frailty and FRAILTY in columns:
            places = np.arange(len(made)) if wanted is None else np.asarray(wanted)
            matrix[places == self.frailty.column] = columns[FRAILTY]
        return matrix

    def _values_on(self, at: int, variables: dict[str, Any], needed: Bools) -> Any:
        """Evaluate a factor on some rows, and give the others its means or its first level."""
        factor = self.factors[at]
        # On the stay clock, terms in time alone come here too. They have a value everywhere.
        in_time = self.time == self.stay and factor.typical is None and not factor.categorical
        if in_time or needed.all():
            return self._values(factor, variables)
        values = np.zeros(len(needed), dtype=int)
        if not factor.categorical:  # its means may be yet to be learnt
            typical = np.zeros(factor.width) if factor.typical is None else factor.typical
            values = np.repeat(typical[:, None], len(needed), axis=1)
        if needed.any():
            values[..., needed] = self._values(factor, take(variables, np.flatnonzero(needed)))
        return values

    def _values(self, factor: Factor, variables: dict[str, Any]) -> Any:
        try:
            return factor.values(variables)
        except DataError as error:
            if set(factor.expression.columns) - {ENTERED} != {self.time}:
                raise
            clock = self.stay if ENTERED in factor.expression.columns else self.time
            raise DataError(
                f"As time passes, {factor.expression.name} takes a level that no fitted row has. "
                f"For steps in time write piecewise({clock}, knots=[...]). ({error})"
            ) from None
