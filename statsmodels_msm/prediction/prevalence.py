"""The shares of the living in each state that the hazards imply, and the life table from them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.prediction.averaging import Rows, Totals
from statsmodels_msm.prediction.cohorts import CohortStates, start_cohort
from statsmodels_msm.prediction.context import Population, PredictionContext, cautioned
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.initial import among_living, times_of_shares
from statsmodels_msm.prediction.integrals import follow
from statsmodels_msm.prediction.periods import Period, read_period, read_times
from statsmodels_msm.prediction.profiles import Profiles
from statsmodels_msm.prediction.quantities import Quantity
from statsmodels_msm.prediction.ranges import PROBABILITY
from statsmodels_msm.prediction.uncertainty import Uncertainty
from statsmodels_msm.prediction.values import LabelledValues
from statsmodels_msm.specification.graph import Graph


def _read_since(since: Any, times: Floats) -> float | None:
    if since is None:
        return None
    first = read_times(since, "since")
    if len(first) > 1 or first[0] > times.min():
        raise SpecificationError("`since` must be one time, and no other may come before it.")
    return float(first[0])


def _date_of(initial: Any, times: Floats) -> float | None:
    """Return the one time at which an estimate's shares hold, if it has one."""
    if not isinstance(initial, Estimate):
        return None
    first, *others = np.unique(times_of_shares(initial._values))
    if not np.isfinite(first):
        return None
    if others or (first > times.min() and not np.isclose(first, times.min(), rtol=1e-12, atol=0)):
        raise SpecificationError(
            f"A cohort starts once, and `initial` holds shares at {listing([first, *others])}. Use "
            f"its select() to give it one time, no later than {times.min():g}; or give `since`."
        )
    return float(min(first, times.min()))


def _cohort(
    context: PredictionContext, table: Table, times: Floats, since: float | None, size: int
) -> tuple[Profiles, CohortStates]:
    """Read the profiles, each of which is to get `size` values at each time, and follow them."""
    since = _date_of(context.initial, times) if since is None else since
    first = -np.inf if since is None else since
    profiles = context.profiles(table, first, len(times) * size)
    start = np.array([[first if np.isfinite(first) else context.spec.span[0]]])
    given = context.initial_states(table, Period(start, times[None], times))
    return profiles, start_cohort(Population(context, profiles, given), times, since)


def prevalence(context: PredictionContext, time: Any, exog: Any, since: Any) -> Estimate:
    """Return the shares at each time or, if there is none and hazards are constant, at the last."""
    graph = context.spec.graph
    living = graph.expanded.living
    context.refuse_time(["horizon"])
    times = read_times(context.or_zero(time), "time")
    long_run = time is None and since is None
    since = -np.inf if long_run else _read_since(since, times)
    profiles, cohort = _cohort(context, context.table(exog), times, since, living.sum() ** 2)
    population = Population(context, profiles, replace(cohort, value=cohort.start.value))

    def totals(rows: Rows) -> Totals:
        shares = cohort.at(rows)
        if profiles.shares is None:
            return shares[:, :, None, living], cohort.survivors(shares)
        mean = np.tensordot(profiles.shares, shares, axes=1)
        return mean[None, :, None, living], cohort.survivors(shares)

    estimates = population.averaged(totals, context.point)
    drawn = context.uncertainty
    values = estimates if drawn.method == "none" else population.averaged(totals, drawn)

    def labelled(states: Graph) -> LabelledValues:
        labels = states.labels(states.living)
        firsts = np.searchsorted(np.flatnonzero(living), states.entry[states.living])
        summed = partial(np.add.reduceat, indices=firsts, axis=3)

        def compute(drawn: Uncertainty) -> Floats:
            return summed(population.averaged(totals, drawn))

        axes = profiles.axes(times, ["living"], labels)
        point = summed(estimates)[..., 0]
        one = context.labelled("Prevalence", axes, point, summed(values), PROBABILITY)
        return population.checked(one, compute, population.probes(times.min(), times.max()))

    found, *finer = map(labelled, context.spec.graphs)
    found = replace(found, phases=next(iter(finer), None))
    left = graph.labels(graph.living & ~graph.reachable[graph.living].all(axis=0))
    if long_run and left:
        note = (
            f"Nobody returns to state {listing(left, quote=False)} and the hazards are constant, "
            "so this is the prevalence among the last survivors of an endless past. Give "
            "prevalence() a `time`."
        )
        found = cautioned(found, [note])
    found = population.started(found, one_stay=False)
    found = replace(found, by_row=len(times) > 1, wording="in")
    return population.finished(found, profiles.columns, times.min(), times.max())


def life_table(
    context: PredictionContext, quantity: Quantity, ages: Any, end: Any, exog: Any, since: Any
) -> Estimate:
    """Return expectancies at each age, from a cohort's states there unless `initial` gives them."""
    ages = read_times(ages, "ages")
    table = context.table(exog, end)
    period = read_period(context.spec.roles, ages, end, context.horizon, table, by_age=True)
    if context.initial is None or since is not None:
        profiles, cohort = _cohort(context, table, ages, _read_since(since, ages), quantity.size)
        return follow(Population(context, profiles, cohort), quantity, period)
    initial = context.initial_states(table, period)
    profiles = context.profiles(table, ages.min(), len(ages) * quantity.size)
    if initial is not None:
        initial = among_living(context.spec.graph, initial, profiles.shares)
    return follow(Population(context, profiles, initial), quantity, period)
