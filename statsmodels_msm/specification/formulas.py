"""From formulas to a design. patsy parses them and chooses how factors are coded.

patsy sees only one stand-in row for each factor, and what it decides is copied into
plain data: its own objects cannot be pickled, and code levels row by row in Python.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
import patsy

from statsmodels_msm._messages import warn
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, distinct_rows
from statsmodels_msm.specification import expressions
from statsmodels_msm.specification.agreement import agreed
from statsmodels_msm.specification.background import BACKGROUND
from statsmodels_msm.specification.column_types import ColumnType, is_borrowed, take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.design_frailty import Frailty
from statsmodels_msm.specification.design_layout import Part
from statsmodels_msm.specification.expressions import Expression, Scope, argument, called, calls
from statsmodels_msm.specification.factors import Factor, Variables
from statsmodels_msm.specification.frailty import only_frailty, split_frailty
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.parsing import TermList, idle_powers, parse_factor, parse_terms
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.r_syntax import CONTRASTS, hints
from statsmodels_msm.specification.stay import ENTERED, on_model_time
from statsmodels_msm.specification.telling_rows import FactorRows, learn_factors

_Factors = dict[str, Factor]
# A term's name and factors, then each column's name and parts.
Coded = tuple[str, tuple[int, ...], list[tuple[str, tuple[Part, ...]]]]
_INTERCEPT: Coded = ("Intercept", (), [("Intercept", ())])
_Z: tuple[Part, ...] = ((-1, 0),)  # a frailty's column has no factors, yet is not the constant


@dataclass(frozen=True)
class Formulas:
    """Each predictor's name and terms, as tuples of factors, and each distinct factor."""

    names: list[str]
    terms: list[TermList]
    expressions: dict[str, Expression]
    frailties: list[Frailty | None]  # of each predictor, and not among its terms

    @property
    def frailty(self) -> Frailty | None:
        """The frailty of any of them."""
        return only_frailty(self.frailties)

    def __add__(self, other: "Formulas") -> "Formulas":
        expressions = self.expressions | other.expressions
        frailties = self.frailties + other.frailties
        return Formulas(self.names + other.names, self.terms + other.terms, expressions, frailties)

    def with_stay(self, time: Any, stay: str | None) -> "Formulas":
        """Write the stay clock, if there is one, in the model's time."""
        if stay is None:
            return self
        found = {name: on_model_time(one, time, stay) for name, one in self.expressions.items()}
        return replace(self, expressions=found)


def read_formulas(
    predictors: list[str], texts: list[str], common: str | None, columns: list[Any], caller: Scope
) -> Formulas:
    """Parse each predictor's formula, with the `common` one added."""
    if common is not None and not isinstance(common, str):
        raise SpecificationError('`covariates` must be text, such as "age + sex".')
    has_column = partial(expressions.is_grouping, columns=columns, caller=caller)
    shared = parse_terms(common or "1", "`covariates`", has_column)
    parsed: dict[str, TermList] = {}
    frailties: dict[str, Frailty | None] = {}
    for name, text in zip(predictors, texts, strict=True):
        if text not in parsed:
            merged = _merged(parse_terms(text, name, has_column), shared, name)
            parsed[text], frailties[text] = split_frailty(merged, columns, caller)
    names = dict.fromkeys(f for terms in parsed.values() for term in terms for f in term)
    factors = {name: _read_factor(name, columns, caller) for name in names}
    for name in {x for text in [*parsed, common or "1"] for x in idle_powers(text)}:
        warn(
            f"In a formula, a power of {name} or its product with itself is just {name}, since "
            f"** and * make interactions. For its square write I({name}**2)."
        )
    terms = [parsed[text] for text in texts]
    return Formulas(predictors, terms, factors, [frailties[text] for text in texts])


def _merged(own: TermList, shared: TermList, predictor: str) -> TermList:
    """Return each term of two formulas once, with an intercept only if both have one."""
    merged = {frozenset(term): term for term in own + shared}
    if () not in own or () not in shared:
        merged.pop(frozenset(), None)
    if not merged:
        raise SpecificationError(
            f'The formula of {predictor} has no terms. Write "1" for a constant hazard, or leave '
            "the transition out to forbid it."
        )
    return tuple(merged.values())


def _read_factor(name: str, columns: list[Any], caller: Scope) -> Expression:
    try:
        return expressions.read_expression(name, columns, caller)
    except SpecificationError as error:
        if not (hint := hints(name, columns)):
            raise
        cause = f" {error}" if str(error).startswith("Unknown column") else ""  # a slip too?
        raise SpecificationError(f"Cannot read the term {name}.{hint}{cause}") from error


