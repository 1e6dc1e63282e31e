"""One linear map from free to named parameters: params = basis @ free + offset.

It serves sharing, the user's constraints, and the centring that tells a spline from
the intercept. Elimination, unlike a null space by SVD, keeps ties and fixed values
exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from statsmodels_msm._messages import unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.parsing import parse_terms
from statsmodels_msm.specification.predictors import Kind, Term
from statsmodels_msm.specification.restrictions import read_restrictions

_ROUNDING = 1e-12  # of the terms of a sum: what is left when they cancel
_IN_SPAN = 1e-8  # of a column: the residual that rounding leaves in least squares


@dataclass(frozen=True)
class Smooth:
    """The penalised terms that share one set of coefficients, and so are penalised once."""

    terms: tuple[int, ...]
    scale: float  # lambda's natural unit: the largest square of a numeric `by`


@dataclass(frozen=True)
class ParameterMap:
    """The free parameters, and the penalised groups among the named ones.

    Random effects are too many for the matrix, where their rows are zero. Those of each smooth
    are free, and the terms that share it have equal ones.
    """

    basis: Floats
    offset: Floats
    smooths: tuple[Smooth, ...]
    effect: Ints  # each named parameter's place among the free random effects, or -1

    @property
    def k_free(self) -> int:
        """The number of free parameters."""
        return self.basis.shape[1] + int(self.effect.max()) + 1

    @cached_property
    def fixed(self) -> Bools:
        """Whether each named parameter is a constant."""
        return np.asarray(~self.basis.any(axis=1) & (self.effect < 0))

    def rank(self, params: Sequence[int]) -> int:
        """Count the free parameters behind some named ones."""
        rows = list(params)
        return int(np.linalg.matrix_rank(self.basis[rows]) + np.sum(self.effect[rows] >= 0))

    def tied_to(self, param: int) -> list[int]:
        """List the parameters that always equal this one, itself included."""
        equal = (self.basis == self.basis[param]).all(axis=1) & (self.effect == self.effect[param])
        return np.flatnonzero(equal & (self.offset == self.offset[param])).tolist()

    def extended(self, count: int) -> "ParameterMap":
        """Return the map with `count` more parameters, all free."""
        basis = linalg.block_diag(self.basis, np.eye(count))
        offset = np.append(self.offset, np.zeros(count))
        effect = np.append(self.effect, [-1] * count)
        return ParameterMap(basis, offset, self.smooths, effect)

    def on_free(self, rows: Floats) -> Floats:
        """Turn linear functions of the named parameters into ones of the free."""
        effects = np.zeros((self.effect.max() + 1, len(rows)))
        named = np.flatnonzero(self.effect >= 0)
        np.add.at(effects, self.effect[named], rows.T[named])
        return np.hstack([_product(rows, self.basis), effects.T])


def _product(rows: Floats, basis: Floats) -> Floats:
    """Multiply, with exact zeros where terms cancel."""
    product = rows @ basis
    product[np.abs(product) <= _ROUNDING * (np.abs(rows) @ np.abs(basis))] = 0
    return product


def map_parameters(
    design: Design, shared: Any, constraints: Any, sample: Floats, means: Floats, units: Floats
) -> ParameterMap:
    """Build the map. `sample` is a design matrix, and `means` its columns' means.

    `units` are those of the emissions' predictors.
    """
    count = len(design.names)
    basis = np.equal.outer(np.arange(count), design.common).astype(float)
    offset = np.zeros(count)
    leader = np.arange(count)  # of the random terms, by their first parameters

    def basis_vector(param: int) -> Floats:
        return (np.arange(count) == param).astype(float)

    for one, other in _ties(design, shared):
        if one in design.common:
            basis, offset = _impose(basis, offset, basis_vector(one) - basis_vector(other), 0.0)
        else:
            leader[leader == leader[other]] = leader[one]
    for term in filter(design.is_offset, design.terms):
        basis, offset = _impose(basis, offset, basis_vector(term.params[0]), 1.0)
    smooths = _smooths(design, basis, leader, sample, units)
    effect = np.full(count, -1)
    firsts: dict[int, int] = {}  # of each leader's free effects
    for term in design.random_terms:
        first = firsts.setdefault(leader[term.params[0]], effect.max() + 1)
        effect[list(term.params)] = first + np.arange(len(term.params))
    if constraints is not None and (not isinstance(constraints, list) or constraints):
        rows, values = read_restrictions(constraints, design.names, "`constraints`")
        for row, value in zip(rows, values, strict=True):
            if row[effect >= 0].any():
                rule = "`constraints` cannot hold a random effect."
                raise SpecificationError(f"{rule} Fix their variance with `smoothing`.")
            basis, offset = _impose(basis, offset, row, value)
            if not np.isclose(row @ offset, value, rtol=1e-9, atol=1e-12):
                involved = [design.names[at] for at in np.flatnonzero(row)]
                raise SpecificationError(
                    f"The constraint on {', '.join(involved)} contradicts `shared`, an offset or "
                    "an earlier constraint. Remove one of them."
                )
    redundant = _redundant_levels(design, sample)
    for smooth in smooths:
        if redundant.issuperset(smooth.terms):
            params = list(design.terms[smooth.terms[0]].params)
            row = np.zeros(count)
            row[params] = means[design.column[params]]
            basis, offset = _impose(basis, offset, row, 0.0)
    return ParameterMap(basis, offset, smooths, effect)


def _impose(basis: Floats, offset: Floats, row: Floats, value: float) -> tuple[Floats, Floats]:
    """Eliminate one free parameter, unless the row's value is already settled."""
    reduced = _product(row, basis)
    if not reduced.any():
        return basis, offset
    pivot = len(reduced) - 1 - int(np.argmax(np.abs(reduced)[::-1]))
    change = np.outer(basis[:, pivot], reduced / reduced[pivot])
    offset = offset + basis[:, pivot] * (value - row @ offset) / reduced[pivot]
    basis = np.where(np.abs(basis - change) <= _ROUNDING * np.abs(basis), 0, basis - change)
    return np.delete(basis, pivot, axis=1), offset


