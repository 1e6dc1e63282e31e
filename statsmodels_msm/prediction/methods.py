"""The prediction methods of the results."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_choice, unknown
from statsmodels_msm.fitting.record import FitRecord
from statsmodels_msm.prediction import quantities
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.predictor import Predictor
from statsmodels_msm.prediction.uncertainty import Refits
from statsmodels_msm.specification.specification import Specification

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Options(TypedDict, total=False):
    """The keywords that every prediction takes."""

    draws: int | Refits
    rng: Any
    alpha: float
    method: str
    average: bool
    weights: Any
    path: Any
    step: float | None


class PredictionMethods:
    """Predictions from a specification and its fit."""

    _spec: Specification
    _fit: FitRecord

    def _predictor(self, options: Options) -> Predictor:
        for name in options:
            if name not in Options.__annotations__:
                raise TypeError(unknown("keyword", name, Options.__annotations__, "a prediction"))
        return Predictor(self._spec, self._fit, **options)

    def transition_probabilities(
        self, start: float, end: Any, exog: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict P(start, end): where a subject in each state at `start` is at `end`.

        Every other prediction takes the same `exog` and options.

        Parameters
        ----------
        start : float
            On the scale of the time column.
        end : float or array_like
            One or more times, none before `start`.
        exog : dict or DataFrame, optional
            One profile, or one for each row. It must hold every column that the
            formulas use, time aside. The level of a random effect may be None, for a
            typical one, whose effect is zero.

        Other Parameters
        ----------------
        draws : int or Bootstrap, default 1000
            The number of draws from the normal distribution of the estimates; 0 for
            point values alone; or the result of `bootstrap`.
        rng : int or Generator, default 0
            The fixed default lets estimates be combined draw by draw.
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        method : {"simulation", "delta"}
            The delta method works on the logit or log scale, so its intervals stay in range.
            Where events run out and normal draws are absurd, simulation falls back on it,
            and says so in the notes.
        average : bool, default False
            Standardise: return the mean over the rows of `exog`.
        weights : array_like or str, optional
            Weights for that mean, or their column in `exog`.
        path : DataFrame, optional
            The time column and some covariates. Each row's values replace those of
            `exog` from its time on.
        step : float, optional
            Hold hazards at the left end of steps of this length, as the paper does. By
            default they are integrated to 1e-6.

        Returns
        -------
        Estimate
        """
        quantity = quantities.probabilities(self._spec.graph)
        return self._predictor(options).integrate(quantity, start, end, exog)

    def get_prediction(
        self, start: float, end: Any, exog: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """Return `transition_probabilities`, under its statsmodels name."""
        return self.transition_probabilities(start, end, exog, **options)

    def predict(
        self, start: float, end: Any, exog: Any = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """Return the point values of `transition_probabilities`, as its `matrix()`."""
        options["draws"] = 0
        return self.transition_probabilities(start, end, exog, **options).matrix()

    def intensities(
        self, time: Any = None, exog: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict Q(time), whose rows sum to zero.

        Parameters
        ----------
        time : float or array_like
            May be left out if no hazard depends on time.
        exog, **options
            See `transition_probabilities`.

        Returns
        -------
        Estimate
        """
        return self._predictor(options).intensities(self._or_zero(time), exog)

    def survival(
        self, start: float, end: Any, exog: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict the probability of being in no absorbing state at `end`.

        Parameters
        ----------
        start, end, exog, **options
            See `transition_probabilities`.

        Returns
        -------
        Estimate
            By living state at `start`, with ``to == "alive"``.
        """
        return self._integrate(quantities.survival(self._spec.graph), start, end, exog, options)

    def life_expectancy(
        self,
        start: float | None = None,
        end: Any = np.inf,
        exog: Any = None,
        *,
        initial: Any = None,
        discount: float = 0.0,
        utilities: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the time spent in each living state between `start` and `end`.

        Parameters
        ----------
        start, end, exog, **options
            See `transition_probabilities`. With constant hazards `start` may be left
            out, and `end` may be infinite.
        initial : dict or array_like, optional
            Probabilities of the living states at `start`, taken as known. The result
            then has the one row ``from == "initial"``.
        discount : float
            Time at t counts ``exp(-discount * (t - start))``. For 3% a year compounded
            yearly, pass ``np.log(1.03)``.
        utilities : dict or array_like, optional
            The worth of a unit of time in each living state, as for QALYs.

        Returns
        -------
        Estimate
            With the sum over states as ``to == "total"``. Its table has a column
            ``alive_at_end``: if that is not small, `end` cuts lives short.
        """
        quantity = quantities.life_expectancy(self._spec.graph, initial, discount, utilities)
        return self._integrate(quantity, start, end, exog, options)

    def sojourn_time(
        self,
        start: float | None = None,
        end: Any = np.inf,
        exog: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict how long a subject in each state at `start` stays there, up to `end`.

        Parameters
        ----------
        start, end, exog, **options
            See `life_expectancy`.

        Returns
        -------
        Estimate
            By living state, with ``to == "exit"``.
        """
        return self._integrate(quantities.sojourn_time(self._spec.graph), start, end, exog, options)

    def next_state(
        self,
        start: float | None = None,
        end: Any = np.inf,
        exog: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the probability that the first move after `start` is to each state.

        Parameters
        ----------
        start, end, exog, **options
            See `life_expectancy`.

        Returns
        -------
        Estimate
            A row falls short of 1 by the probability of no move before `end`.
        """
        return self._integrate(quantities.next_state(self._spec.graph), start, end, exog, options)

    def first_passage(
        self,
        start: float | None = None,
        end: Any = np.inf,
        exog: Any = None,
        *,
        to: Any = None,
        which: str = "probability",
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict whether, or how soon, each state is first reached by `end`.

        Parameters
        ----------
        start, end, exog, **options
            See `life_expectancy`.
        to : label or list of labels, optional
            The states to reach, each on its own. By default, all.
        which : {"probability", "time"}
            ``"time"`` is the mean time from `start`, among those who get there by `end`.

        Returns
        -------
        Estimate
            A subject who starts in the state has reached it, at once.
        """
        require_choice(which, ("probability", "time"), "which")
        quantity = quantities.first_passage(self._spec.graph, to, which == "time")
        return self._integrate(quantity, start, end, exog, options)

    def expected_visits(
        self,
        start: float | None = None,
        end: Any = np.inf,
        exog: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the number of entries to each state after `start`, up to `end`.

        Parameters
        ----------
        start, end, exog, **options
            See `life_expectancy`.

        Returns
        -------
        Estimate
            The stay under way at `start` is not counted.
        """
        return self._integrate(
            quantities.expected_visits(self._spec.graph), start, end, exog, options
        )

    def derive(
        self,
        function: Callable[[pd.Series], Any],
        *,
        draws: int | Refits = 1000,
        rng: Any = 0,
        alpha: float = 0.05,
        method: str = "simulation",
    ) -> Estimate:
        """Give an interval to any function of the parameters.

        Parameters
        ----------
        function : callable
            Takes the parameters as a Series by name. Returns a number, an array, or a
            dict or Series of numbers.
        draws, rng, alpha, method
            See `transition_probabilities`.

        Returns
        -------
        Estimate
            Its table has a row for each number, labelled under ``name``.
        """
        return Predictor(self._spec, self._fit, draws, rng, alpha, method).function(function)

    def _or_zero(self, time: Any) -> Any:
        return 0.0 if time is None and not self._spec.design.varies else time

    def _integrate(
        self, quantity: quantities.Quantity, start: Any, end: Any, exog: Any, options: Options
    ) -> Estimate:
        return self._predictor(options).integrate(quantity, self._or_zero(start), end, exog)