def learn_design(
    graph: Graph,
    formulas: Formulas,
    time: str,
    types: dict[str, ColumnType],
    variables: Variables,
    as_given: Variables,
    weights: Floats,
    extras: tuple[str, ...] | None = None,
    stays: Callable[[Bools], FactorRows] | None = None,
) -> Design:
    """Learn every factor, and lay out the columns and parameters.

    These are the hazards', unless each predictor has `extras`, if only none: constants that are
    predictors of their own. A factor of the stay clock learns from the `stays` in its own states.
    """
    frailty = formulas.frailty
    if frailty and extras is not None:
        raise SpecificationError(
            f"A frailty acts on hazards only. Take {frailty.term} out of the other formulas."
        )
    rows = {}
    for name, expression in formulas.expressions.items():
        fitted, ranged, counts = variables, as_given, weights
        if stays and ENTERED in expression.columns:
            using = [any(name in term for term in terms) for terms in formulas.terms]
            states = np.isin(range(len(graph.states)), graph.rate_states[using])
            fitted, ranged, counts = stays(states)
        own = _own_rows(fitted, expression, time)
        given = take(ranged, _own_rows(ranged, expression, time))
        rows[name] = take(fitted, own), given, counts[own]
    found = learn_factors(list(formulas.expressions.values()), time, list(rows.values()))
    factors = {name: factor for name, (factor, _) in zip(rows, found, strict=True)}
    contrasts = {name: contrast for name, (_, contrast) in zip(rows, found, strict=True)}
    _require_small(formulas, factors)
    for expression in formulas.expressions.values():
        for call in calls(expression.tree, "random"):
            if expression.mentions(argument(call, 0, "group"), time):
                raise SpecificationError(
                    f"The levels of {expression.name} cannot depend on time. Store them as a "
                    "column, which holds from each row to the next."
                )
    used = {name: own[0] for name, own in rows.items()}
    for terms in dict.fromkeys(formulas.terms):
        _warn_of_twins(_main_effects(terms, factors), used)
    coded = {terms: list(_code(terms, factors, contrasts)) for terms in set(formulas.terms)}
    columns: dict[tuple[Part, ...], int] = {(): 0}
    laid: list[Term] = []
    names: list[str] = []
    column: list[int] = []
    predictors = _predictors(graph, formulas.names, [coded[own] for own in formulas.terms], extras)
    for position, one in enumerate(formulas.frailties):
        if one:
            predictor, own = predictors[position]
            predictors[position] = predictor, [*own, (one.term, (), [(one.term, _Z)])]
    for position, (predictor, own) in enumerate(predictors):
        for name, places, made in own:
            params = tuple(range(len(names), len(names) + len(made)))
            laid.append(Term(position, name, places, params))
            names += [f"{predictor}:{label}" for label, _ in made]
            column += [columns.setdefault(parts, len(columns)) for _, parts in made]
    known = None
    if BACKGROUND in factors:
        known = columns.setdefault(((list(factors).index(BACKGROUND), 0),), len(columns))
    emissions = () if extras is None else tuple(name for name, _ in predictors)
    made_of = tuple(() if parts == _Z else parts for parts in columns)
    learnt = tuple(factors.values()), made_of, tuple(laid), tuple(names), np.array(column)
    frailty = frailty and replace(frailty, column=columns[_Z])
    design = Design(graph, time, types, *learnt, emissions, known_column=known, frailty=frailty)
    if frailty:
        design.require_fixed(
            f"A model cannot have both {frailty.term} and random(). Keep one: for the other "
            "grouping, use clustered errors or a factor."
        )
    return design


def _own_rows(variables: Variables, expression: Expression, time: str) -> Any:
    """Select the rows in which no covariate of a factor is borrowed."""
    lent = is_borrowed(variables, expression.columns, len(variables[time]))
    return np.flatnonzero(~lent) if lent.any() else slice(None)


def _predictors(
    graph: Graph, names: list[str], coded: list[list[Coded]], extras: tuple[str, ...] | None
) -> list[tuple[str, list[Coded]]]:
    """Add the predictors that are one constant: the extras, or else the phases' intercepts."""
    found = list(zip(names, coded, strict=True))
    if extras is not None:
        constants: list[list[Coded]] = [[(name, (), [(name, ())])] for name in extras]
        return [(name, one) for name, own in found for one in (own, *constants)]
    for at in np.flatnonzero(graph.phased[graph.source]):
        if all(used for _, used, _ in coded[at]):
            raise SpecificationError(
                f"Each phase has its own intercept for {names[at]}, so its formula needs one. "
                'Leave out the "0 +" or "- 1".'
            )
        found[at] = names[at], [term for term in coded[at] if term[1]]
    return found + [(graph.rate_names[at], [_INTERCEPT]) for at in graph.from_phases]


def _warn_of_twins(factors: list[Factor], rows: Mapping[str, Variables]) -> None:
    """Warn of a penalised term that divides the rows just as another in its formula does."""

    def inputs(factor: Factor) -> Floats:
        own = rows[factor.expression.name]
        return factor.inputs(own) if len(own[factor.expression.columns[0]]) else np.empty((1, 0))

    def divide_alike(one: Floats, other: Floats) -> bool:
        comparable = one.shape == other.shape and np.array_equal(one[1:], other[1:])
        pairs = np.column_stack([one[0], other[0]]) if comparable else np.empty((0, 2))
        return agreed(_pair_off, pairs[distinct_rows(list(pairs.T))[0]], int(not comparable))

    earlier = [(factor, len(factor.levels or ())) for factor in factors if factor.categorical]
    for factor in factors:
        if factor.basis is None:
            continue
        for other, k_levels in earlier:
            possible = factor.basis.may_repeat(k_levels)
            if possible and divide_alike(inputs(factor), inputs(other)):
                warn(
                    f"The levels of {factor.expression.name} are also a factor there, as "
                    f"{other.expression.name}, which leaves it nothing to explain. Keep one, "
                    "unless just one of them is `shared`."
                )
        earlier.append((factor, len(factor.groups)))


