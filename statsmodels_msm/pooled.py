"""Fits to imputed tables, pooled by Rubin's rules."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from statsmodels_msm._messages import listing, require_count, require_level, warn, withheld
from statsmodels_msm.exceptions import DataWarning, SpecificationError
from statsmodels_msm.inference.alignment import (
    Exchanged,
    matched_signs,
    matched_states,
    meanings,
    warn_of_swapped_phases,
)
from statsmodels_msm.inference.arguments import documented
from statsmodels_msm.inference.frailty import lone_loadings
from statsmodels_msm.inference.methods import Hypothesis
from statsmodels_msm.inference.pooling import Imputed, pooled_values
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.arithmetic import in_order_of
from statsmodels_msm.prediction.context import PredictionContext
from statsmodels_msm.prediction.draws import as_table
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.methods import PredictionMethods
from statsmodels_msm.prediction.options import Options
from statsmodels_msm.prediction.uncertainty import Refits, Seed, random_generator
from statsmodels_msm.prediction.values import LabelledValues
from statsmodels_msm.reporting.coefficients import hazard_ratios, is_basis
from statsmodels_msm.reporting.notes import other_errors
from statsmodels_msm.reporting.rendering import TableSummary
from statsmodels_msm.reporting.summary import pooled_report
from statsmodels_msm.results import MultiStateMarkovResults
from statsmodels_msm.specification.restrictions import read_restrictions
from statsmodels_msm.specification.specification import Specification

_IMPUTATION = "imputation"  # the column of draws that says whose each is
_AMPLE_DF = 100  # on so many, t's intervals are within about 1% of the normal's


class PooledResults(PredictionMethods):
    """Fits to imputed tables, as `pool` returns them.

    It has every prediction method of the results. Each fit predicts on its own, and the intervals
    carry the variance within and between fits.

    Attributes
    ----------
    fits : list of MultiStateMarkovResults
        With hidden states labelled as in the first.
    params, bse, tvalues, pvalues : Series
        The coefficients of splines and random effects are left out, as each fit has its own.
    df : Series
        The degrees of freedom of each t.
    frac_miss_info : Series
        The fraction of missing information: the share of each variance that is due to it.
    """

    def __init__(self, fits: Iterable[MultiStateMarkovResults]) -> None:
        self.fits = list(fits)
        self._spec = self.fits[0]._spec
        names = _poolable(self._spec)
        within = 0.0
        for one in self.fits:
            at = one.params.index.get_indexer(names)
            root = np.where(one._fit.undetermined[at, None], np.nan, one._fit.root[at])
            within += root @ root.T / len(self.fits)
        estimates = np.array([one.params[names] for one in self.fits])
        complete = max(min(map(_complete_df, self.fits)), 1.0)
        self._imputed = found = Imputed(estimates, np.asarray(within), complete)
        self.params = pd.Series(found.mean, names)
        self.bse = pd.Series(found.error, names)
        self.df = pd.Series(found.df, names)
        self.frac_miss_info = pd.Series(found.missing, names)
        self.tvalues = self.params / self.bse.where(self.bse > 0)
        self.pvalues = pd.Series(2 * special.stdtr(found.df, -self.tvalues.abs().to_numpy()), names)
        self.pvalues[np.array(self._spec.design.names)[lone_loadings(self._spec)]] = np.nan

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self.fits)} imputations>"

    def __getattr__(self, name: str) -> Any:
        single = hasattr(MultiStateMarkovResults, name)
        hint = " That is for a single fit: see `fits`." if single else ""
        raise AttributeError(f"Pooled results have no {name!r}.{hint}")

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance: that within fits, and (1 + 1/m) times that between."""
        names = self.params.index
        return pd.DataFrame(self._imputed.within + self._imputed.added, names, names)

    @documented
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals by Student's t, with the limits in columns 0 and 1."""
        require_level(alpha)
        reach = special.stdtrit(self._imputed.df, 1 - alpha / 2) * self._imputed.error
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    @documented
    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the pooled hazard ratios, laid out as a single fit's."""
        return hazard_ratios(self._spec, self.params, self.conf_int(alpha), self.pvalues)

    def t_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear hypotheses one at a time, each on its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for a single fit, but on the pooled `params`.
        """
        rows, values = read_restrictions(r_matrix, list(self.params.index), "the hypothesis")
        found = self._imputed.of(rows)
        t = (found.mean - values) / np.where(found.error > 0, found.error, np.nan)
        return ContrastResults(t=t, effect=found.mean, sd=found.error, df_denom=found.df)

    def wald_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test `t_test`'s hypotheses jointly, by the F of Li, Raghunathan and Rubin (1991)."""
        rows, values = read_restrictions(r_matrix, list(self.params.index), "the hypothesis")
        found = self._imputed.of(rows)
        if not np.nanmax(found.error, initial=0) or np.isnan(found.error).any():
            raise SpecificationError(
                "The hypothesis is fixed, or involves an unidentified parameter."
            )
        first = self.fits[0]
        if first._fit.by_design:  # a mean of singular covariances need not be singular
            named = pd.DataFrame(rows, columns=self.params.index)
            whole = named.reindex(columns=first.params.index, fill_value=0.0).to_numpy()
            first._hypothesis(whole, None, joint=True)
        statistic, rank, df = found.joint(values)
        return ContrastResults(F=statistic, df_num=rank, df_denom=df)

    @documented
    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> TableSummary:
        """Summarise the pooled coefficients, with the fraction of missing information."""
        columns = [self.params, self.bse, self.tvalues, self.df, self.pvalues, self.conf_int(alpha)]
        table = pd.concat(columns, axis=1).assign(missing=self.frac_miss_info)
        first = self.fits[0]
        cautions = [*first._fit.notes, *filter(None, [first._grid_note])]
        if (observed := first._other_errors()) is not None:
            cautions += other_errors(first._spec, first._fit, observed)
        fits = [one._fitted for one in self.fits]
        return TableSummary(pooled_report(fits, table, title, alpha, cautions))

    def _predict(self, options: Options, make: Callable[[PredictionContext], Estimate]) -> Estimate:
        draws: Any = options.get("draws", 1000)
        initial = options.get("initial")
        if isinstance(draws, Refits) or (isinstance(initial, Estimate) and initial._values.key):
            raise SpecificationError(
                "A bootstrap, or the draws of an Estimate as `initial`, belong to one fit. Use the "
                "default `draws`, and life_table(); or make `initial` with draws=0."
            )
        if (frame := as_table(draws)) is not None:
            return self._predict_at(frame, options, make)
        require_count(draws, 0, "draws")
        each, seeds = self._share_out(draws, options.get("rng", 0))
        own: list[Options] = [{**options, "draws": each, "rng": seed} for seed in seeds]
        found = self._pooled(own, make)
        if found.draw_index is not None:
            found = replace(found, draw_index=pd.RangeIndex(draws, name="draw"))
        return Estimate(found)

    def _share_out(self, draws: int, rng: Seed) -> tuple[int, Ints]:
        """Return how many draws each fit makes, and its seed."""
        each = max(ceil(draws / len(self.fits)), 2) if draws else 0
        return each, random_generator(rng).integers(2**63, size=len(self.fits))

    def _pooled(
        self, options: list[Options], make: Callable[[PredictionContext], Estimate]
    ) -> LabelledValues:
        pairs = zip(self.fits, options, strict=True)
        parts = _warning_once(lambda: [make(one._context(own))._values for one, own in pairs])
        return pooled_values([in_order_of(parts[0], part) for part in parts])

    @property
    def _alike(self) -> bool:
        """Whether a row of parameters means the same to every fit."""
        return len(self.params) == len(self._spec.design.names)

    def _draw_params(self, n: int, rng: Seed) -> pd.DataFrame:
        require_count(n, 2, "n")
        each, seeds = self._share_out(n, rng)
        pairs = zip(self.fits, seeds, strict=True)
        parts = _warning_once(lambda: [one.draw_params(each, seed) for one, seed in pairs])
        if not self._alike:
            parts = [part.assign(**{_IMPUTATION: at}) for at, part in enumerate(parts)]
        in_turn = pd.concat(parts).sort_index(kind="stable")
        return in_turn[:n].set_axis(pd.RangeIndex(n, name="draw"))

    def _predict_at(
        self, frame: pd.DataFrame, options: Options, make: Callable[[PredictionContext], Estimate]
    ) -> Estimate:
        """Let each fit predict at its own rows, which hold the spread between fits already."""
        count = len(self.fits)
        owner = np.arange(len(frame)) % count
        if _IMPUTATION in frame.columns:
            owner = pd.Index(range(count)).get_indexer(frame[_IMPUTATION])
            frame = frame.drop(columns=_IMPUTATION)
        elif not self._alike:
            owner[:] = -1
        if not len(frame) or (owner < 0).any():
            raise SpecificationError(
                f"Each row of `draws` needs the position in `fits` of its own fit, in a column "
                f"{_IMPUTATION!r}, as each has its own splines or levels. Use draw_params()."
            )
        if len(frame) == 1:
            return self.fits[owner[0]]._predict({**options, "draws": frame}, make)
        most = max(np.bincount(owner).max(), 2)
        tables = (_filled(frame[owner == at], one, most) for at, one in enumerate(self.fits))
        found = self._pooled([{**options, "draws": table} for table in tables], make)
        places = pd.Series(owner).groupby(owner).cumcount().to_numpy() * count + owner
        key = hashlib.sha256(found.key.encode() + places.tobytes()).hexdigest()
        samples = found.samples[..., places]
        return Estimate(
            replace(found, samples=samples, key=key, imputed=None, draw_index=frame.index)
        )


