"""The standard errors and tests of the results.

statsmodels' own would give a fixed parameter p = 0, spread one unidentified
parameter's variance over the rest, and parse names with another engine.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm._messages import listing, unknown, warn
from statsmodels_msm.exceptions import IdentificationWarning, SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference import wald
from statsmodels_msm.inference.arguments import documented
from statsmodels_msm.inference.frailty import denies_frailty, lone_loadings
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.restrictions import read_restrictions
from statsmodels_msm.specification.specification import Specification

Hypothesis = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]

_CONTRADICTED = 1e-6  # of the gaps from a hypothesis, that no free parameter can close


class InferenceMethods:
    """Wald inference from a specification and its fit."""

    _spec: Specification
    _fit: FitOutput
    use_t: bool
    df_resid: Any

    @property
    def _df_denom(self) -> float:
        """The degrees of freedom of t and F: with clusters, one fewer than their number."""
        return self._fit.sampling.df(self.df_resid)

    @property
    def _t_df(self) -> float | None:
        if self.use_t and self._df_denom < 1:
            raise SpecificationError(
                "t and F tests need more subjects than parameters. Set `use_t = False`."
            )
        return self._df_denom if self.use_t else None

    def _named(self, values: Floats) -> pd.Series:
        return pd.Series(values, list(self._spec.design.names), copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors: 0 for a fixed parameter, and NaN for an unidentified one."""
        return self._named(self._fit.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics. A fixed or unidentified parameter has none."""
        return self._named(wald.coefficients(self._fit, 0.05, None).z)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the z statistics, or by Student's t if `use_t` is set.

        A frailty's only loading has none: see `compare_lr_test`.
        """
        found = self._named(wald.coefficients(self._fit, 0.05, self._t_df).pvalue)
        return found.mask(lone_loadings(self._spec))

    @documented
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals, with the limits in columns 0 and 1."""
        found = wald.coefficients(self._fit, alpha, self._t_df)
        return pd.DataFrame({0: self._named(found.lower), 1: self._named(found.upper)})

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """Return the covariance of the parameters, as a DataFrame.

        A fixed parameter has zeros, and an unidentified one a vast variance. With any of
        statsmodels' arguments, the result is the array that they ask for.
        """
        if scale is not None:
            raise SpecificationError("This model has no scale parameter. Leave out `scale`.")
        array = super().cov_params(r_matrix, column, None, cov_p, other)  # type: ignore[misc]
        if r_matrix is not None or column is not None:
            return array
        names = list(self._spec.design.names)
        return pd.DataFrame(array, names, names, copy=True)

    def _hypothesis(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None, joint: bool = False
    ) -> tuple[Floats, Floats, wald.Contrasts]:
        """Return the estimates of the restrictions, their values if it holds, and their errors."""
        rows, values = read_restrictions(r_matrix, self._spec.design.names, "the hypothesis")
        if cov_p is not None:
            tested = wald.contrasts_under(rows, np.asarray(cov_p))
        else:
            tested = wald.fitted_contrasts(rows, self._fit)
            testable = joint and not tested.undetermined.any()
            if testable and (test := self._zero_test(rows)).unsupported:
                raise SpecificationError(self._fit.sampling.why_no_test(f"{test.df} restrictions"))
        if tested.undetermined.any():
            remedy = "See diagnose()" if self._fit.by_design else "Use compare_lr_test()"
            warn(
                "The hypothesis involves an unidentified parameter, and has no Wald test. "
                f"{remedy}.",
                IdentificationWarning,
            )
        apart = [(rows, values)] if joint else zip(rows[:, None], values[:, None], strict=True)
        if self._spec.design.frailty and any(denies_frailty(self._spec, *one) for one in apart):
            warn(
                "A Wald test of no frailty rejects too often. See variance_components(), or use "
                "compare_lr_test().",
                InvalidTestWarning,
            )
        return rows @ self._fit.params, values, tested

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Equations by name, such as ``"1->2:age = 2->3:age"``; a matrix R; or (R, q).
        cov_p : array_like, optional
            Another covariance of the parameters.
        use_t : bool, optional
            Use Student's t instead of the normal distribution, on ``df_resid`` degrees of
            freedom, on one fewer than there are clusters, or on a survey's ``df_design``. By
            default, ``results.use_t``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A hypothesis that the constraints settle has no statistic.
        """
        effect, values, tested = self._hypothesis(r_matrix, cov_p)
        statistic = (effect - values) / np.where(tested.fixed, np.nan, tested.error)
        common = {"effect": effect, "sd": tested.error, "df_denom": self._df_denom}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=statistic, **common)
        return ContrastResults(statistic=statistic, distribution="norm", **common)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, cov_p
            See `t_test`. Restrictions that repeat others, as for a shared term, count once.
        invcov : array_like, optional
            The inverse covariance of the restrictions, if known.
        use_f : bool, optional
            Use an F distribution instead of a chi-square. By default, ``results.use_t``.
        df_constraints : int, optional
            Replaces the number of restrictions.
        scalar : bool
            Accepted for statsmodels' sake. The statistic is always a number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        effect, values, tested = self._hypothesis(r_matrix, cov_p, joint=invcov is None)
        gap = effect - values
        if not tested.undetermined.any():
            _require_testable(gap, tested, np.abs(effect) + np.abs(values))
        statistic, df, *_ = test = wald.joint_test(gap, tested)
        if cov_p is None and invcov is None:
            self._warn_if_liberal({"this hypothesis": test})
        if invcov is not None:
            statistic = float(gap @ np.asarray(invcov) @ gap)
            df = len(gap)
        df = df_constraints or df
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=statistic / df, df_denom=self._df_denom, df_num=df)
        law = {"distribution": "chi2", "distargs": (df,)}
        return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, **law)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Hypothesis]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each transition as a whole.

        A smooth or a random effect gets the test of the summary. A fixed or unidentified term
        has no statistic, nor has one with more degrees of freedom than the clusters support.

        Parameters
        ----------
        skip_single : bool
            Leave out terms of one column.
        extra_constraints : list of (name, hypothesis), optional
            More rows, each as for `wald_test`.
        combine_terms : list of str, optional
            For each text, test together every term whose name holds it: ``["sex"]`` tests
            sex on all transitions.
        scalar : bool
            Accepted for statsmodels' sake.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        design = self._spec.design
        smooth_tests = {
            design.label(term): test
            for j, test in wald.smooth_tests(self._spec, self._fit).items()
            for term in self._spec.terms_of(j)
        }
        involved = {design.label(term): list(term.params) for term in design.terms}
        tests = {}
        for label, params in involved.items():
            if label in smooth_tests:
                tests[label] = smooth_tests[label]
            elif len(params) > 1 or not skip_single:
                tests[label] = self._all_zero(params)
        for text in combine_terms or []:
            terms = [term for term in design.fixed_terms if text in design.label(term)]
            if not terms:
                raise unknown("term", text, map(design.label, design.terms), "`combine_terms`")
            involved[text] = [param for term in terms for param in term.params]
            tests[text] = self._all_zero(involved[text])
        unsupported = [name for name, test in tests.items() if test.unsupported]
        if lacking := [n for n in unsupported if not self._fit.undetermined[involved[n]].any()]:
            warn(self._fit.sampling.why_no_test(listing(lacking, quote=False)), InvalidTestWarning)
        self._warn_if_liberal(tests)
        for name, hypothesis in extra_constraints or []:
            found = self.wald_test(hypothesis, use_f=False)
            tests[name] = wald.ChiSquare(found.statistic, found.df_denom)
        rows = [(test.statistic, test.pvalue(self._t_df), test.df) for test in tests.values()]
        table = pd.DataFrame(rows, list(tests), ["statistic", "pvalue", "df_constraint"])
        if self.use_t:
            as_f = [test.as_f(self._df_denom) for test in tests.values()]
            table[["statistic", "df_denom"]] = np.reshape(as_f, (-1, 2))
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _warn_if_liberal(self, tests: dict[str, wald.ChiSquare]) -> None:
        for name, test in tests.items():
            if caution := test.caution(name, self._fit.t_df):
                warn(caution, InvalidTestWarning)

    def _zero_test(self, rows: Floats) -> wald.ChiSquare:
        """Test on as many restrictions as the model's own constraints leave free."""
        free = self._spec.parameters.on_free(rows)
        free = free[free.any(axis=1)]
        rank = np.linalg.matrix_rank(free / np.abs(free).max(axis=1)[:, None]) if free.size else 0
        return wald.zero_test(rows, int(rank), self._fit)

    def _all_zero(self, params: list[int]) -> wald.ChiSquare:
        rows = np.equal.outer(params, range(len(self._fit.params))).astype(float)
        test = self._zero_test(rows)
        if denies_frailty(self._spec, rows, np.zeros(len(rows))):
            return wald.ChiSquare(np.nan, test.df)
        return test

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: a term's name does not say which transition is meant."""
        raise NotImplementedError(
            'Name the pairs in t_test(), as in t_test("1->2:C(g)[T.b] = 1->2:C(g)[T.c]").'
        )


def _require_testable(gap: Floats, tested: wald.Contrasts, size: Floats) -> None:
    """Refuse a hypothesis that the model's constraints already settle, either way."""
    scale = np.where(tested.fixed, np.maximum(size, 1e-300), tested.error)
    root = tested.root / scale[:, None]
    scaled = gap / scale
    unreachable = scaled - root @ np.linalg.lstsq(root, scaled, rcond=wald.LEAST_SIZE)[0]
    allowed = _CONTRADICTED * max(np.abs(scaled).max(), 1)
    if tested.fixed.all() or np.abs(unreachable).max() > allowed:
        raise SpecificationError(
            "The hypothesis is fixed or contradicted by the model's own `shared` and "
            "`constraints`. Test it in a fit without them."
        )