def _pair_off(pairs: Floats, incomparable: int) -> bool:
    """Say whether each level of one factor goes with just one of another, and the other way too."""
    count = len(distinct_rows(list(pairs.T))[0])
    return not incomparable and all(len(np.unique(side)) == count for side in pairs.T)


def _require_small(formulas: Formulas, factors: _Factors) -> None:
    terms = [term for own in formulas.terms for term in own]
    widths = {name: f.width - 1 if f.categorical else f.width for name, f in factors.items()}
    count = sum(prod(widths[name] for name in term) for term in terms)
    # Without its margins, an interaction takes a column for every cell.
    cells = (prod(factors[name].width for name in term) for term in terms)
    widest = max(widths, key=widths.__getitem__, default="Intercept")
    require_within("parameters", max([count, *cells]), f"The widest term is {widest}: simplify it.")
    effects = sum(len(factors[name].groups) for term in terms for name in term)
    require_within("random effects", effects, "Put them on fewer transitions, or merge levels.")


def _code(terms: TermList, factors: _Factors, contrasts: dict[str, Any]) -> Iterator[Coded]:
    """Yield the columns of each term, in patsy's order and under patsy's names."""
    stand_ins = {name: np.zeros((1, factor.width)) for name, factor in factors.items()}
    for name, factor in factors.items():
        if factor.levels is not None and factor.categorical:
            stand_ins[name] = patsy.builtins.C([factor.levels[0]], contrasts[name], factor.levels)
    termlist = [patsy.Term([patsy.LookupFactor(name) for name in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([stand_ins]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise SpecificationError(f"Cannot code a factor: {error.message}") from error
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"Cannot code a factor of C(): {error}. {CONTRASTS}") from error
    place = {name: at for at, name in enumerate(factors)}
    for term, subterms in info.term_codings.items():
        names = [factor.name() for factor in term.factors]
        if any(factors[name].basis for name in names):
            yield from _smooths(names, terms, factors, place[names[0]])
            continue
        if len(names) > 1 and any(called(factors[n].expression.tree) == "offset" for n in names):
            rule = f"An offset cannot be part of {term.name()}. Write offset(x * z)."
            raise SpecificationError(rule)
        parts = [column for sub in subterms for column in _parts(sub, factors, place)]
        labels = info.column_names[info.term_slices[term]]
        if made := list(zip(labels, parts, strict=True)):
            yield term.name(), tuple(place[name] for name in names), made


def _parts(subterm: Any, factors: _Factors, place: dict[str, int]) -> Iterator[tuple[Part, ...]]:
    choices = []
    for factor in subterm.factors:
        name = factor.name()
        contrast = subterm.contrast_matrices.get(factor)
        picks: Any = range(factors[name].width)
        if contrast is not None:
            picks = [tuple(column) for column in contrast.matrix.T.tolist()]
        choices.append([(place[name], pick) for pick in picks])
    for parts in product(*reversed(choices)):  # patsy's first factor varies fastest
        yield tuple(sorted(parts, key=lambda part: part[0]))


def _smooths(names: list[str], terms: TermList, factors: _Factors, place: int) -> Iterator[Coded]:
    """Yield one term for a penalised factor, or one for each level of its `by`."""
    name = names[0]
    factor = factors[name]
    if len(names) > 1 or factor.basis is None:
        raise SpecificationError(
            f"A penalised term cannot be part of the interaction {':'.join(names)}. Give it "
            "`by` instead, as in pspline(x, by=z) or random(centre, by=z)."
        )
    basis = factor.basis
    labels = dict(enumerate([f"{name}[{level}]" for level in factor.levels or ()] or [name]))
    alike = (one for one in _main_effects(terms, factors) if type(one.basis) is type(basis))
    without_by = (penalised_arguments(factor)[0], False)
    if factor.levels and without_by in map(penalised_arguments, alike):
        del labels[0]  # the others are differences from it, as in patsy
    for at, label in labels.items():
        parts = ((own, (place, at * basis.k + column)) for own, column in basis.coefficients)
        yield label, (place,), [(f"{label}[{own}]", (part,)) for own, part in parts]


def _main_effects(terms: TermList, factors: _Factors) -> list[Factor]:
    return [factors[term[0]] for term in terms if len(term) == 1]


def penalised_arguments(factor: Factor) -> tuple[tuple[str, ...], bool]:
    """Return a penalised term's arguments as written, and whether it has a `by`."""
    tree = parse_factor(factor.expression.name)
    if factor.basis is None or not isinstance(tree, ast.Call):
        return (), False
    bound = expressions.bound_arguments(tree)
    arguments = list(bound.values())[: len(factor.basis.ranges)]
    return tuple(map(ast.unparse, arguments)), "by" in bound
