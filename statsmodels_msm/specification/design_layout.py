"""The log hazard of every transition, as coefficients times shared design columns.

Transitions that use the same column share it, and column 0 is the constant.

Each formula belongs to a `Predictor`. The emissions' factors and columns come after the hazards',
and are their own.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.expressions import Expression, called
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.penalised import Basis, LevelBasis
from statsmodels_msm.specification.predictors import Kind, Predictor, Term

# A factor, with one of its numeric columns or a contrast's value at each level.
Part = tuple[int, int | tuple[float, ...]]


def states_using(
    graph: Graph, covariates: Iterable[str], used: Iterable[tuple[int, Expression]]
) -> dict[str, Bools]:
    """Mark each covariate's states, from pairs of a transition and a factor of its formula."""
    users = {name: np.zeros(len(graph.states), dtype=bool) for name in covariates}
    for transition, expression in used:
        for name in users.keys() & expression.columns:
            users[name][graph.rate_states[transition]] = True
    return users


@dataclass(frozen=True)
class DesignLayout:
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

    @cached_property
    def predictors(self) -> list[Predictor]:
        """Every predictor, kind by kind."""
        graph = self.graph
        visits = zip(graph.visit_names, graph.prompting, strict=True)
        return [
            *(Predictor(name, Kind.TRANSITION, at) for at, name in enumerate(graph.names)),
            *(Predictor(name, Kind.VISIT, state) for name, state in visits),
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
        """Say whether a term acts on a rate of the expanded graph, as no emission's does."""
        kind = self.predictor_of(term).kind
        return kind is not Kind.EMISSION and (kind is not Kind.VISIT or self.graph.with_visits)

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
        """The factors that hazards use, by position."""
        used = {at for _, at in self._factor_uses}
        return {at: self.factors[at] for at in sorted(used)}

    @property
    def _factor_uses(self) -> list[tuple[int, int]]:
        """Each transition, with each factor of its hazard."""
        return [(term.predictor, at) for term in self.hazard_terms for at in term.factors]

    @property
    def _hazard_columns(self) -> list[int]:
        of_rates = self.predictor < len(self.graph.acts)
        return list(map(int, self.column[of_rates]))

    @cached_property
    def width(self) -> int:
        """The number of columns that hazards use."""
        return max(self._hazard_columns) + 1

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

    @cached_property
    def timed(self) -> Bools:
        """Whether each design column depends on time."""
        return np.array([self.time in self._inputs(parts) for parts in self.columns[: self.width]])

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

    def is_offset(self, term: Term) -> bool:
        """Say whether a term is an offset."""
        return any(called(self.factors[at].expression.tree) == "offset" for at in term.factors[:1])

    @cached_property
    def random_terms(self) -> list[Term]:
        """The terms that are random effects."""
        return list(filter(self.is_random, self.hazard_terms))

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
    def factor_states(self) -> dict[int, Bools]:
        """For each of the hazards' factors, the states whose hazards use it."""
        users = {at: np.zeros(len(self.graph.states), dtype=bool) for at in self.hazard_factors}
        for own, at in self._factor_uses:
            users[at][self.graph.rate_states[own]] = True
        return users

    def idle(self, states: Bools) -> set[int]:
        """Return the factors that no hazard out of these states uses."""
        return {at for at, users in self.factor_states.items() if not users[states].any()}

    def label(self, term: Term) -> str:
        """Name a term with its predictor."""
        return f"{self.predictor_of(term).name}:{term.name}"

    def shown_names(self, marked: Bools) -> list[str]:
        """Name the marked parameters, and a penalised term only once."""
        own = ((term, at) for term in self.terms for at in term.params if marked[at])
        names = (self.label(term) if self.basis(term) else self.names[at] for term, at in own)
        return list(dict.fromkeys(names))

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
