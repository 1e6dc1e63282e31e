"""The arguments that predictions share: their types, defaults and descriptions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from statsmodels_msm._docstrings import Function, completed
from statsmodels_msm._messages import plain_numbers, require_level
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.uncertainty import Refits, Seed


class _PolarsFrame(Protocol):
    def to_pandas(self) -> Any: ...


Numbers: TypeAlias = float | Sequence[float] | NDArray[Any] | pd.Series | pd.Index
Times: TypeAlias = Numbers | str  # or a column of `exog`
Start: TypeAlias = Times | None  # which constant hazards do without
Exog: TypeAlias = Mapping[Any, Any] | pd.DataFrame | pd.Series | _PolarsFrame | None
ByState: TypeAlias = Mapping[Any, float] | Numbers
Initial: TypeAlias = ByState | str | pd.DataFrame | Estimate
Utilities: TypeAlias = ByState | Mapping[Any, Numbers] | pd.DataFrame
Stayed: TypeAlias = Times | timedelta | pd.DataFrame | _PolarsFrame
Frailty: TypeAlias = float | Literal["posterior"]
Draws: TypeAlias = int | Refits | pd.DataFrame | pd.Series | Mapping[str, Any]

THROUGH_TIME = ("path", "step", "horizon", "initial", "stayed", "frailty")  # no use at one moment


class OptionsButInitial(TypedDict, total=False):
    """The `Options` of a prediction that takes `initial` by position."""

    horizon: Times | None
    draws: Draws
    rng: Seed
    alpha: float
    method: Literal["simulation", "delta"]
    average: bool
    weights: Numbers | str | None
    path: Exog
    step: float | None
    stayed: Stayed | None
    background: bool
    frailty: Frailty | None


class Options(OptionsButInitial, total=False):
    """The `Settings` as keywords, for a type checker."""

    initial: Initial | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of one prediction."""

    horizon: Times | None = None
    initial: Initial | None = None
    draws: Draws = 1000
    rng: Seed = 0
    alpha: float = 0.05
    method: Literal["simulation", "delta"] = "simulation"
    average: bool = False
    weights: Numbers | str | None = None
    path: Exog = None
    step: float | None = None
    stayed: Stayed | None = None
    background: bool = True
    frailty: Frailty | None = None

    @property
    def has_histories(self) -> bool:
        """Whether `stayed` is a table of subjects' rows."""
        return hasattr(self.stayed, "columns")

    def __post_init__(self) -> None:
        require_level(self.alpha)
        if not isinstance(self.background, bool | np.bool_):
            raise SpecificationError(
                "In a prediction, `background` is True or False. A table goes to from_formula()."
            )
        if self.step is not None and not 0 < plain_numbers(self.step, "step") < np.inf:
            raise SpecificationError(f"`step` must be a positive length; got {self.step}.")


_SHARED = """
Parameters
----------
start : float, array_like or str
    On the scale of the time column: one time; several, as for a table by age; or the
    column of `exog` that holds each row's own. With constant hazards, None is 0.
end : float, array_like or str
    One or more times, none before `start`, or a column. With several starts, one end or
    one for each. With constant hazards it may be infinite.
time : float or array_like
    On the scale of the time column.
exog : dict or DataFrame, optional
    One profile, or one for each row. It must hold every column that the formulas use, time
    aside. The level of a random effect may be None, for a typical one, whose effect is zero;
    in an average, for new levels at large.
discount : float
    Time at t counts ``exp(-discount * (t - start))``. For 3% a year compounded yearly, pass
    ``np.log(1.03)``.
utilities : dict or array_like, optional
    The worth of a unit of time in each living state, as for QALYs. In a dict, it may be an array
    with a value for each draw; the estimate is then at their mean.
horizon : float, array_like or str, optional
    Instead of `end`: so long after each start.
initial : dict, str, DataFrame or Estimate, optional
    Where subjects start: the probabilities of the living states; the column of `exog`
    with each row's state; probabilities by row, as `decode` gives them; or an estimate of
    them, whose uncertainty carries through. The result then has ``from == "initial"``.
draws : int, Bootstrap or DataFrame, default 1000
    The number of draws from the normal distribution of the estimates; 0 for point values
    alone; the result of `bootstrap`; or a table of parameters by name, as from `draw_params`.
    A table of one row gives the prediction at those parameters.
rng : int or Generator, default 0
    The fixed default lets estimates be combined draw by draw.
alpha : float, default 0.05
    One minus the coverage of the intervals.
method : {"simulation", "delta"}
    The delta method works on the logit or log scale, so its intervals stay in range. Where
    events run out and normal draws are absurd, simulation falls back on it, and says so in
    the notes.
average : bool, default False
    Standardise: return the mean over the rows of `exog`, and over their random effects.
weights : array_like or str, optional
    Weights for that mean, or their column in `exog`.
path : DataFrame, optional
    The time column and some covariates. Each row's values replace those of `exog` from its
    time on.
step : float, optional
    Hold hazards at the left end of steps of this length, as the paper does. By default they
    are integrated to 1e-6.
stayed : float, duration, str or DataFrame, optional
    In a model with `stay`, the time already spent in the state at the start, or its column in
    `exog`. By default 0, with a note: the start is an entry. For `intensities` it holds at each
    `time`, and for a cohort at `since`. Or the rows of the subjects in `exog` up to their starts,
    laid out as the fitted table: the prediction then averages over an entry that was not seen.
background : bool, default True
    False leaves out the model's background hazard, if it has one, as for net survival.
frailty : float or "posterior", optional
    In a model with ``frailty(group)``, the value of z; or ``"posterior"``, for the level that
    `exog` names, given its fitted rows. By default the prediction is marginal: z is standard
    normal at the start, and those who survive are selected.

Returns
-------
Estimate

Examples
--------
>>> from statsmodels_msm import MultiStateMarkov, simulate
>>> moves = ["well->ill", "well->dead", "ill->dead"]
>>> data = simulate(moves, [-2, -3, -1], visits=range(9), n=300, death="dead")
>>> results = MultiStateMarkov.from_formula(
...     "state ~ time", data, subject="id", transitions=moves, death="dead"
... ).fit()
"""


def described(method: Function) -> Function:
    """Add the shared arguments to a docstring."""
    return completed(method, _SHARED)


def with_options(*, without: Sequence[str] = ()) -> Callable[[Function], Function]:
    """Show `**options` in `help()` by name, `described`, but for those that are of no use."""

    def decorate(method: Function) -> Function:
        signature = inspect.signature(method)
        *own, _ = signature.parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        options = [
            inspect.Parameter(one.name, keyword, default=one.default, annotation=one.type)
            for one in fields(Settings)
            if one.name not in (*without, *signature.parameters)
        ]
        vars(method)["__signature__"] = signature.replace(parameters=own + options)
        return described(method)

    return decorate
