"""The hazard of leaving a state, against how long the stay has lasted."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.prediction.context import PredictionContext
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.periods import read_times
from statsmodels_msm.prediction.quantities import stay_survival
from statsmodels_msm.prediction.ranges import POSITIVE
from statsmodels_msm.prediction.values import LabelledValues

_STEPS = 150  # enough for a smooth curve
_FEW_LEFT = 0.1  # of stays: a curve is drawn until then
_TOO_FEW = 1e-6  # of stays: the error of integration, below which a hazard is noise


def _lasting(
    context: PredictionContext, state: Any, start: Any, lags: Any, exog: Any
) -> LabelledValues:
    quantity = stay_survival(context.spec.graph)
    start = read_times(start, "start")[0]
    return context.integrate(quantity, start, start + lags, exog).select(from_=state)._values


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
