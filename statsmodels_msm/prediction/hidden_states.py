"""What hidden states give rise to: wrong records, first states and outcomes' means."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.prediction.cautions import far_covariates
from statsmodels_msm.prediction.context import PredictionContext, cautioned
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.profiles import read_profiles
from statsmodels_msm.prediction.ranges import PROBABILITY, Range
from statsmodels_msm.specification.column_types import Columns, ColumnType
from statsmodels_msm.specification.design import UndefinedTermError
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Misclassification, ObservationModel, Outcome

_UNBOUNDED = 1e300  # trials, where a column gives them


def linear_predictors(
    spec: Specification, submodel: ObservationModel, params: Floats, matrix: Floats
) -> Floats:
    """Return a submodel's predictors as (states, each state's, rows, draws), from its design."""
    table = spec.design.emission_table(np.atleast_2d(params), submodel.predictors)
    return np.einsum("dskc,cn->sknd", table, matrix)


def typical_predictors(spec: Specification, submodel: ObservationModel, params: Floats) -> Floats:
    """Return them at the means of the covariates, as (states, each state's, draws)."""
    typical = spec.observation.typical[spec.design.columns_of(submodel.predictors), None]
    return linear_predictors(spec, submodel, params, typical)[:, :, 0]


def _estimate(
    context: PredictionContext,
    exog: Any,
    submodels: Sequence[ObservationModel],
    labels: tuple[str, list[Any], list[Any], Range],
    compute: Callable[[list[Floats], Columns], Floats],
) -> Estimate:
    """Evaluate submodels on the profiles. `compute` gives (from, to, profiles, draws)."""
    spec = context.spec
    design = spec.design
    context.refuse_time()
    wanted = [design.columns_of(one.predictors) for one in submodels]
    factors = {at for own in wanted for column in own for at, _ in design.columns[column]}
    names = [name for at in sorted(factors) for name in design.factors[at].expression.columns]
    names += [name for one in submodels for name in one.trial_columns]
    types = {name: design.emission_types.get(name, ColumnType()) for name in names}
    profiles = read_profiles(spec, context.table(exog), 0, context, types)
    time = profiles.columns.get(design.time, np.zeros(profiles.count))
    try:
        matrices = [design.matrix(profiles.columns, time, own) for own in wanted]
    except UndefinedTermError as error:
        raise SpecificationError(f"The term {error.term} is not finite for this `exog`.") from None
    etas = [
        linear_predictors(spec, one, context.uncertainty.params, matrix)
        for one, matrix in zip(submodels, matrices, strict=True)
    ]
    values = np.moveaxis(compute(etas, profiles.columns), 2, 0)[profiles.which]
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
    observation = context.spec.observation
    refusal = "This model has no `misclassification`: every record is right."
    observation.require(Misclassification, refusal)
    submodel = observation.misclassification
    states = list(context.spec.graph.states)
    labels = "Probability of each record", states, states, PROBABILITY
    return _estimate(context, exog, [submodel], labels, lambda etas, _: submodel.chances(etas[0]))


def initial_probabilities(context: PredictionContext, exog: Any) -> Estimate:
    """Return the chance of each true first state."""
    submodel = context.spec.observation.initial
    lasting = context.spec.codes.lasting
    states = context.spec.graph.labels(lasting)
    labels = "Probability of each first state", ["initial"], states, PROBABILITY
    return _estimate(
        context, exog, [submodel], labels, lambda etas, _: submodel.chances(etas[0])[None, lasting]
    )


def outcome_means(context: PredictionContext, exog: Any) -> Estimate:
    """Return the mean of each outcome, by true state."""
    spec = context.spec
    spec.observation.require(Outcome, "This model has no `outcomes`.")
    outcomes = spec.observation.outcomes

    def compute(etas: list[Floats], columns: Columns) -> Floats:
        means = [
            one.family.mean(one.trials_in(columns, eta.shape[2])[:, None], eta[:, 0])
            for one, eta in zip(outcomes, etas, strict=True)
        ]
        return np.stack(means, axis=1)

    ranges = [
        one.family.range(np.array(one.trials if isinstance(one.trials, int) else _UNBOUNDED))
        for one in outcomes
    ]
    names = [one.name for one in outcomes]
    states = spec.graph.labels(spec.codes.lasting)
    labels = "Mean outcome", states, names, Range(*np.transpose(ranges))
    return _estimate(context, exog, outcomes, labels, compute)