def _filled(rows: pd.DataFrame, results: MultiStateMarkovResults, count: int) -> pd.DataFrame:
    """Make a fit's rows up to so many, by repeating them, or else its estimates."""
    if not len(rows):
        rows = results.params.to_frame().T
    others = rows.isna().all() & ~rows.columns.isin(results.params.index)  # other fits' levels
    return rows.loc[:, ~others].iloc[np.arange(count) % len(rows)]


def _warning_once(work: Callable[[], list[Any]]) -> list[Any]:
    with withheld(Warning) as caught:
        found = work()
    for message, category in dict.fromkeys(caught):
        warn(message, category)
    return found


def _complete_df(results: MultiStateMarkovResults) -> float:
    """Return the degrees of freedom of a test on complete data.

    A sandwich rests on subjects or clusters. The model's own errors rest on intervals, of which a
    few subjects may have plenty.
    """
    if results._fit.is_sandwich:
        return results._df_denom
    by_intervals = float(results._counts.pairs.sum()) - results.edf
    return max(results._df_denom, min(by_intervals, _AMPLE_DF))


def _poolable(spec: Specification) -> list[str]:
    """Name the parameters that mean the same in every fit, as those of a learnt basis do not."""
    design = spec.design
    learnt = [
        bool(factor.basis) or (is_basis(factor) and bool(factor.expression.transforms))
        for factor in design.factors
    ]
    terms = (term for term in design.terms if not any(learnt[at] for at in term.factors))
    return [design.names[param] for term in terms for param in term.params]


