"""Matching fits to imputed tables by what their states, levels and predictions are."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from statsmodels_msm._messages import listing, shown, warn
from statsmodels_msm.exceptions import IdentificationWarning, SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.fitted import FittedModel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.hidden_states import typical_predictors
from statsmodels_msm.specification.predictors import Kind
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Misclassification
from statsmodels_msm.starting.labelling import anchored, exchanges, phases_from, renaming

_FAR = 5.0  # standard errors between two fits: more than imputations differ by
_MUCH_NEARER = 0.25  # of the squared distance, for another matching of states to be the right one
_OTHER_RECORDS = 0.5  # in total probability, likewise
_OTHER_PACE = 0.3  # the log ratio of two phases' rates of leaving, for one to be the quicker
_RESTART = "Fit each with start_params=fits[0].params, so that all reach the same maximum."


class Exchanged(NamedTuple):
    """A fit whose hidden states have exchanged labels."""

    fit: FitOutput
    matrix: sparse.csr_array  # from the old parameters to the new
    phases: Ints  # the expanded graph's state whose place each one takes


def meanings(spec: Specification, names: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Yield what gives these coefficients their meaning, beyond their names."""
    design = spec.design
    yield "the order of the states", spec.graph.states
    yield "`time_unit`", spec.roles.time_unit
    yield "`stay`", design.stay
    for outcome in spec.observation.outcomes:
        yield f"the family of {shown(outcome.name)}", outcome.kind
    for name in names:
        for at, contrast in design.columns[design.column[design.names.index(name)]]:
            factor = design.factors[at]
            if factor.levels is not None and isinstance(contrast, tuple):
                coding = dict(zip(factor.levels, np.round(contrast, 9), strict=True))
                yield f"the levels of {factor.expression.name}, or their order, in {name}", coding


def matched_states(first: FittedModel, other: FittedModel) -> Exchanged | None:
    """Exchange a fit's hidden states so that it agrees with the first.

    Return None if it agrees as it is. Refuse one that needs an exchange which changes its model.
    """
    spec = other.spec
    best: Exchanged | None = None
    likely = optimize.linear_sum_assignment(np.log1p(_state_gaps(first, other)).sum(axis=2))[1]
    nearest = _distance(first, other)
    for old in exchanges(spec, likely):
        if (matrix := _symmetry(other, old)) is not None:
            renamed = _renamed(other.fit, matrix)
            if (distance := _distance(first, replace(other, fit=renamed))) < nearest:
                nearest = distance
                best = Exchanged(renamed, matrix, phases_from(spec.graph, old))
    _require_same_outcomes(first, replace(other, fit=best.fit) if best else other)
    _require_same_records(first, other)
    return best


def matched_signs(first: FittedModel, other: FittedModel) -> Exchanged | None:
    """Reverse a fit's z if its loadings oppose the first's, as when the leading one is near 0."""
    spec = other.spec
    at = spec.design.loadings
    theirs = [first.spec.design.names.index(spec.design.names[own]) for own in at]
    signs = spec.design.at_frailty(np.ones(len(spec.design.names)), -1)
    if spec.parameters.offset[at].any() or first.fit.params[theirs] @ other.fit.params[at] >= 0:
        return None
    matrix = sparse.csr_array(sparse.diags(signs))
    return Exchanged(_renamed(other.fit, matrix), matrix, np.arange(len(spec.graph.reported)))


def _symmetry(one: FittedModel, old: Ints) -> sparse.csr_array | None:
    """Return the renaming of parameters, if the exchange leaves the whole model as it is."""
    spec = one.spec
    pairs = one.counts.pairs
    seen = np.flatnonzero(pairs.any(axis=0) | pairs.any(axis=1))
    matrix = None if anchored(spec, seen, old) else renaming(spec, old)
    if matrix is None:
        return None
    for j in range(len(spec.smooth_terms)):  # each has its own lambda
        own = [param for term in spec.terms_of(j) for param in term.params]
        if not np.isin(matrix[own].indices, own).all():
            return None
    basis = spec.parameters.basis
    offset = spec.parameters.offset
    moved = np.column_stack([matrix @ basis, matrix @ offset - offset])
    kept = basis @ np.linalg.lstsq(basis, moved, rcond=None)[0]
    return matrix if np.allclose(kept, moved, atol=1e-8) else None


def _renamed(fit: FitOutput, matrix: sparse.csr_array) -> FitOutput:
    findings = {
        int(param): replace(finding, param=int(param))
        for finding in fit.findings
        for param in matrix[:, [finding.param]].nonzero()[0]
    }
    ordered = tuple(findings[param] for param in sorted(findings))
    optima = np.hstack([fit.optima[:, :2], (matrix @ fit.optima[:, 2:].T).T])
    moved = replace(fit, params=matrix @ fit.params, root=matrix @ fit.root, flat=matrix @ fit.flat)
    if errors := fit.by_design:
        errors = errors._replace(bread=matrix @ errors.bread, root=matrix @ errors.root)
    return replace(moved, findings=ordered, optima=optima, by_design=errors)


