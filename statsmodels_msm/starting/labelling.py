"""Which hidden state has which label: the exchanges that a model allows, and the usual order.

An exchange is an array `old`, which holds the state whose place each one takes.
"""

from collections.abc import Iterator
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.optimisation.coordinates import Moments
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.predictors import Kind
from statsmodels_msm.specification.specification import Specification

_MOST_PERMUTED = 4  # states: with more, only the likely exchanges are tried
_CHANCE = 8.0  # sds over the root of the count: about three standard errors of two states' gap
_WIDEST_TIE = 0.25  # sds: however few the rows, a wider gap is no tie


def exchanges(spec: Specification, likely: Ints) -> Iterator[Ints]:
    """Yield the exchanges that keep the graph as it is. `likely` is an order worth trying."""
    states = np.flatnonzero(spec.codes.lasting)
    each = np.arange(len(states))
    orders: list[Any] = [likely, each[::-1]]
    if len(states) <= _MOST_PERMUTED:
        orders = list(permutations(each))
    else:
        for one, other in combinations(each, 2):
            orders.append(np.where(each == one, other, np.where(each == other, one, each)))
    graph = spec.graph
    adjacent = graph.adjacent.astype(int)
    adjacent[graph.source, graph.target] += np.isin(range(len(graph.names)), graph.background)
    adjacent[graph.source, graph.target] += 2 * np.isin(range(len(graph.names)), graph.dated)
    adjacent[graph.prompting, graph.prompting] = 1
    for order in map(np.array, orders):
        old = np.arange(len(adjacent))
        old[states] = states[order]
        if (order != each).any() and (adjacent[np.ix_(old, old)] == adjacent).all():
            yield old


def anchored(spec: Specification, seen: Ints, old: Ints) -> bool:
    """Say whether the codes `seen`, or a fixed first state, tell exchanged states apart."""
    masks = spec.codes.masks[seen]
    return spec.observation.tells_apart(old) or bool((masks[:, old] != masks).any())


def renaming(spec: Specification, old: Ints) -> sparse.csr_array | None:
    """Return the matrix that exchanges named parameters, or None if the states' terms differ."""
    design = spec.design
    phases = np.bincount(spec.graph.reported)
    if any(one.fixes_labels for one in spec.observation.submodels) or (phases[old] != phases).any():
        return None
    roles: list[dict[Any, int]] = [{} for _ in design.predictor_names]
    for param in design.common:
        roles[design.predictor[param]][design.column[param]] = param
    for term in design.random_terms:  # whose levels share a column
        for level, param in enumerate(term.params):
            roles[term.predictor][design.column[param], term.name, level] = param
    matrix = sparse.lil_array((len(design.names),) * 2)
    for new, before, sign in _predictor_sources(spec, old):
        if roles[new].keys() != roles[before].keys():
            return None
        for role, param in roles[new].items():
            matrix[param, roles[before][role]] = sign
    return sparse.csr_array(matrix)


def _predictor_sources(spec: Specification, old: Ints) -> Iterator[tuple[int, int, int]]:
    """Yield each predictor, with one that it takes its values from, and the sign."""
    graph = spec.graph
    for new, before in enumerate(_moves_from(graph, old)):
        yield new, before, 1
    visits = dict(zip(graph.prompting, spec.design.positions(Kind.VISIT), strict=True))
    for state, new in visits.items():
        yield new, visits[int(old[state])], 1
    rates = _moves_from(graph.expanded, phases_from(graph, old))
    place = dict(zip(graph.from_phases, spec.design.positions(Kind.PHASE), strict=True))
    for rate, new in place.items():
        yield new, place[rates[rate]], 1
    emissions = spec.design.positions(Kind.EMISSION)
    for submodel in spec.observation.submodels:
        for new, before, sign in submodel.exchanged(old):
            yield emissions[new], emissions[before], sign


def phases_from(graph: Graph, old: Ints) -> Ints:
    """Return the same exchange among the states of the expanded graph."""
    depth = np.arange(len(graph.reported)) - graph.entry[graph.reported]
    return graph.entry[old[graph.reported]] + depth


def _moves_from(graph: Graph, old: Ints) -> list[int]:
    number = np.zeros(graph.adjacent.shape, dtype=int)
    for move in reversed(range(len(graph.source))):  # an excess comes before its background
        number[graph.source[move], graph.target[move]] = move
    return list(number[old[graph.source], old[graph.target]])


def outcome_moments(panel: Panel, spec: Specification) -> list[Moments]:
    """Return those of each outcome and its trials."""
    found = []
    for outcome in spec.observation.outcomes:
        *values, weights = panel.measurements(outcome)
        found.append(Moments.of(np.array(values), weights))
    return found


class Ranking(NamedTuple):
    """How the hidden states stand in each outcome's mean and spread, in that order."""

    names: list[str]
    ranks: Ints  # (states, those): equal where a gap may be chance
    means: Floats  # of the first outcome, which settles what is left

    @classmethod
    def of(cls, spec: Specification, moments: list[Moments], levels: Floats) -> "Ranking":
        """Rank the states, from each of the emissions' predictors at the covariates' means."""
        names = []
        ranks = []
        means = []
        for outcome, measured in zip(spec.observation.outcomes, moments, strict=True):
            variance = float(measured.covariance[0, 0])
            own = levels[outcome.predictors] * outcome.units
            tie = min(_CHANCE / np.sqrt(measured.weight), _WIDEST_TIE)
            typical_trials = np.asarray(measured.mean[1])
            with np.errstate(over="ignore"):
                mean = np.nan_to_num(outcome.family.mean(typical_trials, own[:, 0]))
            names += [str(outcome.name), *(f"the spread of {outcome.name}" for _ in outcome.extras)]
            ranks += [_ranks(mean, tie * variance**0.5), *(_ranks(logs, tie) for logs in own.T[1:])]
            means.append(own[:, 0])
        return cls(names, np.transpose(ranks), means[0])

    @property
    def decided_by(self) -> str:
        """The first thing that tells the states apart."""
        return self.names[int(self.ranks.any(axis=0).argmax())]

    @property
    def rising(self) -> Ints:
        """The order of the states, lowest first."""
        return np.lexsort((self.means, *self.ranks.T[::-1]))

    def key(self, order: Ints) -> tuple[list[list[int]], list[float]]:
        """Return what sorts orders of the states. Its first part holds only the clear gaps."""
        return self.ranks[order].tolist(), self.means[order].tolist()


def _ranks(values: Floats, tie: float) -> Ints:
    order = np.argsort(values)
    ranks = np.zeros(len(values), dtype=int)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > tie)
    return ranks


def records_are_mirrored(spec: Specification, logits: Floats) -> bool:
    """Say whether other labels would make the records right more often, given the errors' odds."""
    odds = np.where(np.eye(len(spec.graph.states)), 0, -np.inf)
    odds[tuple(np.transpose(spec.codes.errors))] = logits
    each, labels = optimize.linear_sum_assignment(odds, maximize=True)
    return bool((labels != each).any())