def _difference(first: Specification, other: Specification) -> str | None:
    """Say how two fits' coefficients differ in their names, or in what those mean."""
    terms = [{*_poolable(one), *map(one.design.label, one.design.terms)} for one in (first, other)]
    if differing := terms[0] ^ terms[1]:
        return f"only some have {listing(sorted(differing), quote=False)}"
    if not first.shares_background(other):
        return "they differ in `background`"
    if set(first.graph.dated_names) != set(other.graph.dated_names):
        return "they differ in `dated`"
    if (first.roles.survey is None) != (other.roles.survey is None):
        return "only some have a `survey`"
    mine, theirs = (dict(meanings(one, _poolable(one))) for one in (first, other))
    return next((f"they differ in {what}" for what in mine if mine[what] != theirs.get(what)), None)


def _unlike_arguments(first: Specification, other: Specification) -> Iterator[str]:
    """Name the arguments that make two fits estimate different things under the same names."""
    names = _poolable(first)

    def allowed(one: Specification) -> Floats:
        """Return the projection on the free directions, and the point nearest to zero."""
        at = pd.Index(one.design.names).get_indexer(names)
        basis = one.parameters.basis[at]
        offset = one.parameters.offset[at]
        projection = basis @ np.linalg.pinv(basis, 1e-10)
        return np.vstack([projection, offset - projection @ offset])

    if not np.allclose(allowed(first), allowed(other)):
        yield "`constraints` or `shared`"
    if first.grid_matters and not np.array_equal(first.grid, other.grid):
        yield "`grid`"
    if (first.roles.stay_first is None) != (other.roles.stay_first is None):
        yield "`stay`"


