"""The log hazard of every transition, as coefficients times shared design columns.

Transitions that use the same column share it, and column 0 is the constant. Design
matrices are (columns, rows), to match the numerical core.

Each formula belongs to a `Predictor`. The emissions' factors and columns come after the hazards',
and are their own.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.background import Background
from statsmodels_msm.specification.column_types import (
    Columns,
    ColumnType,
    is_borrowed,
    restore,
    take,
)
from statsmodels_msm.specification.expressions import Expression, called
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.life_table import LOG_ZERO
from statsmodels_msm.specification.penalised import Basis, LevelBasis
from statsmodels_msm.specification.predictors import Kind, Predictor, Term
from statsmodels_msm.specification.stay import ENTERED, on_stay_clock

# A factor, with one of its numeric columns or a contrast's value at each level.
Part = tuple[int, int | tuple[float, ...]]


class UndefinedTermError(ValueError):
    """A term is not finite in some rows. Callers reword this for their own rows."""

    def __init__(self, term: str, rows: Ints, why: str = "") -> None:
        super().__init__(f"The term {term} is not finite.")
        self.why = why  # if it is the background: what its table lacks for the first of them
        self.term = term
        self.rows = rows


def states_using(
    graph: Graph, covariates: Iterable[str], used: Iterable[tuple[int, Expression]]
) -> dict[str, Bools]:
    """Mark each covariate's states, from pairs of a transition and a factor of its formula."""
    users = {name: np.zeros(len(graph.states), dtype=bool) for name in covariates}
    for transition, expression in used:
        for name in users.keys() & expression.columns:
            users[name][graph.source[transition]] = True
    return users


