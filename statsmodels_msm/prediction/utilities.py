"""Utilities with a value for each draw, which weigh the expected times draw by draw."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import plain_numbers
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.prediction.quantities import WEIGHTED_TIME, by_state
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.prediction.uncertainty import is_open
from statsmodels_msm.prediction.values import LabelledValues
from statsmodels_msm.specification.graph import Graph


def are_drawn(utilities: Any) -> bool:
    """Say whether some state has an array of values."""
    if isinstance(utilities, pd.DataFrame):
        return True
    return isinstance(utilities, Mapping) and any(map(np.ndim, utilities.values()))


def _read(graph: Graph, utilities: Any, index: pd.Index | None) -> Floats:
    """Return (living states, draws)."""
    if index is None:
        raise SpecificationError(
            "`utilities` has a value for each draw, and with draws=0 or method='delta' there are "
            "no draws. Leave those out, or give each state one number."
        )
    given = {}
    for state, own in utilities.items():
        if isinstance(own, pd.Series) and own.index.is_unique and index.isin(own.index).all():
            own = own.loc[index] if index.is_unique else own
        values = plain_numbers(own, "utilities")
        if values.shape not in ((), (len(index),)):
            raise SpecificationError(
                f"`utilities` needs one number for each state, or one for each of the "
                f"{len(index):,} draws; got shape {values.shape}. Give `draws` as many."
            )
        given[state] = np.broadcast_to(values, len(index))
    draws = (dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True))
    return np.column_stack([by_state(graph, one, "utilities", np.nan) for one in draws])


def weighted(times: LabelledValues, graph: Graph, utilities: Any) -> LabelledValues:
    """Weigh the time in each living state, and total afresh. The estimate has their means."""
    drawn = _read(graph, utilities, times.draw_index)
    mean = drawn.mean(axis=1, keepdims=True)
    # Pooled fits make a few spare draws, so that each makes as many.
    each = drawn[:, np.arange(times.samples.shape[-1]) % drawn.shape[1]]

    def weigh(values: Floats, worth: Floats) -> Floats:
        parts = values[..., :-1, :] * worth
        return np.concatenate([parts, parts.sum(axis=-2, keepdims=True)], axis=-2)

    def spread(marks: Bools) -> Bools:
        return np.asarray(
            weigh(marks[..., None].astype(float), np.abs(drawn).max(1)[:, None])[..., 0] > 0
        )

    value = weigh(times.value[..., None], mean)[..., 0]
    steps = weigh(times.steps, mean)
    kept = spread(times.withheld & ~is_open(times.value, times.steps))
    linear = times.linear
    if linear is not None:
        linear = weigh(linear, mean) + weigh(times.value[..., None], each - mean)
    least = drawn.min(axis=1, initial=0)
    most = drawn.max(axis=1, initial=0)
    worth = Range(np.append(least, least.min()), np.append(most, most.max()))
    return replace(
        times,
        title=WEIGHTED_TIME,
        value=value,
        samples=weigh(times.samples, each),
        shifts=weigh(times.shifts, mean),
        steps=np.where(kept[..., None], 0, steps),
        linear=linear,
        imputed=None if times.imputed is None else weigh(times.imputed, mean),
        withheld=spread(times.withheld) & (kept | is_open(value, steps)),
        nonlinear_draws=spread(times.nonlinear_draws),
        range=times.range.combined(worth, "*").shaped(value.shape),
    ).noted("The estimate is at the means of the drawn utilities.")