def _ties(design: Design, shared: Any) -> list[tuple[int, int]]:
    """List the pairs of parameters that `shared` makes equal."""
    if shared is None:
        return []
    if not isinstance(shared, Mapping):
        raise SpecificationError('`shared` must be a dict, such as {"age": [["1->3", "2->3"]]}.')
    ties = []
    for given, groups in shared.items():
        key = str(given)
        for group in _groups(design, key, as_list(groups)):
            first, *others = (_params_of(design, key, member) for member in group)
            for member, params in zip(group[1:], others, strict=True):
                if params.keys() != first.keys():
                    raise SpecificationError(
                        f"{key} is coded differently in {design.predictor_names[group[0]]} and "
                        f"{design.predictor_names[member]}, so it cannot be shared. Give both "
                        "the same intercept and main effects."
                    )
                ties += [(first[column], params[column]) for column in reversed(first)]
    return ties


def _groups(design: Design, key: str, given: list[Any]) -> list[list[int]]:
    def is_key(item: Any) -> bool:
        pair = isinstance(item, tuple) and all(np.isscalar(side) for side in item)
        named = pair and ("->" in str(item[0]) or item[0] in design.predictor_names)
        return isinstance(item, str) or (pair and not named)

    groups = []
    for group in [given] if all(map(is_key, given)) else given:
        found = (find_predictors(design, k, "`shared`") for k in as_list(group))
        groups.append(list(dict.fromkeys(at for some in found for at in some)))
        if len(groups[-1]) < 2:
            rule = f"Each group in `shared` needs two transitions or more; {key} has {group}."
            raise SpecificationError(rule)
    return groups


def find_predictors(design: Design, key: Any, where: str) -> list[int]:
    """Find transitions or other predictors by name. An outcome's name stands for all its states."""
    others = dict.fromkeys(one.name for one in design.predictors if one.kind is not Kind.TRANSITION)
    found = [name for name in others if key in (name, name.rpartition("|")[0])]
    if others and isinstance(key, str) and not found and ("->" not in key or "]->" in key):
        raise unknown("transition or record", key, dict.fromkeys(design.predictor_names), where)
    places = list(map(design.predictor_names.index, found))
    return places or design.graph.find_transitions(key, where)