@dataclass(frozen=True)
class Design:
    """Learnt factors, the columns made of them, and where each parameter acts."""

    graph: Graph
    time: str
    types: dict[str, ColumnType]  # of every column that hazards use, time aside
    factors: tuple[Factor, ...]
    columns: tuple[tuple[Part, ...], ...]
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    column: Ints  # of each parameter
    emission_names: tuple[str, ...] = ()  # of those predictors
    emission_types: dict[str, ColumnType] = field(default_factory=dict)
    stay: str | None = None  # the name of the stay clock, if a hazard uses it
    known_column: int | None = None  # the log of the background, if the graph has one

    @cached_property
    def predictors(self) -> list[Predictor]:
        """Every predictor, kind by kind."""
        graph = self.graph
        return [
            *(Predictor(name, Kind.TRANSITION, at) for at, name in enumerate(graph.names)),
            *(Predictor(graph.rate_names[at], Kind.PHASE, at) for at in graph.from_phases),
            *(Predictor(name, Kind.EMISSION, at) for at, name in enumerate(self.emission_names)),
        ]

    @cached_property
    def predictor_names(self) -> list[str]:
        """Their names."""
        return [predictor.name for predictor in self.predictors]

    def positions(self, kind: Kind) -> Ints:
        """List the positions of the predictors of one kind."""
        return np.flatnonzero([predictor.kind is kind for predictor in self.predictors])

    def predictor_of(self, term: Term) -> Predictor:
        """Return the predictor whose formula has a term."""
        return self.predictors[term.predictor]

    @cached_property
    def predictor(self) -> Ints:
        """The position of each parameter's predictor."""
        return np.array([term.predictor for term in self.terms for _ in term.params], int)

    def on_hazard(self, term: Term) -> bool:
        """Say whether a term acts on a hazard, and not on an emission."""
        return self.predictor_of(term).kind is not Kind.EMISSION

    @cached_property
    def hazard_terms(self) -> list[Term]:
        """The terms that do."""
        return list(filter(self.on_hazard, self.terms))

    @cached_property
    def hazard_params(self) -> Ints:
        """Their parameters, random effects aside."""
        terms = filter(self.on_hazard, self.fixed_terms)
        return np.array([param for term in terms for param in term.params], int)

    @cached_property
    def hazard_factors(self) -> dict[int, Factor]:
        """Their factors and the background's, by position."""
        used = {at for _, at in self._factor_uses}
        return {at: self.factors[at] for at in sorted(used)}

    @cached_property
    def _factor_uses(self) -> list[tuple[int, int]]:
        """Each transition, with each factor of its hazard."""
        fitted = [(term.predictor, at) for term in self.hazard_terms for at in term.factors]
        return fitted + [(own, at) for own in self.graph.background for at in self._known_factors]

    @property
    def _known_factors(self) -> list[int]:
        parts = () if self.known_column is None else self.columns[self.known_column]
        return [at for at, _ in parts]

    @property
    def background(self) -> Background | None:
        """The known hazard, if there is one and it is not left out."""
        return next((Background(self.factors[at].expression) for at in self._known_factors), None)

    @property
    def _known_coefficient(self) -> float:
        return 1.0 if self._known_factors else LOG_ZERO

    @cached_property
    def known_table(self) -> Floats:
        """What the background adds to `table`, whatever the parameters."""
        table = np.zeros((len(self.graph.origin), self.width))
        table[self.graph.known, self.known_column or 0] = self._known_coefficient
        return table

    @cached_property
    def net(self) -> "Design":
        """The same moves and columns, with a background of zero that needs no covariate."""
        if not self._known_factors:
            return self
        columns = [() if at == self.known_column else own for at, own in enumerate(self.columns)]
        design = replace(self, columns=tuple(columns))
        used = {name for one in design.hazard_factors.values() for name in one.expression.columns}
        return replace(
            design, types={name: self.types[name] for name in self.types if name in used}
        )

    @cached_property
    def width(self) -> int:
        """The number of columns that hazards use."""
        params = [param for term in self.hazard_terms for param in term.params]
        return max(int(self.column[params].max()), self.known_column or 0) + 1

    @cached_property
    def links(self) -> tuple[Ints, Ints]:
        """Each parameter, with each row of the table of coefficients that it moves.

        That table has a row for each transition of the expanded graph, and then `emission_rows`.
        """
        acts = linalg.block_diag(self.graph.acts, np.eye(len(self.emission_names)))
        params, moved = np.nonzero(acts[self.predictor])
        return params, moved

    @property
    def emission_rows(self) -> Ints:
        """The row of each of the emissions' predictors in that table."""
        return len(self.graph.origin) + np.arange(len(self.emission_names))

    @cached_property
    def varies(self) -> bool:
        """Whether any hazard depends on time."""
        return any(self.time in one.expression.columns for one in self.hazard_factors.values())

    @property
    def constant(self) -> bool:
        """Whether none does, nor on the time of entry."""
        return not self.varies and not self.stay

    @cached_property
    def timed(self) -> Bools:
        """Whether each design column depends on time."""
        return np.array([self.time in self._inputs(parts) for parts in self.columns[: self.width]])

    def inputs_of(self, columns: Bools) -> list[str]:
        """Name the covariates that are part of some design columns."""
        inputs = [self._inputs(self.columns[at]) for at in np.flatnonzero(columns)]
        return [name for name in self.inputs if any(name in used for used in inputs)]

    def columns_leaving(self, state: int) -> Bools:
        """Mark the design columns of the hazards out of a state."""
        graph = self.graph
        moves = graph.acts[:, graph.reported[graph.expanded.source] == state].any(axis=1)
        params = np.isin(self.predictor, np.flatnonzero(moves))
        return np.isin(np.arange(self.width), self.column[params])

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

    def is_excess(self, predictor: int) -> bool:
        """Say whether a predictor is of a hazard over and above a background."""
        _, kind, place = self.predictors[predictor]
        own = self.graph.origin[place] if kind is Kind.PHASE else place
        return kind is not Kind.EMISSION and own in self.graph.background

    def is_offset(self, term: Term) -> bool:
        """Say whether a term is an offset."""
        return any(called(self.factors[at].expression.tree) == "offset" for at in term.factors[:1])

    @cached_property
    def random_terms(self) -> list[Term]:
        """The terms that are random effects."""
        return list(filter(self.is_random, self.terms))

    @cached_property
    def fixed_terms(self) -> list[Term]:
        """All the other terms, smooths among them."""
        return [term for term in self.terms if not self.is_random(term)]

    def require_fixed(self, refusal: str) -> None:
        """Refuse random effects."""
        if self.random_terms:
            raise SpecificationError(refusal)

    @cached_property
    def common(self) -> Ints:
        """The parameters of the fixed terms."""
        return np.array([param for term in self.fixed_terms for param in term.params], int)

    @cached_property
    def optional(self) -> set[str]:
        """The covariates that only name levels of random effects, and so may be None."""
        optional = set(self.types)
        for factor in self.hazard_factors.values():
            own = factor.expression
            optional -= {n for n in own.columns if not (factor.groups and own.only_labels(n))}
        return optional

    @cached_property
    def users(self) -> dict[str, Bools]:
        """For each covariate, the states whose hazards use it."""
        used = ((own, self.factors[at].expression) for own, at in self._factor_uses)
        return states_using(self.graph, self.types, used)

    @cached_property
    def inputs(self) -> dict[str, ColumnType]:
        """All that hazards need of a row beside its time: `types`, and any time of entry."""
        return self.types | {ENTERED: ColumnType()} if self.stay else self.types

    @cached_property
    def factor_states(self) -> dict[int, Bools]:
        """For each of the hazards' factors, the states whose hazards use it."""
        users = {at: np.zeros(len(self.graph.states), dtype=bool) for at in self.hazard_factors}
        for own, at in self._factor_uses:
            users[at][self.graph.source[own]] = True
        return users

    def idle(self, states: Bools) -> set[int]:
        """Return the factors that no hazard out of these states uses."""
        return {at for at, users in self.factor_states.items() if not users[states].any()}

    @cached_property
    def stay_factors(self) -> list[int]:
        """The factors that use the stay clock."""
        found = self.hazard_factors.items()
        return [at for at, one in found if {ENTERED, self.stay} & {*one.expression.columns}]

    @cached_property
    def stay_states(self) -> Bools:
        """Whether each state's hazards use it."""
        none = np.zeros(len(self.graph.states), dtype=bool)
        return np.any([none, *(self.factor_states[at] for at in self.stay_factors)], axis=0)

    def uses_stay(self, transition: int) -> bool:
        """Say whether a transition's hazard does."""
        return any(own == transition and at in self.stay_factors for own, at in self._factor_uses)

    @property
    def homogeneous(self) -> bool:
        """Whether a stay has the same hazards whenever it begins."""
        factors = self.on_stay_clock.hazard_factors.values()
        return not any({ENTERED, self.time} & {*one.expression.columns} for one in factors)

    @cached_property
    def on_stay_clock(self) -> "Design":
        """The same hazards, as functions of the time since entry. `time` names that clock."""
        if self.stay in (None, self.time):
            return self
        stay = str(self.stay)
        factors = list(self.factors)
        for at, one in self.hazard_factors.items():
            factors[at] = one.rewritten(on_stay_clock(one.expression, self.time, stay))
        return replace(self, time=stay, factors=tuple(factors))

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

    def label(self, term: Term) -> str:
        """Name a term with its predictor."""
        return f"{self.predictor_of(term).name}:{term.name}"

    def shown_names(self, marked: Bools) -> list[str]:
        """Name the marked parameters, and a penalised term only once."""
        own = ((term, at) for term in self.terms for at in term.params if marked[at])
        names = (self.label(term) if self.basis(term) else self.names[at] for term, at in own)
        return list(dict.fromkeys(names))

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

    @cached_property
    def _table_places(self) -> tuple[Ints, Ints]:
        at, rate = np.nonzero(self.graph.acts[self.predictor[self.hazard_params]])
        return self.hazard_params[at], rate

    def table(self, params: Floats) -> Floats:
        """Lay (..., parameters) out as (..., expanded transitions, columns), with no effects."""
        own, rate = self._table_places
        table = np.zeros((*params.shape[:-1], len(self.graph.origin), self.width))
        table[..., rate, self.column[own]] = params[..., own]
        return table

    def params_of(self, emissions: Ints) -> Bools:
        """Mark the parameters of some of the emissions' predictors, given by their places."""
        return np.isin(self.predictor, self.positions(Kind.EMISSION)[emissions])

    def columns_of(self, emissions: Ints) -> Ints:
        """List the constant column, and the others of those predictors."""
        return np.union1d(0, self.column[self.params_of(emissions)])

    def emission_table(self, params: Floats, emissions: Ints) -> Floats:
        """Lay (..., parameters) out as (..., those predictors, their columns)."""
        columns = self.columns_of(emissions)
        positions = self.positions(Kind.EMISSION)[emissions.ravel()]
        at, own = np.nonzero(np.equal.outer(positions, self.predictor))
        table = np.zeros((*params.shape[:-1], len(positions), len(columns)))
        table[..., at, np.searchsorted(columns, self.column[own])] = params[..., own]
        return table.reshape(*params.shape[:-1], *emissions.shape, len(columns))
