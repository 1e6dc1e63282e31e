"""The prediction methods of the results."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
import pandas as pd
import patsy

from statsmodels_msm._messages import require_choice, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.prediction import emissions, prevalence, quantiles, quantities
from statsmodels_msm.prediction.context import FittedRows, PredictionContext
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.intensities import intensities
from statsmodels_msm.prediction.observed import observed_prevalence
from statsmodels_msm.prediction.uncertainty import Refits
from statsmodels_msm.specification.specification import Specification

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _Common(TypedDict, total=False):
    draws: int | Refits
    rng: Any
    alpha: float
    method: str
    average: bool
    weights: Any
    path: Any
    step: float | None
    horizon: Any


class Options(_Common, total=False):
    """The keywords that every prediction takes."""

    initial: Any


class PredictionMethods:
    """Predictions from a specification and its fit."""

    _spec: Specification
    _fit: FitOutput

    def _context(self, options: Options) -> PredictionContext:
        for name in options:
            if name not in Options.__annotations__:
                raise TypeError(unknown("keyword", name, Options.__annotations__, "a prediction"))
        fitted: Any = self  # a single fit: pooled ones predict by each of theirs
        return PredictionContext(
            self._spec,
            self._fit,
            fitted._sample(),
            lambda: FittedRows(self._fit, self._problem),  # type: ignore[attr-defined]
            tuple(filter(None, [fitted._on_the_grid()])),
            **options,
        )

    def _predict(self, options: Options, make: Callable[[PredictionContext], Estimate]) -> Estimate:
        """Make one prediction. Pooled fits make it from each."""
        return make(self._context(options))

    def transition_probabilities(
        self, start: Any, end: Any = None, exog: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict P(start, end): where a subject in each state at `start` is at `end`.

        Every other prediction takes the same `exog` and options.

        Parameters
        ----------
        start : float, array_like or str
            On the scale of the time column: one time; several, as for a table by age; or the
            column of `exog` that holds each row's own.
        end : float, array_like or str
            One or more times, none before `start`, or a column. With several starts, one end or
            one for each.
        exog : dict or DataFrame, optional
            One profile, or one for each row. It must hold every column that the
            formulas use, time aside. The level of a random effect may be None, for a
            typical one, whose effect is zero; in an average, for new levels at large.

        Other Parameters
        ----------------
        horizon : float, array_like or str, optional
            Instead of `end`: so long after each start.
        initial : dict, str, DataFrame or Estimate, optional
            Where subjects start: the probabilities of the living states; the column of `exog`
            with each row's state; probabilities by row, as `decode` gives them; or an estimate of
            them, whose uncertainty carries through. The result then has ``from == "initial"``.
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
            Standardise: return the mean over the rows of `exog`, and over their random effects.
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
        return self._integrate(
            quantities.probabilities(self._spec.graph), start, end, exog, options
        )

    def get_prediction(
        self, start: Any, end: Any = None, exog: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """Return `transition_probabilities`, under its statsmodels name."""
        return self.transition_probabilities(start, end, exog, **options)

    def predict(
        self, start: Any, end: Any = None, exog: Any = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """Return the point values of `transition_probabilities`, as its `matrix()`."""
        options["draws"] = 0
        return self.transition_probabilities(start, end, exog, **options).matrix()

    def intensities(
        self, time: Any = None, exog: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict Q(time), whose rows sum to zero. With phases, it holds on entry to a state.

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
        return self._predict(options, lambda one: intensities(one, self._or_zero(time), exog))

    def survival(
        self, start: Any, end: Any = None, exog: Any = None, **options: Unpack[Options]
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

    def survival_quantile(
        self,
        start: Any = None,
        end: Any = np.inf,
        exog: Any = None,
        q: Any = 0.5,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the time from `start` until a share has entered an absorbing state.

        Parameters
        ----------
        start, end, exog, **options
            See `life_expectancy`.
        q : float or array_like
            The share: 0.5 gives the median survival time.

        Returns
        -------
        Estimate
            By living state at `start`. It is NaN, with a note, where that is after `end`.
        """
        return self._predict(
            options,
            lambda one: quantiles.survival_quantile(one, self._or_zero(start), end, exog, q),
        )

    def stay_survival(
        self, start: Any, end: Any = None, exog: Any = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict the probability that a stay begun at `start` lasts beyond `end`.

        Parameters
        ----------
        start, end, exog, **options
            See `transition_probabilities`.

        Returns
        -------
        Estimate
            By living state, with ``to == "stay"``.
        """
        return self._integrate(
            quantities.stay_survival(self._spec.graph), start, end, exog, options
        )

    def prevalence(
        self,
        time: Any = None,
        exog: Any = None,
        since: float | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the shares of the living in each state, in a cohort that follows the hazards.

        They need not be those of the sample, which `observed_prevalence` gives.

        Parameters
        ----------
        time : float or array_like
            May be left out if no hazard depends on time, for the shares in the long run.
        exog, **options
            See `transition_probabilities`.
        since : float, optional
            When the cohort is in the states that `initial` gives, or else in those of the earliest
            entrants. By default it is so long ago that they are forgotten; and if they never are,
            it is when the data start. An `Estimate` as `initial` starts at its own time. The notes
            say which.

        Returns
        -------
        Estimate
            With ``from == "living"``. Pass it as `initial` to another prediction.
        """
        return self._predict(options, lambda one: prevalence.prevalence(one, time, exog, since))

    def observed_prevalence(
        self,
        time: Any,
        exog: Any = None,
        formula: str | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Estimate the shares of the living in each state from the fitted table, as elect does.

        It is a multinomial logit on first rows and visits, where a code may leave several states
        open, with errors by subject or by the fit's clusters. Its draws are joint with those of
        the hazards.

        Parameters
        ----------
        time : float or array_like
            On the scale of the time column.
        exog, **options
            See `transition_probabilities`. It must hold every column of `formula`, time aside.
        formula : str, optional
            A right-hand side, of the log odds. By default, time and the hazards' covariates.

        Returns
        -------
        Estimate
            With ``from == "living"``. Pass it as `initial` to `life_table`.
        """
        caller = patsy.EvalEnvironment.capture(1).namespace
        return self._predict(
            options, lambda one: observed_prevalence(one, time, exog, formula, caller)
        )

    def life_table(
        self,
        ages: Any,
        end: Any = np.inf,
        exog: Any = None,
        initial: Any = None,
        *,
        since: float | None = None,
        discount: float = 0.0,
        utilities: Any = None,
        **options: Unpack[_Common],
    ) -> Estimate:
        """Predict the time left in each living state at each age, such as healthy life expectancy.

        Parameters
        ----------
        ages : array_like
            On the scale of the time column.
        end, exog, discount, utilities, **options
            See `life_expectancy`.
        initial : dict, str, DataFrame or Estimate, optional
            The states at each age. By default, the `prevalence` there, with its uncertainty. A
            DataFrame whose index is named as the time column holds shares by age.
        since : float, optional
            When a cohort is in `initial`. Its shares at each age then follow from the hazards, as
            in `prevalence`.

        Returns
        -------
        Estimate
            Its ``matrix()`` has a row for each age, and a column for each state and the total.
        """
        return self._predict(
            {**options, "initial": initial},
            lambda one: prevalence.life_table(one, ages, end, exog, since, discount, utilities),
        )

    def life_expectancy(
        self,
        start: Any = None,
        end: Any = np.inf,
        exog: Any = None,
        *,
        initial: Any = None,
        discount: float = 0.0,
        utilities: Any = None,
        **options: Unpack[_Common],
    ) -> Estimate:
        """Predict the time spent in each living state between `start` and `end`.

        Parameters
        ----------
        start, end, exog, initial, **options
            See `transition_probabilities`. With constant hazards `start` may be left
            out, and `end` may be infinite.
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
        quantity = quantities.life_expectancy(self._spec.graph, discount, utilities)
        return self._integrate(quantity, start, end, exog, {**options, "initial": initial})

    def sojourn_time(
        self,
        start: Any = None,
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
        start: Any = None,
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
        start: Any = None,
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
        if which == "median":
            raise SpecificationError("For the median time to death, use survival_quantile().")
        require_choice(which, ("probability", "time"), "which")
        quantity = quantities.first_passage(self._spec.graph, to, which == "time")
        return self._integrate(quantity, start, end, exog, options)

    def expected_visits(
        self,
        start: Any = None,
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

    def misclassification_matrix(self, exog: Any = None, **options: Unpack[Options]) -> Estimate:
        """Predict the probability of each record, given the true state.

        Parameters
        ----------
        exog, **options
            See `transition_probabilities`. It needs only the columns of `misclassification`.

        Returns
        -------
        Estimate
            With the true state as ``from``, and the recorded one as ``to``.
        """
        return self._predict(options, lambda one: emissions.misclassification_matrix(one, exog))

    def initial_probabilities(self, exog: Any = None, **options: Unpack[Options]) -> Estimate:
        """Predict the probability of each true state at a subject's first row.

        Parameters
        ----------
        exog, **options
            See `transition_probabilities`. It needs only the columns of the model's `initial`.

        Returns
        -------
        Estimate
            With the state as ``to``. Pass it as `initial` to another prediction.
        """
        return self._predict(options, lambda one: emissions.initial_probabilities(one, exog))

    def outcome_means(self, exog: Any = None, **options: Unpack[Options]) -> Estimate:
        """Predict the mean of each outcome, given the true state.

        Parameters
        ----------
        exog, **options
            See `transition_probabilities`. It needs only the columns of `outcomes`, and any
            column of trials: a binomial mean is a number of successes.

        Returns
        -------
        Estimate
            With the state as ``from``, and the outcome as ``to``.
        """
        return self._predict(options, lambda one: emissions.outcome_means(one, exog))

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
        options = Options(draws=draws, rng=rng, alpha=alpha, method=method)
        return self._predict(options, lambda one: one.function(function))

    def _or_zero(self, time: Any) -> Any:
        return 0.0 if time is None and not self._spec.design.varies else time

    def _integrate(
        self, quantity: quantities.Quantity, start: Any, end: Any, exog: Any, options: Options
    ) -> Estimate:
        return self._predict(
            options, lambda one: one.integrate(quantity, self._or_zero(start), end, exog)
        )