def matching_terms(design: Design, key: str, predictor: int) -> list[Term]:
    """Find a predictor's terms by name, whatever the spacing or order of factors."""
    terms = [term for term in design.terms if term.predictor == predictor]
    if named := [term for term in terms if term.name == key]:
        return named
    try:
        parsed = parse_terms(key, key)
    except SpecificationError:
        return []
    if named := [term for term in terms if design.is_frailty(term) and (term.name,) in parsed]:
        return named
    wanted = [set(term) for term in parsed[-1:]]
    if key.lstrip().startswith("random"):  # random(a / b) is two terms
        wanted = [set(term) for term in parsed if term]
    names = [factor.expression.name for factor in design.factors]
    return [term for term in terms if {names[at] for at in term.factors} in wanted]


def _params_of(design: Design, key: str, predictor: int) -> dict[int, int]:
    """Map design column to parameter, for a term or for one column of it."""
    name = design.predictor_names[predictor]
    params = [p for term in matching_terms(design, key, predictor) for p in term.params]
    if not params and f"{name}:{key}" in design.names:
        params = [design.names.index(f"{name}:{key}")]
    if not params:
        known = [term.name for term in design.terms if term.predictor == predictor]
        raise unknown("term", key, known, f"`shared`, for transition {name}")
    if params[0] not in design.common and len(params) == 1:
        raise SpecificationError(f"`shared` takes a whole random term, not one level: {key}.")
    return {int(design.column[param]): param for param in reversed(params)}


def _smooths(
    design: Design, basis: Floats, leader: Ints, sample: Floats, units: Floats
) -> tuple[Smooth, ...]:
    """Group spline terms whose coefficients are shared: each group is penalised once."""
    # Terms are alike if they move the same free parameters, or have the same random effects.
    splines = filter(design.basis, design.fixed_terms)
    keys = {term: (basis[list(term.params)] != 0).tobytes() for term in splines}
    keys |= {term: leader[term.params[0]] for term in design.random_terms}
    groups: dict[Any, list[int]] = {}
    for at, term in enumerate(design.terms):
        if term in keys:
            groups.setdefault(keys[term], []).append(at)
    smooths = []
    for terms in groups.values():
        by = np.abs(_level(design, design.terms[terms[0]], sample)).max()
        predictor = design.predictor_of(design.terms[terms[0]])
        if predictor.kind is Kind.EMISSION:
            by /= units[predictor.place]
        smooths.append(Smooth(tuple(terms), float(f"{by**2:.6g}") or 1.0))
    return tuple(smooths)


def _level(design: Design, term: Term, sample: Floats) -> Floats:
    """Return a spline's values when every coefficient is 1: that is, its `by`."""
    return np.asarray(sample[np.unique(design.column[list(term.params)])].sum(axis=0))


def _redundant_levels(design: Design, sample: Floats) -> set[int]:
    """Find the spline terms whose level the rest of their formula already gives."""
    redundant = set()
    spans: dict[int, list[Floats]] = {term.predictor: [] for term in design.terms}
    for transition in np.flatnonzero(design.graph.phased[design.graph.source]).tolist():
        spans[transition] = [sample[0]]  # the phases' intercepts
    for term in design.terms:
        if not design.basis(term) and not design.is_offset(term):
            spans[term.predictor] += [sample[design.column[p]] for p in term.params]
    # In reverse, so that a factor's first level is the centred one.
    for term in reversed(list(filter(design.basis, design.fixed_terms))):
        span = spans[term.predictor]
        level = _level(design, term, sample)
        if span and _in_span(np.array(span).T, level):
            redundant.add(design.terms.index(term))
        else:
            span.append(level)
    return redundant


def _in_span(columns: Floats, target: Floats) -> bool:
    columns = columns / np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
    residual = target - columns @ np.linalg.lstsq(columns, target, rcond=None)[0]
    return bool(np.abs(residual).max() <= _IN_SPAN * np.abs(target).max())
