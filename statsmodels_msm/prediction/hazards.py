"""Predicted hazards: the generator Q at given times, and that of leaving by time in a state."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction import cautions
from statsmodels_msm.prediction.averaging import Rows, Totals
from statsmodels_msm.prediction.cohorts import CohortStates, start_cohort
from statsmodels_msm.prediction.context import Population, PredictionContext
from statsmodels_msm.prediction.estimate import INTENSITY, Estimate
from statsmodels_msm.prediction.frailty_option import doubts_of_origin
from statsmodels_msm.prediction.initial import InitialDistribution
from statsmodels_msm.prediction.integrals import Gathering, integrate
from statsmodels_msm.prediction.periods import Period, read_times
from statsmodels_msm.prediction.quantities import reported_generator, stay_survival
from statsmodels_msm.prediction.ranges import POSITIVE, Range
from statsmodels_msm.prediction.values import LabelledValues

_STEPS = 150  # enough for a smooth curve
_SOON = 1e-4  # of the data's span: a time in the state at which every hazard has a value
_FEW_LEFT = 0.1  # of stays: a curve is drawn until then
_TOO_FEW = 1e-6  # of stays: the error of integration, below which a hazard is noise
_NOBODY = 1e-250  # at risk at every z, so that z is standard normal in a state that is empty
_AMONG_THOSE_THERE = (
    "A marginal hazard is the mean among those in the state, of a cohort that starts as the "
    "earliest entrants did."
)


def intensities(
    context: PredictionContext, time: Any, exog: Any, state: Any = None, entered: Any = None
) -> Estimate:
    """Return Q at these times. Given a `state`, only its row counts, since it was `entered`."""
    context.refuse_time(["horizon"])
    if context.has_histories:
        raise SpecificationError("A hazard holds at one time in the state: give `stayed` as that.")
    design = context.spec.design
    graph = context.spec.graph
    times = read_times(context.or_zero(time), "time")
    table = context.table(exog)
    states = list(graph.states)
    first = times.min()
    if design.frailty and context.frailty is None:  # whose cohort may begin before a `path` does
        first = min(first, context.spec.span[0])
    profiles = context.profiles(table, first, len(times) * len(states) ** 2)
    initial = context.initial_states(table, Period(times[None, :1], times[None], times))
    pattern = reported_generator(graph)[:, :, :-1]
    every = np.arange(len(graph.reported))
    gather = Gathering(profiles.which[:, None], profiles.shares, every, graph.entry)
    population = Population(context, profiles, initial)
    cohort = _cohort_at_risk(population, times) if profiles.frailty else None
    if state is not None:
        population.starts = np.isin(np.arange(len(states)), graph.find_states(state, "the fit"))
    population.followed = population.starts
    follows = entered is not None
    elapsed = times - entered if follows else 0.0

    def parts(params: Floats) -> Iterator[tuple[Ints, Floats]]:
        size = max(200_000 // (len(times) * len(params)), 1)
        for own, columns, matrix in population.matrices(times, size, elapsed):
            matrix, acting, rate, column = design.written_out(matrix, design.levels(columns))
            tables = np.zeros((len(params), len(graph.origin), len(matrix)))
            tables[:, rate, column] = params[:, acting]
            log_rates = (tables @ matrix).transpose(1, 2, 0)
            values = np.tensordot(pattern, np.exp(np.minimum(log_rates, 700)), axes=1)
            values = values.reshape(*pattern.shape[:2], len(own), len(times), -1)
            yield own, values.transpose(2, 3, 0, 1, 4)

    def totals(rows: Rows) -> Totals:
        hazards = parts(design.with_new_levels(rows.params))
        if cohort is None:
            return gather(hazards, initial.at(rows) if initial else None), None
        at_risk = cohort.at(rows)[:, :, graph.entry, None] + _NOBODY
        moving = replace(gather, shares=None)(hazards, None) * at_risk
        if profiles.shares is None:
            return moving, at_risk
        mean = partial(np.tensordot, profiles.shares[None], axes=1)
        return mean(moving), mean(at_risk)

    compute = partial(population.averaged, totals)
    own = np.eye(len(states), dtype=bool)
    bounds = Range() if initial else Range(np.where(own, -np.inf, 0), np.where(own, 0, np.inf))
    axes = profiles.axes(times, ["initial"] if initial else states, states)
    point = compute(context.point)[..., 0]
    found = context.labelled(INTENSITY, axes, point, compute(context.uncertainty), bounds)
    found = population.checked(found, compute, times, elapsed)
    found = population.started(found, one_stay=True)
    if cohort:
        found = found.noted(*cohort.notes)
        population.since = cohort.since
    return population.finished(found, profiles.columns, times.min(), times.max(), True, follows)


def _cohort_at_risk(population: Population, times: Floats) -> CohortStates | None:
    """Follow a cohort to these times, as the frail leave a state sooner. None is a fresh z."""
    spec = population.spec
    context = population.context
    if context.frailty is not None:  # a posterior has been selected already
        return None
    if spec.design.stay:
        raise SpecificationError(
            "With a stay clock, a marginal hazard depends on who has lasted since each entry. Give "
            "`frailty`, such as 0; or use stay_survival() or plot_stay_hazard()."
        )
    if times.max() <= spec.span[0]:
        return None
    if population.initial:
        raise SpecificationError(
            "A marginal hazard is among those in each state, whose frailties differ. Leave out "
            "`initial`, or give `frailty`."
        )
    sample = cast(SampleSummary, context.sample)
    entrants = InitialDistribution(sample.first_states[None, None], on_entry=True)
    cohort = start_cohort(Population(context, population.profiles, entrants), times, spec.span[0])
    doubts = cautions.warned(doubts_of_origin(spec, sample, None))
    return replace(cohort, notes=(*doubts, _AMONG_THOSE_THERE))


def having_stayed(context: PredictionContext, stayed: Any) -> PredictionContext:
    """Give the time in the state to a model that uses it. Another may be drawn beside it."""
    return replace(context, stayed=stayed) if context.spec.design.stay else context


def state_hazards(
    context: PredictionContext, state: Any, time: Any, exog: Any, stayed: Any, entered: Any = None
) -> Estimate:
    """Return the hazards out of a state: after so long there, or since it was `entered`."""
    if stayed is None:  # the caller wants a hazard that does not use it
        stayed = _SOON * np.ptp(context.spec.span)
    return intensities(having_stayed(context, stayed), time, exog, state, entered)


def _lasting(
    context: PredictionContext, state: Any, start: Any, lags: Any, exog: Any
) -> LabelledValues:
    quantity = stay_survival(context.spec.graph)
    start = read_times(start, "start")[0]
    found = integrate(having_stayed(context, 0), quantity, start, start + lags, exog)
    return found.select(from_=state)._values


def usual_stay(context: PredictionContext, state: Any, start: Any, exog: Any) -> float:
    """Return how long one stay in ten lasts, or else the time to the end of the data."""
    spec = context.spec
    longest = spec.span[1] - read_times(start, "start")[0] if spec.design.varies else 0
    lags = (longest if longest > 0 else np.ptp(spec.span)) * 2 ** np.linspace(-12, 0, 49)
    left = _lasting(context, state, start, lags, exog).value.max(axis=(0, 2, 3))
    return float(lags[min(np.sum(left > _FEW_LEFT), len(lags) - 1)])


def stay_hazard(
    context: PredictionContext, state: Any, start: Any, longest: float, exog: Any
) -> Estimate:
    """Return the mean hazard over each of many short steps, by the delta method."""
    lags = read_times(longest, "horizon")[0] * np.linspace(0, 1, _STEPS + 1) ** 2
    lasting = _lasting(context, state, start, lags, exog)
    left = np.where(lasting.value > _TOO_FEW, lasting.value, np.nan)
    width = np.diff(lags)[:, None, None]
    value = -np.diff(np.log(left), axis=1) / width
    hazards = replace(
        lasting,
        axes={**lasting.axes, "time": pd.Index((lags[1:] + lags[:-1]) / 2)},
        value=value,
        samples=-np.diff(lasting.samples / left[..., None], axis=1) / width[..., None],
        shifts=-np.diff(lasting.shifts / left[..., None], axis=1) / width[..., None],
        steps=0 * lasting.steps[:, 1:],
        withheld=lasting.withheld[:, 1:],
        nonlinear_draws=lasting.nonlinear_draws[:, 1:],
        range=POSITIVE.shaped(value.shape),
    )
    return Estimate(hazards)
