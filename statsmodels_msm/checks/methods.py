"""The checking methods of the results."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import partial

from statsmodels_msm._messages import progress, require_short
from statsmodels_msm.checks.check import Check
from statsmodels_msm.checks.grouping import Grouping
from statsmodels_msm.checks.influence import check_influence
from statsmodels_msm.checks.markov import check_markov
from statsmodels_msm.checks.moves import check_moves, simulated_statistics
from statsmodels_msm.checks.occupancy import check_occupancy
from statsmodels_msm.checks.prevalence import check_prevalence
from statsmodels_msm.checks.survival import check_survival
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.arguments import documented
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.threads import run_batches
from statsmodels_msm.prediction.options import Numbers
from statsmodels_msm.prediction.uncertainty import Seed

_BY_SIMULATION = "Use check_prevalence(), which simulates it."


class CheckMethods:
    """Checks of a fit against its own data."""

    _fit: FitOutput

    @property
    def _problem(self) -> PanelProblem:
        raise NotImplementedError

    @documented
    def check_survival(self, times: Numbers | None = None, *, alpha: float = 0.05) -> Check:
        """Compare Kaplan-Meier survival since baseline with the model's, by first state.

        Parameters
        ----------
        times : array_like, optional
            Times since each subject's own baseline. By default 41, over the follow-up.

        Returns
        -------
        Check
            With columns ``state``, ``time``, ``at_risk``, ``kaplan_meier``, ``lower``,
            ``upper``, ``model`` and ``outside``. ``model`` is what the estimate should be
            for those still at risk; until anyone is censored, the mean of the subjects' curves,
            unless there is a stay clock. The band is pointwise.
        """
        self._problem.spec.design.refuse_frailty("check_survival()", _BY_SIMULATION)
        return check_survival(self._problem, self._fit.params, times, alpha)

    @documented
    def check_prevalence(
        self,
        times: Numbers | None = None,
        *,
        by: str | None = None,
        nrep: int = 200,
        alpha: float = 0.05,
        rng: Seed = 0,
    ) -> Check:
        """Compare the share last seen in each state with that in simulated studies.

        Parameters
        ----------
        times : array_like, optional
            On the scale of the time column. By default 20, over the data.
        by : str, optional
            A column that groups the subjects.
        nrep : int
            The number of simulated studies, made as by `simulate`, which give a pointwise band.

        Returns
        -------
        Check
            With columns ``group``, ``time``, ``state``, ``subjects``, ``observed``,
            ``expected``, ``lower``, ``upper`` and ``outside``, and a cautious p-value.
        """
        return check_prevalence(self._problem, self._fit.params, times, by, nrep, alpha, rng)

    @documented
    def check_occupancy(
        self, start: float | None = None, *, times: Numbers | None = None, alpha: float = 0.05
    ) -> Check:
        """Compare the probability of each state with Aalen-Johansen's, for exactly timed data.

        Parameters
        ----------
        start : float, optional
            Both curves start from the states of those under observation then; later entrants join
            those at risk. By default, the first time at which there are 30, or half the most.
        times : array_like, optional
            On the scale of the time column. By default 41, from `start` on.

        Returns
        -------
        Check
            With columns ``time``, ``state``, ``at_risk``, ``aalen_johansen``, ``se``, ``lower``,
            ``upper``, ``model`` and ``outside``. The band is pointwise.
        """
        self._problem.spec.design.refuse_frailty("check_occupancy()", _BY_SIMULATION)
        return check_occupancy(self._problem, self._fit.params, start, times, alpha)

    @documented
    def check_moves(
        self,
        by: str = "time",
        *,
        bins: Numbers = 3,
        nrep: int = 100,
        rng: Seed = 0,
        disp: bool = False,
        executor: Executor | None = None,
    ) -> Check:
        """Compare counts of moves with those expected, by a parametric bootstrap.

        An exactly timed death is expected by its hazard over the time at risk since the
        last visit, and the state at a visit is expected given survival to it.

        Parameters
        ----------
        by : {"time", "interval"} or str
            Group by time, by the length of the interval, or by a column. By time, a visit
            counts at its interval's start, and an exactly timed event when it happened. The
            name of the stay clock does likewise, for the states that use it, if entries are dated.
        bins : int or array_like
            The number of groups of a numeric `by`, or the edges between them.
        nrep : int
            The number of studies to simulate and refit. With 0 there is no p-value. A survey's
            comes from its design instead, with any other number.

        Returns
        -------
        Check
            With columns ``group``, ``from``, ``to``, ``observed``, ``expected`` and
            ``residual``. The statistic is the sum of the squared residuals.
        """
        require_short(bins, "bins")
        refit = partial(run_batches, self._refit_moves, executor=executor, report=progress(disp))
        self._problem.spec.design.refuse_frailty("check_moves()", _BY_SIMULATION)
        return check_moves(self._problem, self._fit, refit, by, bins, nrep, rng)

    def _refit_moves(self, grouping: Grouping, seeds: Sequence[int]) -> Iterator[float | None]:
        """Do a worker's part. As a method it travels with the results, which can be pickled."""
        return simulated_statistics(self._problem, self._fit, grouping, seeds)

    def check_influence(self) -> Check:
        """Measure each subject's influence on the estimates, from score residuals.

        Returns
        -------
        Check
            By subject id: the overall ``influence``, then the standardised change in each
            coefficient (DFBETAS).
        """
        return check_influence(self._problem, self._fit)

    @documented
    def check_markov(self, *, alpha: float = 0.05) -> Check:
        """Test whether the state at the observation before the last one matters.

        With `stay`, it tests whether that state adds anything to the time in the present one.

        Returns
        -------
        Check
            A likelihood-ratio test, with columns ``transition``, ``previous``,
            ``intervals``, ``hazard_ratio``, ``lower`` and ``upper``.
        """
        return check_markov(self._problem, self._fit, alpha)
