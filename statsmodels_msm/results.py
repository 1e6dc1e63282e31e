"""The results: statsmodels' contract, over the output of one fit."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, BinaryIO, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from statsmodels_msm._messages import withheld
from statsmodels_msm.checks.methods import CheckMethods
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.data.table import Table, TableLike, with_index
from statsmodels_msm.diagnosis.other_errors import observed_errors
from statsmodels_msm.diagnosis.sample import SampleSummary, summarise_sample
from statsmodels_msm.exceptions import DataWarning, SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference import comparison
from statsmodels_msm.inference.arguments import documented
from statsmodels_msm.inference.bootstrap import Bootstrap, bootstrap
from statsmodels_msm.inference.fitted import FittedModel, fitted_model
from statsmodels_msm.inference.frailty import Profiles, loading_profiles
from statsmodels_msm.likelihood.frailty import Posterior
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.surveys import sampling_of
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.prediction.methods import PredictionMethods
from statsmodels_msm.prediction.subjects import decode_table, new_loglikes
from statsmodels_msm.prediction.uncertainty import Seed, random_generator
from statsmodels_msm.reporting.methods import ReportMethods
from statsmodels_msm.simulation.observing import simulate_again
from statsmodels_msm.storage import files, states
from statsmodels_msm.storage.privacy import tells_of_subjects

if TYPE_CHECKING:
    from statsmodels_msm.model import MultiStateMarkov


class MultiStateMarkovResults(
    ReportMethods, PredictionMethods, CheckMethods, LikelihoodModelResults
):
    """A fitted multi-state model, as ``MultiStateMarkov.fit`` returns it.

    Attributes
    ----------
    params : Series
        Every named parameter, on the log-hazard scale of the user's own columns.
    converged : bool
        Whether the optimum was reached.
    llf, llf_penalized : float
        The log-likelihood, without and with the penalty of smooths, random effects and priors.
    edf : float
        Effective degrees of freedom. Without splines, the number of free parameters.
    aic : float
        ``-2 * llf_penalized + 2 * edf``, as in the paper. Random effects are integrated out, by
        Laplace's method, and each variance counts once in place of their edf. With survey
        weights, this, `aic_unpenalized` and `bic` take the weights scaled to a mean of 1. With a
        `survey`, both AICs count each parameter by its design effect, and there is no `bic`.
    aic_unpenalized : float
        ``-2 * llf + 2 * edf``, as in mgcv and flexmsm. It is conditional on any random effects.
    smoothing, edf_terms : Series
        The lambda and the edf of each smooth.
    unidentified : list of str
        Parameters on a boundary or in a flat direction. See `diagnose`.
    """

    def __init__(self, model: MultiStateMarkov, fit: FitOutput) -> None:
        self._spec = spec = model._spec
        self._fit = fit
        self._groups: Parts[Ints] | None = None
        self._observed_errors: Floats | None = None
        self._grid_note = ""
        self._loading_profiles: Profiles | None = None
        self._sample_summary: SampleSummary | None = None
        self._frailties: Posterior | None = None
        self.model: MultiStateMarkov = model
        names = list(spec.design.names)
        # What the base class would set, were its `initialize` allowed to run.
        self.params = pd.Series(fit.params, names, copy=True)
        self.scale = 1.0
        self._use_t = fit.by_design is not None
        self._cache: dict[str, Any] = {}
        self.converged = fit.converged
        self.cov_type = fit.cov_type
        self.cov_kwds = fit.sampling.cov_kwds | ({"unconditional": True} if fit.is_shifted else {})
        self.llf_penalized = fit.llf_penalized * fit.weight_scale
        self.edf = fit.edf
        self.aic_unpenalized = fit.aic_unpenalized
        self.df_model = fit.edf
        smoothing = fit.smoothing
        self.smoothing = pd.Series(smoothing.lambdas, spec.lambda_names, name="lambda", copy=True)
        self.edf_terms = pd.Series(smoothing.edf, spec.smooth_names, name="edf", copy=True)
        self.unidentified = [names[finding.param] for finding in fit.findings]
        self.mle_retvals = {"converged": fit.converged, "iterations": fit.iterations}
        self.mle_settings = {"optimizer": fit.method, "maxiter": fit.maxiter, "tol": fit.tol}

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: other parameters would not match the covariance and the likelihood."""
        raise NotImplementedError("Results are fixed. Use model.fit(start_params, maxiter=0).")

    @cached_property
    def cov_params_default(self) -> Floats:
        """The covariance as an array, made on first use, since random effects make it large."""
        return self._fit.full_root @ self._fit.full_root.T

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same, by name."""
        names = self.params.index
        return pd.DataFrame(self.cov_params_default, names, names, copy=True)

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._fit.llf * self._fit.weight_scale

    @property
    def nobs(self) -> float:
        """The number of subjects who add to the likelihood, or the sum of their weights."""
        return self.model.nobs

    @property
    def df_resid(self) -> float:
        """`nobs`, less `edf`."""
        return self.nobs - self.edf

    @property
    def df_design(self) -> int | None:
        """The degrees of freedom of a survey's t and F tests; or None without a `survey`.

        They are the whole design's units less its strata, or the rank of its replicates less 1.
        """
        return self._fit.sampling.df_design or None

    @property
    def aic(self) -> float:
        """The paper's AIC, but with any random effects integrated out."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """``-2 * llf_penalized + log(nobs) * edf``, with random effects treated as in `aic`."""
        return self._fitted.bic

    @property
    def smoothing_path(self) -> pd.DataFrame:
        """Every set of lambdas that was fitted, with its AIC and edf."""
        return self._fitted.smoothing_path()

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct maxima that were found, best first.

        Each has its ``llf`` (penalised, if the fit is), the number of ``starts`` that led there,
        and its parameters.
        """
        fit = self._fit
        rows = fit.optima if len(fit.optima) else [[fit.llf_penalized, 1, *fit.params]]
        table = pd.DataFrame(rows, columns=["llf", "starts", *self.params.index], copy=True)
        table["llf"] *= fit.weight_scale
        return table.astype({"starts": int})

    @property
    def frailties(self) -> pd.DataFrame:
        """The posterior ``mean`` and ``sd`` of a frailty's standard normal z, by level.

        `remove_data` keeps them, unless nearly every subject has a level of its own.
        """
        return self._posterior().frame()

    def _posterior(self) -> Posterior:
        """Return each level's distribution of z, found on first need."""
        if not self._spec.design.frailty:
            raise SpecificationError("This model has no frailty. Add frailty(group) to a formula.")
        if self._frailties is None:
            self._frailties = self._problem.posterior(self._fit.params)
        return self._frailties

    def _posterior_of_groups(self) -> Posterior | None:
        """Return that, if it may outlast the rows: its levels must be more than subjects."""
        if not self._spec.design.frailty or not self.model._open_panels:
            k_levels = len(self._frailties.levels) if self._frailties else np.inf
        else:
            k_levels = len(self._problem.coarsest.weights)
        return None if tells_of_subjects(k_levels, self._counts.subjects) else self._posterior()

    @property
    def _results(self) -> MultiStateMarkovResults:
        """What statsmodels' MICE takes a wrapper to hold."""
        return self

    @property
    def _problem(self) -> PanelProblem:
        problem = self.model._problem
        return problem.under(sampling_of(problem.panels, self._fit.sampling, self._groups))

    @property
    def _counts(self) -> PanelCounts:
        return self.model._counts

    @property
    def _fitted(self) -> FittedModel:
        return fitted_model(self._spec, self._counts, self._fit)

    def _other_errors(self) -> Floats | None:
        """Return the observed information's errors beside default ones, found on first need."""
        wanted = self._fit.cov_type == "opg" and self._fit.converged
        if wanted and self.model._data and self._observed_errors is None:
            self._observed_errors = observed_errors(self._problem, self._fit)
        return self._observed_errors

    def _sample(self) -> SampleSummary | None:
        """Return what predictions need of the subjects, on first need. Older files may lack it."""
        if self._sample_summary is None and self.model._data:
            self._sample_summary = summarise_sample(self._problem, self._fit)
        return self._sample_summary

    def _profiles(self) -> Profiles | None:
        """Return the profile likelihoods of a frailty's loadings, found on first need."""
        if self._loading_profiles is None and self._spec.design.frailty and self.model._data:
            self._loading_profiles = loading_profiles(self._problem, self._fit)
        return self._loading_profiles

    def _learn_from_rows(self) -> None:
        """Work out now all that summaries, tests and predictions need of the rows."""
        self._other_errors()
        self._sample()
        self._posterior_of_groups()
        self._profiles()

    def compare_lr_test(self, restricted: MultiStateMarkovResults) -> tuple[float, float, float]:
        """Test a model nested in this one, fitted to the same rows.

        Parameters
        ----------
        restricted : MultiStateMarkovResults
            The smaller model.

        Returns
        -------
        statistic, pvalue, df : float
            The likelihood ratio, with any random effects integrated out, against a chi-square
            on the difference in the number of parameters. Splines and priors count by their edf,
            for one at least, and the test is then approximate. A curve whose lambda was chosen
            from the data counts half as much again. Against no frailty, the p-value allows for the
            boundary; with several loadings it is an upper bound. With a `survey`, the statistic is
            the ratio over its mean design effect, and the p-value is Rao and Scott's, from an F.
        """
        panels = [own for one in (self, restricted) if (own := one.model._open_panels)]
        return comparison.likelihood_ratio(self._fitted, restricted._fitted, panels)

    def loglike_new(self, data: TableLike) -> pd.Series:
        """Return the log-likelihood of other subjects, for cross-validation.

        Parameters
        ----------
        data : DataFrame
            Laid out as the fitted table. Factors' levels and spline bases stay those of the fit.
            In a random term, a level of the fit has its estimated effect, and None has an effect
            of zero. A new level's effect is integrated out, jointly for its subjects, whose
            entries then add up to the level's marginal log-likelihood. So it is for every level
            of a frailty, whether or not the fit had it.

        Returns
        -------
        Series
            By subject id, times the subject's weight. One seen once has an entry only if that
            row has a likelihood, as with `initial`.
        """
        table = Table(with_index(data), self._spec.roles.subject)
        panel, loglike = new_loglikes(self._spec, self._fit, table)
        return pd.Series(loglike, panel.ids, name="loglike")

    def decode(
        self, data: TableLike | None = None, *, filtered: bool = False, phases: bool = False
    ) -> pd.DataFrame:
        """Say which true state lies behind each row.

        Parameters
        ----------
        data : DataFrame, optional
            Other subjects, laid out as the fitted table. By default, that table.
        filtered : bool
            Use only each row and those before it, as for a prediction from there.
        phases : bool
            Show each phase of a state on its own.

        Returns
        -------
        DataFrame
            On the table's index: ``viterbi``, the state on the subject's likeliest path, and then
            the probability of each state. A row that the likelihood leaves out has neither. With a
            frailty, probabilities are averaged over it, and the path is at its likeliest value.
        """
        if data is None:
            remedy = "Pass it a pandas table of some whole subjects at a time."
            frame = self.model._problem.panels.whole("decode()", remedy).table.frame
        else:
            frame = with_index(data)
        table = Table(frame, self._spec.roles.subject)
        with withheld(DataWarning) if data is None else nullcontext():  # given once already
            return decode_table(self._spec, table, self._fit.params, filtered, phases)

    @documented
    def bootstrap(
        self,
        nrep: int = 200,
        *,
        rng: Seed = 0,
        disp: bool = False,
        executor: Executor | None = None,
    ) -> Bootstrap:
        """Refit to subjects drawn with replacement, with bases and lambdas held fixed.

        A fit with clustered errors draws whole clusters. In any other, a weight counts subjects,
        and each of them is drawn on its own. With a `survey`, units are drawn within strata, by
        Rao and Wu's method, and intervals are widened for the design's degrees of freedom.

        Parameters
        ----------
        nrep : int
            The number of resamples.

        Returns
        -------
        Bootstrap
            Pass it as ``draws=`` to any prediction.
        """
        return bootstrap(self._problem, self._fit, nrep, rng, executor, disp)

    @documented
    def simulate(self, rng: Seed = 0) -> pd.DataFrame:
        """Simulate the study again, on its own subjects, visits and observation scheme.

        Each subject starts in their first known state, and moves under the fitted hazards
        as continuous functions of time, with their level's estimated random effects. The visits
        that a subject who really died would have had are unknown: they borrow those of a survivor
        who was followed for longer, counted from baseline, and keep their last covariates. Nobody
        is followed for longer than the longest real history. A censoring code is kept where it
        fits the simulated state.

        Each level of a frailty gets a new z.

        Dated moves and prompted visits are drawn afresh, between the scheduled and closing rows.

        A survey's subjects keep their weights, strata and units, but move independently. Only
        those in the fit are simulated.

        Where states are hidden, the first is drawn as `initial` says, if it does. The state column
        holds what would be recorded, and one with ``true_`` before its name holds the truth.

        Returns
        -------
        DataFrame
            A table that `from_formula` takes with the same arguments. Columns other than
            the state and time are carried from the subject's real rows. Where weights count
            several subjects, each is simulated on its own, with an id such as ``"17#2"``.
        """
        panel = self.model._problem.panels.whole("simulate()")  # with the table's own weights
        copies = self._problem.sampling.copies
        return simulate_again(self._spec, panel, copies, self._fit.params, random_generator(rng))

    def remove_data(self) -> None:
        """Let go of the subjects' rows. Summaries, tests and predictions still work.

        The model that was fitted, and its other results, keep theirs.
        """
        self._learn_from_rows()
        posterior = self._posterior_of_groups()
        self.model = self.model._without_data()
        self._frailties = posterior
        self._groups = None

    def save(self, fname: str | PathLike[str] | BinaryIO, remove_data: bool = False) -> None:
        """Save the results. If that fails, an existing file is left whole.

        Parameters
        ----------
        fname : path or open binary file
            Where to write.
        remove_data : bool
            Leave the subjects' rows out of the file. These results keep theirs. The rows of a Dask
            table are always left out, with a warning unless this is True.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        files.save(saved, fname)

    @classmethod
    def load(cls, fname: str | PathLike[str] | BinaryIO) -> MultiStateMarkovResults:
        """Load saved results. The file is a pickle, and can run code: trust its source."""
        return files.load(cls, fname)

    def __copy__(self) -> MultiStateMarkovResults:
        other = type(self).__new__(type(self))
        other.__setstate__(self.__getstate__())
        other._groups = self._groups  # which the state leaves on a cluster
        return other

    def __getstate__(self) -> dict[str, Any]:
        groups = self._groups.held[0] if self._groups and self.model._panel else None
        extras = groups, self._other_errors(), self._grid_note, self.use_t, self._sample()
        posterior = None if self.model._panel else self._posterior_of_groups()
        frailty = posterior, self._loading_profiles
        return states.results_state(states.SavedResults(self.model, self._fit, *extras, *frailty))

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = states.read_results(state)
        MultiStateMarkovResults.__init__(self, saved.model, saved.fit)
        self._groups = None if saved.groups is None else Parts([saved.groups])
        self._observed_errors = saved.observed_errors
        self._grid_note = saved.grid_note
        self.use_t = saved.use_t
        self._sample_summary = saved.sample
        self._frailties = saved.posterior
        self._loading_profiles = saved.loading_profiles
        if self.model._data:
            self._fit = self._fitted.completed(lambda: self._problem)


def compare(fits: Mapping[Any, MultiStateMarkovResults]) -> pd.DataFrame:
    """Tabulate several fits to the same rows.

    Parameters
    ----------
    fits : dict
        Results by name.

    Returns
    -------
    DataFrame
        A row for each fit, in the order given: ``parameters`` (the free ones), ``edf``,
        ``minus2ll``, ``aic``, ``delta_aic`` (from the best) and ``bic``. If any fit has a
        spline, ``minus2ll_penalized`` too, which is what AIC and BIC use. If any has a random
        term, they use ``minus2ll_marginal`` and ``df_marginal`` instead. With a `survey`, AIC
        counts the parameters as ``edf_design``, and there is no BIC.

    Raises
    ------
    DataError
        If the likelihoods are not comparable: the fits differ in their rows, weights,
        observation scheme, time scale, grid, or the meaning of a censoring code.
    """
    given = fits.values() if isinstance(fits, Mapping) else []
    if not given or not all(isinstance(results, MultiStateMarkovResults) for results in given):
        raise SpecificationError('compare() takes a dict of results, as in {"constant": results}.')
    return comparison.comparison_table({name: results._fitted for name, results in fits.items()})
