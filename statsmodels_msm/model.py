"""The model: statsmodels' contract, over a specification and its rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any, BinaryIO, Literal, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from statsmodels_msm._messages import progress, require_choice, require_count, warn, withheld
from statsmodels_msm.data.census import take_census
from statsmodels_msm.data.counts import count_frame
from statsmodels_msm.data.learning import Request, column_names, learn_specification
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.data.partitions import read_tables
from statsmodels_msm.data.reshaping.time_scale import Time
from statsmodels_msm.data.table import TableLike, refuse_dask_column
from statsmodels_msm.diagnosis.excess import slight_excesses
from statsmodels_msm.diagnosis.fit import fit_panel
from statsmodels_msm.diagnosis.frailty import require_several_levels
from statsmodels_msm.diagnosis.gridding import grid_note
from statsmodels_msm.diagnosis.other_errors import errors_at_hand
from statsmodels_msm.diagnosis.sampling import (
    read_cov_type,
    read_sampling,
    survey_caution,
    warn_of_few_units,
)
from statsmodels_msm.exceptions import (
    DataError,
    DataWarning,
    IdentificationWarning,
    SpecificationError,
)
from statsmodels_msm.fitting.options import Plan, plan_smoothing, read_prior, read_unconditional
from statsmodels_msm.fitting.output import Estimates
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, as_array
from statsmodels_msm.numerics.blas import one_blas_thread
from statsmodels_msm.numerics.bordered import dense
from statsmodels_msm.optimisation.general import METHODS
from statsmodels_msm.optimisation.scoring import Settings
from statsmodels_msm.prediction.context import PredictionContext
from statsmodels_msm.prediction.integrals import integrate
from statsmodels_msm.prediction.options import Exog, Frailty, Numbers, Times
from statsmodels_msm.prediction.quantities import probabilities
from statsmodels_msm.prediction.uncertainty import Seed, random_generator
from statsmodels_msm.reporting.notes import warn_of_few_moves, warn_of_optimum
from statsmodels_msm.results import MultiStateMarkovResults
from statsmodels_msm.specification.labels import Label
from statsmodels_msm.specification.limits import LIMITS
from statsmodels_msm.specification.options import Roles, read_formula
from statsmodels_msm.specification.restrictions import read_params
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import read_stay
from statsmodels_msm.specification.survey import Survey
from statsmodels_msm.storage import files, states
from statsmodels_msm.storage.privacy import require_no_rows

Pair: TypeAlias = str | tuple[Label, Label]  # "from->to", or (from, to)
Pairs: TypeAlias = Mapping[Any, str] | Sequence[Pair] | pd.DataFrame | ArrayLike
Params: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike


class MultiStateMarkov(GenericLikelihoodModel):
    """A continuous-time multi-state Markov model of panel data.

    Each transition has a log-linear hazard, ``log q(t, x) = X(t, x) @ params``. Build
    a model with `from_formula`.

    Attributes
    ----------
    exog_names : list of str
        Every parameter's name, tied and fixed ones too.
    k_free : int
        The number of free parameters.
    states : list
        The states' labels, in the order of all output.
    transitions : list of str
        The transitions, as ``"from->to"``.
    """

    def __init__(self, spec: Specification, problem: PanelProblem | None = None) -> None:
        if not isinstance(spec, Specification):
            raise TypeError("Build a model with MultiStateMarkov.from_formula(...).")
        self._spec = spec
        self._data = problem
        panel = self._panel
        codes = panel.code if panel else np.zeros(1, dtype=int)
        super().__init__(pd.Series(codes, name=str(spec.roles.state)))
        self.data.xnames = list(spec.design.names)
        self.nparams = len(spec.design.names)
        self.k_free = spec.parameters.k_free
        self.states = list(spec.graph.states)
        self.transitions = list(spec.graph.names)
        if panel is None:
            self.endog = None

    @property
    def endog(self) -> Any:
        """Each fitted row's state, as a code; or None without the rows. Not for a Dask table."""
        if self._data:
            self._data.panels.whole("`endog`", "For counts of the states, see `state_table`.")
        return self.data.endog

    @endog.setter
    def endog(self, codes: Any) -> None:
        self.data.endog = codes

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        subject: Hashable,
        transitions: Pairs,
        covariates: str | None = None,
        death: Label | Sequence[Label] | None = None,
        censored: Label | Mapping[Any, Sequence[Label]] | None = None,
        observation: str = "panel",
        shared: Mapping[str, Sequence[Pair | Sequence[Pair]]] | None = None,
        constraints: str | Sequence[str] | None = None,
        grid: Literal["observed", "continuous"] | Numbers = "observed",
        weights: str | None = None,
        missing: Literal["raise", "drop"] = "raise",
        time_unit: str | None = None,
        time_origin: Time | None = None,
        misclassification: Pairs | None = None,
        true_state: str | None = None,
        initial: Mapping[Any, float] | pd.Series | str | None = None,
        outcomes: Mapping[Any, str | Mapping[str, Any]] | None = None,
        phases: Mapping[Any, int] | None = None,
        stay: str | Mapping[str, Hashable] | None = None,
        background: Mapping[str, Any] | None = None,
        dated: Pair | Sequence[Pair] | None = None,
        visit_rates: str | Sequence[Label] | Mapping[Any, str] | None = None,
        survey: Survey | None = None,
    ) -> MultiStateMarkov:
        """Build a model from a table with one row for each observation.

        Parameters
        ----------
        formula : str
            ``"state column ~ time column"``. With `outcomes`, ``"~ time column"`` says that no
            row records a state.
        data : DataFrame
            A pandas, polars or Dask frame, with rows in any order. Named levels of its index count
            as columns. It is never changed. `reshape` makes such tables from other layouts.
            Dask's partitions stay on the workers of the current client, if there is one.
        subject : str
            The column of subject ids.
        transitions : dict, list or square matrix
            A dict from ``"from->to"`` or ``(from, to)`` to a patsy right-hand side; a
            list of such keys, where ``"1<->2"`` means both ways; or a matrix whose
            entries off the diagonal are allowed unless 0 or NaN. Formulas may use
            ``gompertz(t)``, ``weibull(t)``, ``piecewise(t, knots)``,
            ``pspline(x, k=10, degree=3, order=2, by=None, knots="equal", period=None)``,
            ``tensor(x, z, k=5, by=None)``, ``random(group, by=None)``, ``frailty(group)`` and
            ``offset(x)``.
        covariates : str, optional
            A right-hand side added to every transition.
        death : label or list of labels, optional
            Absorbing states that are entered at an exactly known time.
        censored : label or dict, optional
            A code for "alive, state unknown", or a dict from each code to the states
            that it may stand for.
        observation : {"panel", "exact", "entry"} or str
            What a row says: the state at this time; that the subject stayed in the
            previous state until now; or that they entered this state now, from an
            unknown one. Or a column that holds one of these for each row, or ``"prompted"``
            for a visit that the subject asked for: see `visit_rates`.
        shared : dict, optional
            From a term to the groups of transitions that share its coefficients. A flat
            list is one group.
        constraints : str or list of str, optional
            Linear constraints by parameter name, as `t_test` takes them.
        grid : {"observed", "continuous"}, float or array_like
            Hazards are held at the start of each interval; integrated as continuous
            functions; or held from each multiple of a step, or each given time.
        weights : str, optional
            The column of subject weights. They count subjects. A fit with ``cov_type="cluster"``
            takes them as a survey's, unless they are whole numbers from 1 up.
        missing : {"raise", "drop"}
            ``"drop"`` leaves out a row that lacks its subject, time or state, and an
            interval whose first row lacks a covariate. See `data_report`.
        time_unit : {"years", "months", "weeks", "days"}, optional
            How to count a time column of dates or durations.
        time_origin : date or str, optional
            Where dates are counted from: a date, a column of dates, or ``"first"``.
        misclassification : dict, list or square matrix, optional
            The wrong records that can happen, from true state to recorded state, in any form
            that `transitions` takes. Formulas are of the log odds against a right record.
        true_state : str, optional
            A boolean column that marks the rows recorded without error, or ``"first"``.
        initial : dict, "estimate" or str, optional
            The true state at each subject's first row: its probabilities; or a right-hand side,
            of the log odds against the first state. Without it that state must be known.
        outcomes : dict, optional
            From a column to ``{"family": ..., "formula": ...}``, for measurements whose
            distribution depends on the true state. Families are ``"gaussian"``, ``"poisson"``,
            and ``"binomial"`` with ``"trials"``, a number or a column.
        phases : dict, optional
            From a state to its number of hidden phases, so that the risk of leaving depends on
            how long the stay has lasted.
        stay : str or dict, optional
            A name for the time since entering the state that a transition leaves, to use in
            formulas: with ``stay="u"``, ``weibull(u)`` makes a semi-Markov model, and
            ``I(time - u)`` is the time of entry. A subject's first row is taken as the entry to
            its state, unless ``{"name": "u", "first": column}`` gives the time already spent.
        background : dict, optional
            A known hazard, such as a life table's, added to some transitions, whose formulas then
            describe the excess: ``{"table": frame, "rate": "rate", "by": {"age": "I(age + time)",
            "sex": "sex"}, "transitions": ["1->3", "2->3"]}``. Each key of ``by`` is a column of the
            table, and its value an expression in the data. A numeric column holds the lower ends
            of bands, and the last band is open. Rates are per unit of the time column.
        dated : list, optional
            Transitions of which every move is in the table at its time, on a row marked
            ``"entry"``, as from a register. Between rows none happened.
        visit_rates : str, list or dict, optional
            The log rate of the visits that subjects prompt, on rows marked ``"prompted"``: a dict
            from each state to a right-hand side; one for all living states, each with its own
            coefficients; or a list of states, whose rates are constant. Other states prompt none.
        survey : Survey, optional
            The strata and units of a complex sample, or its replicate weights, and perhaps a
            subpopulation. `weights` are then sampling weights, and are scaled to a mean of 1. An
            interval takes its first row's. Errors, tests and lambdas follow the design.

        Returns
        -------
        MultiStateMarkov

        Raises
        ------
        DataError, SpecificationError
            Both are kinds of ValueError, and give the cause and the remedy.

        Examples
        --------
        >>> from statsmodels_msm.datasets import load_ageing
        >>> model = MultiStateMarkov.from_formula(
        ...     "state ~ t", load_ageing(200), subject="id", death=5,
        ...     transitions=["1<->2", "2<->3", "3<->4", "1->5", "2->5", "3->5", "4->5"],
        ...     covariates="gompertz(t)",
        ... )
        >>> model.k_free
        20
        """
        caller = patsy.EvalEnvironment.capture(1).namespace
        named = {"subject": subject, "weights": weights, "observation": observation}
        for argument, name in (named | {"true_state": true_state}).items():
            refuse_dask_column(name, f"`{argument}`")
        tables = read_tables(data, subject)
        state, time = read_formula(formula, column_names(tables), outcomes is not None)
        columns = state, time, subject, observation, weights
        roles = Roles(*columns, missing, time_unit, time_origin, true_state=true_state)
        clock, spent = read_stay(stay, column_names(tables))
        roles = replace(roles, stay=clock, stay_first=spent)
        if survey is not None:
            tables, roles = take_census(tables, roles, survey)
        process = transitions, covariates, death, censored, shared, constraints, grid, caller
        true_states: dict[str, Any] = {"misclassification": misclassification, "initial": initial}
        request = Request(*process, outcomes=outcomes, phases=phases, **true_states)
        request = replace(request, background=background, dated=dated, visit_rates=visit_rates)
        with one_blas_thread():
            problem = PanelProblem(*learn_specification(tables, roles, request))
            problem.parametrisation.require_full_rank()
        require_several_levels(problem)
        return cls(problem.spec, problem)

    @one_blas_thread()
    def fit(
        self,
        start_params: Params | None = None,
        method: str = "scoring",
        maxiter: int | None = None,
        *,
        smoothing: Literal["aic", "reml"] | float | Mapping[Any, Numbers] | pd.Series | None = None,
        smoothing_grid: Numbers | Mapping[Any, Numbers] | None = None,
        cov_type: Literal["opg", "oim", "robust", "cluster"] = "opg",
        cov_kwds: dict[str, Any] | None = None,
        tol: float = 1e-6,
        disp: bool = False,
        executor: Executor | None = None,
        prior: float | Mapping[str, tuple[float, float]] | None = None,
        starts: int | None = None,
        rng: Seed = 0,
    ) -> MultiStateMarkovResults:
        """Maximise the penalised likelihood.

        Parameters
        ----------
        start_params : array_like or dict, optional
            All the parameters, or some by name. By default, found from the data.
        method : {"scoring", "bfgs", "lbfgs", "cg", "ncg", "newton", "nm", "powell"}
            Penalised Fisher scoring, or one of SciPy's optimisers. Lambdas are always
            chosen by scoring.
        maxiter : int, optional
            By default 500 for scoring, and 50,000 for the others.
        smoothing : {"aic", "reml"}, float or dict, optional
            The criterion that chooses each lambda, or values that fix them. A dict is
            keyed by term, or by transition; a tensor takes one lambda or a pair. Those not fixed
            are by default chosen by AIC, or by REML if the model has a random effect, whose
            lambda is ``1 / sd**2``.
        smoothing_grid : array_like or dict, optional
            Candidate lambdas for every smooth, or by term. All combinations are tried.
        cov_type : {"opg", "oim", "robust", "cluster"}
            From the outer product of scores, as in the paper; from the observed
            information; or a sandwich by subject, or by cluster. With a `survey`, leave it
            out: the covariance is the design's.
        cov_kwds : dict, optional
            For clusters: ``"groups"``, a column; and ``"use_correction"``, to multiply
            by G / (G - 1). With any `cov_type`, ``"unconditional": True`` makes errors, tests
            and intervals allow for the uncertainty of the lambdas that the fit chose.
        tol : float
            Scoring stops when its next step is shorter than this many standard errors.
        disp : bool
            Print progress.
        executor : concurrent.futures.Executor, optional
            Where to run the fits of `smoothing_grid` and of a survey's replicates, and the searches
            from several `starts`.
        prior : float or dict, optional
            Normal priors, as a penalty: a dict from a parameter's name to ``(mean, sd)``; or
            one sd, about zero, for every covariate effect: per level of a factor, or per
            standard deviation of a number.
        starts : int, optional
            How many starting points to try, `start_params` among them. By default one, unless
            states are hidden or have phases, or a frailty has several loadings. The
            results' `optima` lists the maxima found.
        rng : int or Generator
            The seed of the random ones.

        Returns
        -------
        MultiStateMarkovResults

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge.
        IdentificationWarning
            If the data do not determine some parameters, or cannot tell an excess from zero.
        SpecificationWarning
            If ``grid="continuous"`` would move a hazard or an effect by over 0.4 standard errors,
            or if a ``random`` term has too few moves for each level.
        DataWarning
            If weights that are taken as counts look like a survey's.
        InvalidTestWarning
            If a sandwich rests on very few subjects or clusters.
        """
        require_choice(method, ("scoring", *METHODS), "method")
        if maxiter is None:
            maxiter = 500 if method == "scoring" else 50_000
        require_count(maxiter, 0, "maxiter")
        if starts is not None:
            require_count(starts, 1, "starts", LIMITS["starts"])
        if not 0 < tol < np.inf:
            raise SpecificationError(f"`tol` must be positive; got {tol}.")
        parametrisation = self._problem.parametrisation
        self._problem.panels.refuse_executor(executor)
        lambdas = plan_smoothing(parametrisation, smoothing, smoothing_grid)
        kind = read_cov_type(cov_type, self._spec.roles)
        sampling = read_sampling(self._problem.panels, kind, cov_kwds)
        settings = Settings(maxiter, tol, progress(disp))
        priors = read_prior(self._spec, prior, parametrisation.scale)
        several = starts, random_generator(rng)
        plan = Plan(lambdas, kind, settings, method, start_params, executor, priors, *several)
        plan = replace(plan, unconditional=read_unconditional(cov_kwds))
        problem = self._problem.under(sampling)
        output, optimum = fit_panel(problem, plan)
        warn_of_optimum(self._spec, output)
        for note in slight_excesses(problem, output):
            warn(note, IdentificationWarning)
            output = replace(output, notes=(note, *output.notes))
        results = MultiStateMarkovResults(self, output)
        results._groups = sampling.groups
        results._observed_errors = errors_at_hand(problem, output, optimum)
        results._grid_note = grid_note(problem, output, optimum)
        if results._grid_note:
            warn(results._grid_note)
        warn_of_few_moves(self._spec, lambda: results._fitted)
        if caution := survey_caution(self._problem, output):
            warn(caution, DataWarning)
        if output.is_sandwich:
            warn_of_few_units(problem, output, "The sandwich")
        if self._panel is None:  # so that the results outlive the cluster
            results._learn_from_rows()
            _ = self._counts, self._why_not_private
        return results

    @property
    def data_report(self) -> pd.Series:
        """Counts of the rows given, reordered, dropped and used."""
        return pd.Series(self._counts.report, name="count")

    @property
    def state_table(self) -> pd.DataFrame:
        """The fitted intervals, counted with their weights by the states or codes at their ends."""
        return count_frame(self._counts.pairs, self._spec.codes.labels)

    @property
    def subjects(self) -> pd.Index:
        """The ids of the subjects who add to the likelihood: the rows of `loglikeobs`."""
        return self._problem.panels.ids

    @property
    def nobs(self) -> float:
        """The number of those subjects, or the sum of their weights."""
        return self._counts.nobs

    @property
    def df_model(self) -> float:
        """The number of free parameters."""
        return float(self.k_free)

    @property
    def df_resid(self) -> float:
        """`nobs`, less the number of free parameters."""
        return float(self.nobs - self.k_free)

    def initialize(self) -> None:
        """Do nothing: `from_formula` has prepared the model."""

    def loglike(self, params: Params) -> float:
        """Return the unpenalised log-likelihood at all the named parameters."""
        return float(sum(self._problem.weighted_loglikes(self._read(params)).apply(np.sum)))

    def loglikeobs(self, params: Params) -> Floats:
        """Return each subject's weighted log-likelihood, in the order of `subjects`.

        With a frailty, each level's, in the order of the results' `frailties`.
        """
        problem = self._problem
        by_subject = problem.weighted_loglikes(self._read(params))
        return problem.panels.gathered(problem.by_unit(by_subject))

    def score(self, params: Params) -> Floats:
        """Return the gradient of `loglike`."""
        likelihood, coefficients = self._problem.likelihood_at(self._read(params))
        return likelihood.evaluate(coefficients).score @ self._problem.parametrisation.to_cells

    def score_obs(self, params: Params) -> Floats:
        """Return the gradient of `loglikeobs`, with a row for each of its entries."""
        problem = self._problem
        scores = problem.subject_scores(*problem.likelihood_at(self._read(params)))
        to_cells = problem.parametrisation.to_cells
        named = scores.derive(
            lambda own, panel: as_array(own @ to_cells) * panel.weights[:, None],
            problem.panels.each,
        )
        return problem.panels.gathered(problem.by_unit(named))

    def hessian(self, params: Params) -> Floats:
        """Return the second derivatives of `loglike`."""
        return -self.information(params)

    def information(self, params: Params) -> Floats:
        """Return the observed information, which is minus the `hessian`."""
        likelihood, coefficients = self._problem.likelihood_at(self._read(params))
        to_cells = self._problem.parametrisation.to_cells
        return to_cells.T @ dense(likelihood.second_order(coefficients).information) @ to_cells

    def predict(
        self,
        params: Params,
        start: float,
        end: Times,
        exog: Exog = None,
        *,
        step: float | None = None,
        stayed: Times | None = None,
        background: bool = True,
        frailty: Frailty | None = None,
    ) -> pd.DataFrame:
        """Return P(start, end) at any parameters, as the results' `predict` does."""
        known = Estimates.known(self._read(params))
        options: dict[str, Any] = {"step": step, "stayed": stayed, "background": background}
        options["frailty"] = frailty
        context = PredictionContext(self._spec, known, lambda: self._problem, draws=0, **options)
        return integrate(context, probabilities(self._spec.graph), start, end, exog).matrix()

    def expandparams(self, params: Params) -> NoReturn:
        """Refuse: parameters are fixed through `constraints` here."""
        raise NotImplementedError("`params` always lists every name. Fix some with `constraints`.")

    reduceparams = expandparams

    def hessian_factor(self, params: Params, scale: Any = None, observed: bool = True) -> NoReturn:
        """Refuse: the Hessian of this model is not of the form X'WX."""
        raise NotImplementedError("This model has no single linear predictor. Use hessian().")

    def save(self, fname: str | PathLike[str] | BinaryIO) -> None:
        """Save the model with its table, to a path or an open file."""
        files.save(self, fname)

    @classmethod
    def load(cls, fname: str | PathLike[str] | BinaryIO) -> MultiStateMarkov:
        """Load a saved model. The file is a pickle, and can run code: trust its source."""
        return files.load(cls, fname)

    def _read(self, params: Params) -> Floats:
        return read_params(params, self._spec.design.names, "`params`")

    @property
    def _problem(self) -> PanelProblem:
        if self._data is None and "_counts" in vars(self) and not self._counts.fingerprint:
            raise DataError(
                "This needs the subjects' rows. Those of a Dask table stay on its cluster, and no "
                "saved file or copy has them. Build the model again from the table, and fit it "
                "with start_params=results.params."
            )
        if self._data is None:
            raise DataError(
                "This needs the subjects' rows, which were removed (remove_data). Fit the "
                "model again, or save it with its data."
            )
        return self._data

    @property
    def _panel(self) -> Panel | None:
        """The rows, if they are all in this process."""
        return self._data.panel if self._data and self._data.panels.every.is_whole else None

    @property
    def _open_panels(self) -> Panels | None:
        """The rows, unless they were removed or their cluster is closed."""
        return self._data.panels if self._data and self._data.panels.every.is_open else None

    @cached_property
    def _counts(self) -> PanelCounts:
        counts = PanelCounts.of(self._problem.panels.every, self._spec.observation)
        census = self._spec.roles.census
        return counts.of_survey(census) if census else counts

    @cached_property
    def _why_not_private(self) -> str:
        """What the formulas would still tell of the subjects, if their rows were removed."""
        try:
            if self._data is not None:
                require_no_rows(self._spec, self._data.panels.every)
        except SpecificationError as refusal:
            return str(refusal)
        return ""

    def _without_data(self) -> MultiStateMarkov:
        if self._why_not_private:
            raise SpecificationError(self._why_not_private)
        model = type(self)(self._spec)
        model._counts = self._counts
        return model

    def __getstate__(self) -> dict[str, Any]:
        table = self._panel.table if self._panel else None
        if self._data and table is None:
            warn(
                "The rows of a Dask table are not saved. The copy gives summaries, tests and "
                "predictions, but cannot be fitted or checked again. To save results without this "
                "warning, pass remove_data=True.",
                DataWarning,
            )
        return states.model_state(self._spec, self._counts, table)

    def __setstate__(self, state: dict[str, Any]) -> None:
        spec, counts, table = states.read_model(state)
        problem = None
        if table is not None:
            with withheld(DataWarning):  # given once already
                problem = PanelProblem.of(spec, table)
        MultiStateMarkov.__init__(self, spec, problem)
        if problem and counts.digest is None:
            counts = replace(counts, digest=problem.panel.digest(spec.observation))
        self._counts = counts