def _relabelled(one: MultiStateMarkovResults, match: Exchanged | None) -> MultiStateMarkovResults:
    if match is None:
        return one
    if sample := one._sample():
        limits = (match.matrix @ sample.limits.T).T
        excesses = tuple(own.relabelled(match.matrix) for own in sample.excesses)
        first_states = sample.first_states[match.phases]
        sample = replace(sample, first_states=first_states, limits=limits, excesses=excesses)
    relabelled = MultiStateMarkovResults(one.model, match.fit)
    relabelled._groups = one._groups
    relabelled._grid_note = one._grid_note
    relabelled._sample_summary = sample
    relabelled.use_t = one.use_t
    return relabelled


def pool(fits: Iterable[MultiStateMarkovResults]) -> PooledResults:
    """Combine fits of one model to imputed tables, by Rubin's rules.

    Parameters
    ----------
    fits : list of MultiStateMarkovResults
        Two or more. Their data may have been removed. Hidden states are matched with the first
        fit's by their parameters, and not by their labels.

    Returns
    -------
    PooledResults
        It summarises, tests and predicts.
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(given) if isinstance(given, Iterable) else []
    if len(listed) < 2 or not all(isinstance(one, MultiStateMarkovResults) for one in listed):
        raise SpecificationError(
            "pool() takes a list of two or more results, one for each imputation."
        )
    first, *others = (one._spec for one in listed)
    for other in others:
        if difference := _difference(first, other):
            raise SpecificationError(
                f"The fits must be of one model, and {difference}. List the transitions in one "
                "order, and give each factor the same levels in the same order. If a level is "
                "absent from some imputations, merge it with another."
            )
    if unlike := {name for other in others for name in _unlike_arguments(first, other)}:
        warn(
            f"The fits differ in {', and in '.join(sorted(unlike))}, and Rubin's rules take that "
            "for the effect of missing values. Fit every table with the same arguments.",
            InvalidTestWarning,
        )
    for match in (matched_signs, matched_states):
        listed[1:] = (_relabelled(one, match(listed[0]._fitted, one._fitted)) for one in listed[1:])
    warn_of_swapped_phases([one._fitted for one in listed])
    if len({(one.model.nobs, one._counts.subjects) for one in listed}) > 1:
        warn(
            "The fits have different numbers of subjects. Imputed tables should all have the same.",
            DataWarning,
        )
    if len(kinds := {one.cov_type for one in listed}) > 1:
        warn(f"The fits have different covariances: {listing(sorted(kinds))}.", InvalidTestWarning)
    if failed := sum(not one.converged for one in listed):
        warn(f"{failed} of the fits did not converge.", ConvergenceWarning)
    return PooledResults(listed)
