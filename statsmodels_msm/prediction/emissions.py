"""What hidden states give rise to: wrong records, first states and outcomes' means."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.data.outcomes import trials_of
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.emissions import against_first, softmax
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.prediction.cautions import far_covariates
from statsmodels_msm.prediction.context import PredictionContext, cautioned
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.profiles import read_profiles
from statsmodels_msm.prediction.ranges import PROBABILITY, Range
from statsmodels_msm.specification.column_types import Columns, ColumnType
from statsmodels_msm.specification.design import UndefinedTermError
from statsmodels_msm.specification.observation import ERRORS, INITIAL
from statsmodels_msm.specification.specification import Specification


def linear_predictors(spec: Specification, at: int, params: Floats, matrix: Floats) -> Floats:
    """Return a source's predictors as (states, each state's, rows, draws), from its design."""
    table = spec.design.emission_table(np.atleast_2d(params), spec.observation.predictors[at])
    return np.einsum("dskc,cn->sknd", table, matrix)


def error_matrix(spec: Specification, eta: Floats) -> Floats:
    """Return the chance of each record as (true, recorded, ...), from the errors' log odds."""
    size = len(spec.graph.states)
    logits = np.full((size, size, *eta.shape[1:]), -np.inf)
    logits[range(size), range(size)] = 0
    for (true, recorded), own in zip(spec.codes.errors, eta, strict=True):
        logits[true, recorded] = own
    return softmax(logits.swapaxes(0, 1))[0].swapaxes(0, 1)


def first_states(spec: Specification, eta: Floats) -> Floats:
    """Return the chance of each first state as (states, ...), from any log odds that there are."""
    found, fixed = (
        np.zeros((len(spec.graph.states), *eta.shape[1:])),
        spec.observation.fixed_initial,
    )
    if fixed is not None:
        return (found.T + fixed).T
    found[spec.codes.lasting] = softmax(against_first(eta))[0]
    return found


def _estimate(
    context: PredictionContext,
    exog: Any,
    submodels: list[int],
    labels: tuple[str, list[Any], list[Any], Range],
    compute: Callable[[list[Floats], Columns], Floats],
) -> Estimate:
    """Evaluate sources on the profiles. `compute` gives (from, to, profiles, draws)."""
    spec, design, params = context.spec, context.spec.design, context.uncertainty.params
    context.refuse_time()
    wanted = [design.columns_of(spec.observation.predictors[at]) for at in submodels]
    factors = {at for own in wanted for column in own for at, _ in design.columns[column]}
    names = [name for at in sorted(factors) for name in design.factors[at].expression.columns]
    names += [
        own for at in submodels if isinstance(own := spec.observation.submodels[at].trials, str)
    ]
    types = {name: design.emission_types.get(name, ColumnType()) for name in names}
    profiles = read_profiles(
        spec, context.table(exog), 0, context.average, context.weights, None, types
    )
    time = profiles.columns.get(design.time, np.zeros(profiles.count))
    try:
        matrices = [design.matrix(profiles.columns, time, own) for own in wanted]
    except UndefinedTermError as error:
        raise SpecificationError(
            f"The term {error.term} is not finite for these covariates."
        ) from None
    etas = [
        linear_predictors(spec, at, params, own)
        for at, own in zip(submodels, matrices, strict=True)
    ]
    values = np.moveaxis(
        compute(etas or [np.empty((0, 1, 1, len(params)))], profiles.columns), 2, 0
    )[profiles.which]
    if profiles.shares is not None:
        values = np.tensordot(profiles.shares, values, axes=1)[None]
    title, rows, columns, bounds = labels
    axes = {"profile": profiles.index, "from": pd.Index(rows), "to": pd.Index(columns)}
    found = context.labelled(title, axes, values[..., 0], values, bounds)
    wording = "as" if rows == columns else "in" if len(rows) == 1 else "of"
    found = cautioned(found, far_covariates(spec, context.sample, profiles.columns))
    return context.of_profiles(replace(found, wording=wording), profiles)


def misclassification_matrix(context: PredictionContext, exog: Any) -> Estimate:
    """Return the chance of each record, by true state."""
    spec, states = context.spec, list(context.spec.graph.states)
    if (at := spec.observation.find(ERRORS)) is None:
        raise SpecificationError("This model has no `misclassification`: every record is right.")
    labels = "Probability of each record", states, states, PROBABILITY
    return _estimate(context, exog, [at], labels, lambda etas, _: error_matrix(spec, etas[0][:, 0]))


def initial_probabilities(context: PredictionContext, exog: Any) -> Estimate:
    """Return the chance of each true first state."""
    spec, at, lasting = (
        context.spec,
        context.spec.observation.find(INITIAL),
        context.spec.codes.lasting,
    )
    if not spec.observation.has_initial:
        raise SpecificationError("This model has no `initial`: it takes each first state as given.")
    labels = "Probability of each first state", ["initial"], spec.graph.labels(lasting), PROBABILITY
    submodels = [] if at is None else [at]
    return _estimate(
        context,
        exog,
        submodels,
        labels,
        lambda etas, _: first_states(spec, etas[0][:, 0])[None, lasting],
    )


def outcome_means(context: PredictionContext, exog: Any) -> Estimate:
    """Return the mean of each outcome, by true state."""
    spec, outcomes = context.spec, context.spec.observation.outcomes
    if not outcomes:
        raise SpecificationError("This model has no `outcomes`.")

    def compute(etas: list[Floats], columns: Columns) -> Floats:
        means = [
            FAMILIES[one.kind].mean(trials_of(one, columns, eta.shape[2])[:, None], eta[:, 0])
            for one, eta in zip(outcomes.values(), etas, strict=True)
        ]
        return np.stack(means, axis=1)

    most = {
        at: one.trials if isinstance(one.trials, int) else 1e300 for at, one in outcomes.items()
    }
    bounds = Range(
        *np.array([FAMILIES[one.kind].range(np.array(most[at])) for at, one in outcomes.items()]).T
    )
    names = [one.name for one in outcomes.values()]
    labels = "Mean outcome", spec.graph.labels(spec.codes.lasting), names, bounds
    return _estimate(context, exog, list(outcomes), labels, compute)