def _gaps(first: FittedModel, other: FittedModel, mine: list[str], theirs: list[str]) -> Floats:
    """Return the squared gaps between parameters, in standard errors. A missing one is 1."""
    difference, variance = np.zeros((2, len(mine)))
    for one, names, sign in ((first, mine, 1), (other, theirs, -1)):
        at = [one.spec.design.names.index(name) for name in names]
        difference += sign * one.fit.params[at]
        variance += np.nan_to_num(one.fit.errors[at], nan=1.0) ** 2
    return np.asarray(difference**2 / np.maximum(variance, np.finfo(float).eps))


def _plain_names(first: FittedModel, other: FittedModel, predictors: Any) -> list[str]:
    """Name the parameters of some predictors that both fits have, bar those of smooths."""
    design = first.spec.design
    terms = (t for t in design.terms if t.predictor in predictors and not design.basis(t))
    names = (design.names[param] for term in terms for param in term.params)
    return [name for name in names if name in other.spec.design.names]


def _distance(first: FittedModel, other: FittedModel) -> float:
    """Measure how far apart two fits are. No one parameter, as on a boundary, can rule the sum."""
    names = _plain_names(first, other, range(len(first.spec.design.predictor_names)))
    return float(np.log1p(_gaps(first, other, names, names)).sum())


def _state_gaps(first: FittedModel, other: FittedModel) -> Floats:
    """Return the outcomes' gaps, as (the first's states, the other's, parameters)."""
    none = np.empty((first.spec.codes.lasting.sum(), 0), dtype=int)
    predictors = np.hstack([none, *(one.predictors for one in first.spec.observation.outcomes)])
    positions = first.spec.design.positions(Kind.EMISSION)[predictors]
    names = [_plain_names(first, other, own) for own in positions]
    return np.array([[_gaps(first, other, mine, theirs) for theirs in names] for mine in names])


def _require_same_outcomes(first: FittedModel, other: FittedModel) -> None:
    gaps = _state_gaps(first, other)
    each, match = optimize.linear_sum_assignment(gaps.sum(axis=2))
    moved = match != each
    as_named = gaps[each, each][moved]
    as_matched = gaps[each, match][moved]
    if (as_named > _FAR**2).any() and as_matched.sum() < _MUCH_NEARER * as_named.sum():
        raise _swapped(first.spec, np.flatnonzero(first.spec.codes.lasting)[moved], "outcomes")


def _require_same_records(first: FittedModel, other: FittedModel) -> None:
    for mine, theirs in zip(_misclassifications(first), _misclassifications(other), strict=True):
        gaps = np.abs(mine[:, None] - theirs).sum(axis=2)
        each, match = optimize.linear_sum_assignment(gaps)
        if gaps[each, match].sum() < gaps.trace() - _OTHER_RECORDS:
            raise _swapped(first.spec, np.flatnonzero(match != each), "records")


def _misclassifications(one: FittedModel) -> Iterator[Floats]:
    """Yield the chance of each record in each true state, at typical covariates."""
    for submodel in one.spec.observation.of_type(Misclassification):
        yield submodel.chances(typical_predictors(one.spec, submodel, one.fit.params))[..., 0]


def _swapped(spec: Specification, states: Ints, evidence: str) -> SpecificationError:
    return SpecificationError(
        f"By their {evidence}, states {listing(spec.graph.labels(states))} have swapped labels in "
        f"some of the fits, and this model cannot simply be relabelled. {_RESTART}"
    )


def warn_of_swapped_phases(fits: Sequence[FittedModel]) -> None:
    """Warn if a state's quicker phase comes first in some fits, and later in others.

    Both orders can give the same stays, so the likelihood may not choose between them.
    """
    graph = fits[0].spec.graph
    for state in np.flatnonzero(graph.phased):
        paces = np.array([np.diff(_log_leaving(one)[graph.reported == state]) for one in fits])
        if ((paces.max(axis=0) > _OTHER_PACE) & (paces.min(axis=0) < -_OTHER_PACE)).any():
            warn(
                f"The phases of state {shown(graph.states[state])} are in another order of length "
                "in some of the fits, so their pooled intercepts mix unlike phases. Predictions "
                f"are not affected. {_RESTART}",
                IdentificationWarning,
            )


def _log_leaving(one: FittedModel) -> Floats:
    """Return the log of each phase's total rate of leaving, by the intercepts."""
    expanded = one.spec.graph.expanded
    total = np.full(len(expanded.states), -np.inf)
    fitted = ~one.spec.graph.known & ~one.spec.graph.visit
    np.logaddexp.at(
        total, expanded.source[fitted], one.spec.design.table(one.fit.params)[fitted, 0]
    )
    return total
