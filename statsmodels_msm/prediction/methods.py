"""The prediction methods of the results. `with_options` completes signatures and docstrings."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import patsy

from statsmodels_msm._messages import require_choice, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.prediction import hidden_states, prevalence, quantities
from statsmodels_msm.prediction.context import PredictionContext
from statsmodels_msm.prediction.draws import as_table, centred, draw_params, read_draws
from statsmodels_msm.prediction.estimate import Estimate, Labels
from statsmodels_msm.prediction.hazards import intensities
from statsmodels_msm.prediction.integrals import integrate
from statsmodels_msm.prediction.observed import observed_prevalence
from statsmodels_msm.prediction.options import (
    THROUGH_TIME,
    Draws,
    Exog,
    Initial,
    Numbers,
    Options,
    OptionsButInitial,
    Start,
    Times,
    Utilities,
    described,
    with_options,
)
from statsmodels_msm.prediction.quantiles import survival_quantile
from statsmodels_msm.prediction.uncertainty import Seed
from statsmodels_msm.prediction.utilities import are_drawn, weighted
from statsmodels_msm.specification.specification import Specification

if TYPE_CHECKING:
    from typing_extensions import Unpack


class PredictionMethods:
    """Predictions from a specification and its fit."""

    _spec: Specification
    _fit: FitOutput

    def _context(self, options: Options) -> PredictionContext:
        for name in options:
            if name not in Options.__annotations__:
                raise TypeError(unknown("keyword", name, Options.__annotations__, "a prediction"))
        fitted: Any = self  # a single fit: pooled ones predict by each of theirs
        notes = tuple(filter(None, [fitted._grid_note]))
        known = lambda: fitted._problem, fitted._sample(), notes
        fit = self._fit
        settings: dict[str, Any] = {**options}
        if (frame := as_table(options.get("draws"))) is not None:
            settings["draws"] = read_draws(self._spec, fit, frame)
            fit = centred(self._spec, fit, settings["draws"])
        return PredictionContext(self._spec, fit, *known, **settings)

    def _predict(self, options: Options, make: Callable[[PredictionContext], Estimate]) -> Estimate:
        """Make one prediction. Pooled fits make it from each."""
        return make(self._context(options))

    def _integrate(
        self, quantity: quantities.Quantity, start: Any, end: Any, exog: Exog, options: Options
    ) -> Estimate:
        return self._predict(options, lambda one: integrate(one, quantity, start, end, exog))

    def _weighted(
        self, discount: float, utilities: Any, predict: Callable[[quantities.Quantity], Estimate]
    ) -> Estimate:
        """Predict expected times, with utilities that may differ from draw to draw."""
        graph = self._spec.graph
        if not are_drawn(utilities):
            return predict(quantities.life_expectancy(graph, discount, utilities))
        times = predict(quantities.life_expectancy(graph, discount, None))
        return Estimate(weighted(times._values, graph, utilities))

    def _draw_params(self, n: int, rng: Seed) -> pd.DataFrame:
        excesses = self._context({}).point.excesses if self._spec.graph.background else ()
        return draw_params(self._spec, self._fit, excesses, n, rng)

    @described
    def draw_params(self, n: int = 1000, rng: Seed = 0) -> pd.DataFrame:
        """Return the parameters that every prediction draws with ``draws=n`` and this `rng`.

        Parameters
        ----------
        n : int
            The number of draws.

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each of `params` and for the standard deviation
            of each random effect. Pass it, or some of its rows, as `draws`. Pooled fits draw in
            turn; where each has its own splines or levels, ``imputation`` says whose a row is.

        Examples
        --------
        >>> drawn = results.draw_params(200)
        >>> results.survival(0, 5, draws=drawn).draws.shape
        (200, 2)
        """
        return self._draw_params(n, rng)

    @with_options()
    def transition_probabilities(
        self, start: Times, end: Times | None = None, exog: Exog = None, **options: Unpack[Options]
    ) -> Estimate:
        r"""Predict P(start, end): where a subject in each state at `start` is at `end`.

        .. math:: \partial P(s, t) / \partial t = P(s, t) Q(t), \quad P(s, s) = I

        Examples
        --------
        >>> results.transition_probabilities(0, 5).matrix().loc["well"].round(2).to_dict()
        {'well': 0.45, 'ill': 0.15, 'dead': 0.41}
        """
        quantity = quantities.probabilities(self._spec.graph)
        return self._integrate(quantity, start, end, exog, options)

    get_prediction = transition_probabilities  # its name in statsmodels

    @with_options(without=["draws", "rng", "alpha", "method"])
    def predict(
        self, start: Times, end: Times | None = None, exog: Exog = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """Return the point values of `transition_probabilities`, as its `matrix()`.

        Returns
        -------
        DataFrame
        """
        options.setdefault("draws", 0)
        return self.transition_probabilities(start, end, exog, **options).matrix()

    @with_options(without=["horizon"])
    def intensities(
        self, time: Numbers | None = None, exog: Exog = None, **options: Unpack[Options]
    ) -> Estimate:
        r"""Predict Q(time). With phases, it holds on entry to a state.

        `time` may be left out if no hazard depends on it. With a frailty, the marginal hazard is
        the mean among those in the state, of a cohort that starts when and as the data do.

        .. math:: q_{rs}(t) = \exp(x(t)' \beta_{rs}), \quad q_{rr}(t) = -\sum_{s \ne r} q_{rs}(t)

        Examples
        --------
        >>> results.intensities().matrix().loc["well"].round(2).to_dict()
        {'well': -0.16, 'ill': 0.12, 'dead': 0.04}
        """
        return self._predict(options, lambda one: intensities(one, time, exog))

    @with_options()
    def survival(
        self, start: Times, end: Times | None = None, exog: Exog = None, **options: Unpack[Options]
    ) -> Estimate:
        r"""Predict the probability of being in no absorbing state at `end`.

        It is by living state at `start`, with ``to == "alive"``.

        .. math:: S_r(s, t) = \sum_{j \text{ living}} P_{rj}(s, t)

        Examples
        --------
        >>> results.survival(0, 5).matrix()["alive"].round(2).to_dict()
        {'well': 0.59, 'ill': 0.12}
        """
        return self._integrate(quantities.survival(self._spec.graph), start, end, exog, options)

    @with_options()
    def survival_quantile(
        self,
        start: Start = None,
        end: Times = inf,
        exog: Exog = None,
        q: Numbers = 0.5,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the time from `start` until a share has entered an absorbing state.

        It is by living state at `start`; and NaN, with a note, where that is after `end`.

        Parameters
        ----------
        q : float or array_like
            The share: 0.5 gives the median survival time.
        """
        return self._predict(options, lambda one: survival_quantile(one, start, end, exog, q))

    @with_options()
    def stay_survival(
        self, start: Times, end: Times | None = None, exog: Exog = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict the probability that a stay begun at `start` lasts beyond `end`.

        It is by living state, with ``to == "stay"``.
        """
        quantity = quantities.stay_survival(self._spec.graph)
        return self._integrate(quantity, start, end, exog, options)

    @with_options(without=["horizon"])
    def prevalence(
        self,
        time: Numbers | None = None,
        exog: Exog = None,
        since: float | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the shares of the living in each state, in a cohort that follows the hazards.

        They need not be those of the sample, which `observed_prevalence` gives. With constant
        hazards and no `time`, they are those of the long run. The result has
        ``from == "living"``: pass it as `initial` to another prediction.

        Parameters
        ----------
        since : float, optional
            When the cohort is in the states that `initial` gives, or else in those of the earliest
            entrants. By default it is so long ago that they are forgotten; and if they never are,
            it is when the data start. An `Estimate` as `initial` starts at its own time. The notes
            say which.
        """
        return self._predict(options, lambda one: prevalence.prevalence(one, time, exog, since))

    @with_options(without=THROUGH_TIME)
    def observed_prevalence(
        self,
        time: Numbers,
        exog: Exog = None,
        formula: str | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Estimate the shares of the living in each state from the fitted table, as elect does.

        It is a multinomial logit on first rows and visits, where a code may leave several states
        open, with errors by subject, or by the fit's clusters or survey. Its draws are joint with
        the hazards'. The result has ``from == "living"``: pass it as `initial` to `life_table`.
        Prompted visits and dated moves are left out, as their states chose their times.

        Parameters
        ----------
        formula : str, optional
            A right-hand side, of the log odds. By default, time and the hazards' covariates.
            `exog` must hold its columns, time aside.
        """
        caller = patsy.EvalEnvironment.capture(1).namespace
        return self._predict(
            options, lambda one: observed_prevalence(one, time, exog, formula, caller)
        )

    @with_options()
    def life_table(
        self,
        ages: Numbers,
        end: Times = inf,
        exog: Exog = None,
        initial: Initial | None = None,
        *,
        since: float | None = None,
        discount: float = 0.0,
        utilities: Utilities | None = None,
        **options: Unpack[OptionsButInitial],
    ) -> Estimate:
        """Predict the time left in each living state at each age, such as healthy life expectancy.

        Its ``matrix()`` has a row for each age, and a column for each state and the total.

        Parameters
        ----------
        ages : array_like
            The starts, on the scale of the time column.
        initial : dict, str, DataFrame or Estimate, optional
            The states at each age. By default, the `prevalence` there, with its uncertainty. A
            DataFrame whose index is named as the time column holds shares by age.
        since : float, optional
            When a cohort is in `initial`. Its shares at each age then follow from the hazards, as
            in `prevalence`.
        """

        def predict(quantity: quantities.Quantity) -> Estimate:
            return self._predict(
                {**options, "initial": initial},
                lambda one: prevalence.life_table(one, quantity, ages, end, exog, since),
            )

        return self._weighted(discount, utilities, predict)

    @with_options()
    def life_expectancy(
        self,
        start: Start = None,
        end: Times = inf,
        exog: Exog = None,
        *,
        discount: float = 0.0,
        utilities: Utilities | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        r"""Predict the time spent in each living state between `start` and `end`.

        The sum over states is ``to == "total"``. The table has a column ``alive_at_end``: if that
        is not small, `end` cuts lives short. With utilities u and a discount d,

        .. math:: e_{rj}(s, t) = u_j \int_s^t \exp(-d (v - s)) P_{rj}(s, v) dv

        Examples
        --------
        >>> results.life_expectancy().matrix().loc["well"].round(1).to_dict()
        {'well': 6.2, 'ill': 1.8, 'total': 7.9}
        """
        predict = partial(self._integrate, start=start, end=end, exog=exog, options=options)
        return self._weighted(discount, utilities, predict)

    @with_options()
    def sojourn_time(
        self, start: Start = None, end: Times = inf, exog: Exog = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict how long a subject in each state at `start` stays there, up to `end`.

        It is by living state, with ``to == "exit"``.
        """
        return self._integrate(quantities.sojourn_time(self._spec.graph), start, end, exog, options)

    @with_options()
    def next_state(
        self, start: Start = None, end: Times = inf, exog: Exog = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict the probability that the first move after `start` is to each state.

        A row falls short of 1 by the probability of no move before `end`.
        """
        return self._integrate(quantities.next_state(self._spec.graph), start, end, exog, options)

    @with_options()
    def first_passage(
        self,
        start: Start = None,
        end: Times = inf,
        exog: Exog = None,
        *,
        to: Labels = None,
        which: Literal["probability", "time"] = "probability",
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict whether, or how soon, each state is first reached by `end`.

        A subject who starts in the state has reached it, at once.

        Parameters
        ----------
        to : label or list of labels, optional
            The states to reach, each on its own. By default, all.
        which : {"probability", "time"}
            ``"time"`` is the mean time from `start`, among those who get there by `end`.
        """
        if str(which) == "median":
            raise SpecificationError("For the median time to death, use survival_quantile().")
        require_choice(which, ("probability", "time"), "which")
        quantity = quantities.first_passage(self._spec.graph, to, which == "time")
        return self._integrate(quantity, start, end, exog, options)

    @with_options()
    def expected_visits(
        self, start: Start = None, end: Times = inf, exog: Exog = None, **options: Unpack[Options]
    ) -> Estimate:
        """Predict the number of entries to each state after `start`, up to `end`.

        The stay under way at `start` is not counted.
        """
        quantity = quantities.expected_visits(self._spec.graph)
        return self._integrate(quantity, start, end, exog, options)

    @with_options(without=THROUGH_TIME)
    def misclassification_matrix(self, exog: Exog = None, **options: Unpack[Options]) -> Estimate:
        """Predict the probability of each record (``to``), given the true state (``from``).

        `exog` needs only the columns of `misclassification`.
        """
        return self._predict(options, lambda one: hidden_states.misclassification_matrix(one, exog))

    @with_options(without=THROUGH_TIME)
    def initial_probabilities(self, exog: Exog = None, **options: Unpack[Options]) -> Estimate:
        """Predict the probability of each true state (``to``) at a subject's first row.

        `exog` needs only the columns of the model's `initial`. Pass the result as `initial` to
        another prediction.
        """
        return self._predict(options, lambda one: hidden_states.initial_probabilities(one, exog))

    @with_options(without=THROUGH_TIME)
    def outcome_means(self, exog: Exog = None, **options: Unpack[Options]) -> Estimate:
        """Predict the mean of each outcome (``to``), given the true state (``from``).

        `exog` needs only the columns of `outcomes`, and any column of trials: a binomial mean is
        a number of successes.
        """
        return self._predict(options, lambda one: hidden_states.outcome_means(one, exog))

    @described
    def derive(
        self,
        function: Callable[[pd.Series], Any],
        *,
        draws: Draws = 1000,
        rng: Seed = 0,
        alpha: float = 0.05,
        method: Literal["simulation", "delta"] = "simulation",
    ) -> Estimate:
        """Give an interval to any function of the parameters.

        Its table has a row for each number, labelled under ``name``.

        Parameters
        ----------
        function : callable
            Takes the parameters as a Series by name. Returns a number, an array, or a
            dict or Series of numbers.
        """
        options = Options(draws=draws, rng=rng, alpha=alpha, method=method)
        return self._predict(options, lambda one: one.function(function))
