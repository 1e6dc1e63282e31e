"""The generator Q at given times."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.averaging import Rows, Totals
from statsmodels_msm.prediction.context import Population, PredictionContext
from statsmodels_msm.prediction.estimate import INTENSITY, Estimate
from statsmodels_msm.prediction.integrals import Gathering
from statsmodels_msm.prediction.periods import Period, read_times
from statsmodels_msm.prediction.quantities import reported_generator
from statsmodels_msm.prediction.ranges import Range


def intensities(context: PredictionContext, time: Any, exog: Any) -> Estimate:
    """Return Q at these times."""
    if context.horizon is not None:
        raise SpecificationError("Intensities are at a `time`, and have no `horizon`.")
    design = context.spec.design
    graph = context.spec.graph
    times = read_times(context.or_zero(time), "time")
    table = context.table(exog)
    states = list(graph.states)
    profiles = context.profiles(table, times.min(), len(times) * len(states) ** 2)
    initial = context.initial_states(table, Period(times[None, :1], times[None], times))
    pattern = reported_generator(graph)[:, :, :-1]
    every = np.arange(len(graph.reported))
    gather = Gathering(profiles.which[:, None], profiles.shares, every, graph.entry)
    population = Population(context, profiles, initial)

    def parts(params: Floats) -> Iterator[tuple[Ints, Floats]]:
        size = max(200_000 // (len(times) * len(params)), 1)
        for own, columns, matrix in population.matrices(times, size):
            matrix, acting, rate, column = design.written_out(matrix, design.levels(columns))
            tables = np.zeros((len(params), len(graph.origin), len(matrix)))
            tables[:, rate, column] = params[:, acting]
            log_rates = (tables @ matrix).transpose(1, 2, 0)
            values = np.tensordot(pattern, np.exp(np.minimum(log_rates, 700)), axes=1)
            values = values.reshape(*pattern.shape[:2], len(own), len(times), -1)
            yield own, values.transpose(2, 3, 0, 1, 4)

    def totals(rows: Rows) -> Totals:
        starts = initial.at(rows) if initial else None
        return gather(parts(design.with_new_levels(rows.params)), starts), None

    compute = partial(population.averaged, totals)
    own = np.eye(len(states), dtype=bool)
    bounds = Range() if initial else Range(np.where(own, -np.inf, 0), np.where(own, 0, np.inf))
    axes = profiles.axes(times, ["initial"] if initial else states, states)
    point = compute(context.point)[..., 0]
    found = context.labelled(INTENSITY, axes, point, compute(context.uncertainty), bounds)
    found = population.checked(found, compute, times)
    found = population.started(found, one_stay=True)
    return population.finished(found, profiles.columns, times.min(), times.max())
