"""Comparing fits to the same rows, by their criteria and by likelihood ratios."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from statsmodels_msm._messages import listing, shown, warn
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.inference.design_effects import rao_scott_test
from statsmodels_msm.inference.fitted import FittedModel
from statsmodels_msm.inference.frailty import added_loadings, has_loadings_of
from statsmodels_msm.inference.nesting import restrictions, terms_not_nested
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.specification.options import describe_grid
from statsmodels_msm.specification.specification import Specification

_SLACK = 0.01  # how far a larger model's log-likelihood may fall short, by the mesh's error
_PENALISED_SLACK = 2.0  # the same, where neither fit maximises it
_LEAST_DF = 1e-6  # less is rounding
_FOR_CHOOSING = 0.5  # more df for each that the data chose. Without it AIC's 5% test has size 16%
_warn = partial(warn, category=InvalidTestWarning)


def comparison_table(fits: Mapping[Any, FittedModel]) -> pd.DataFrame:
    """Tabulate the fits' criteria, in the order given."""
    fits = _comparable(fits)
    best = min(one.aic for one in fits.values())
    rows = [
        {
            "parameters": one.spec.parameters.k_free,
            "edf": one.fit.edf,
            "minus2ll": -2 * one.fit.llf,
            "minus2ll_penalized": -2 * one.fit.llf_penalized,
            "minus2ll_marginal": -2 * one.llf_marginal,
            "df_marginal": one.df_marginal,
            "edf_design": one.fit.edf_design,
            "aic": one.aic,
            "delta_aic": one.aic - best,
            "bic": one.bic if one.has_bic else np.nan,
        }
        for one in fits.values()
    ]
    penalised = ["minus2ll_penalized"] if any(one.is_shrunk for one in fits.values()) else []
    more = dict.fromkeys(name for one in fits.values() for name in one.more_criteria)
    bic = ["bic"] if all(one.has_bic for one in fits.values()) else []
    columns = ["parameters", "edf", "minus2ll", *penalised, *more, "aic", "delta_aic", *bic]
    return pd.DataFrame(rows, pd.Index(list(fits), name="model", tupleize_cols=False), columns)


def likelihood_ratio(
    full: FittedModel, restricted: FittedModel, panels: Sequence[Panels]
) -> tuple[float, float, float]:
    """Return the statistic, its p-value and its degrees of freedom. `panels` are the fits' rows."""
    full, restricted = _comparable({"this fit": full, "the restricted fit": restricted}).values()
    _require_regular(full.spec, restricted.spec)
    gain = full.llf_tested - restricted.llf_tested
    df = _degrees_of_freedom(full, restricted)
    slack = _PENALISED_SLACK if full.is_shrunk or restricted.counts_by_edf else _SLACK
    if df < _LEAST_DF or gain < -slack:
        raise SpecificationError(
            "The restricted model is not nested in this one: its edf is "
            f"{restricted.df_marginal:.4g} against {full.df_marginal:.4g}, and its log-likelihood "
            f"{restricted.llf_tested:.3f} against {full.llf_tested:.3f}. Call the method on the "
            "larger model, or use compare()."
        )
    if not full.spec.shares_background(restricted.spec):
        _warn(
            "The restricted model is not nested in this one, as they differ in `background`. The "
            "p-value then means nothing. Use compare(): each likelihood includes its background."
        )
    elif outside := terms_not_nested(full.spec, restricted.spec, panels):
        _warn(
            "The restricted model is not nested in this one, which does not seem to allow its "
            f"{listing(outside, quote=False)}. The p-value then means nothing. Use compare()."
        )
    statistic = max(2 * gain, 0.0)
    if full.fit.by_design:
        return *_under_design(statistic, df, full, restricted, panels), df
    loadings = added_loadings(full.spec, restricted.spec)
    if full.fit.is_sandwich or restricted.fit.is_sandwich or not full.counts.whole_weights:
        better = "variance_components()" if loadings else "wald_test()"
        _warn(f"A likelihood ratio ignores clustering and sampling weights. Prefer {better}.")
    pvalue = float(special.chdtrc(df, statistic))
    if loadings:
        return statistic, _against_no_frailty(statistic, df, loadings), df
    added = len(full.spec.variances) - len(restricted.spec.variances)
    if added:
        _warn(
            "This likelihood ratio is by Laplace's approximation, at estimates that do not quite "
            "maximise it, and is only a rough test of a variance. The summary has a test of each."
        )
    if added > 0 and statistic > 0:  # half of all estimates of a variance of zero are zero
        pvalue = (pvalue + float(special.chdtrc(max(df - 1, 1e-300), statistic))) / 2
    return statistic, pvalue, df


def _against_no_frailty(statistic: float, df: float, loadings: int) -> float:
    """Allow for the boundary. Several loadings gain no more than a free covariance would."""
    if loadings > 1:
        _warn(
            "With several loadings the likelihood ratio has no chi-square distribution, and this "
            "p-value is an upper bound. For a closer one, fit both models to many tables from the "
            "restricted fit's simulate(); or tie the loadings with `shared`."
        )
    most = df + loadings * (loadings - 1) / 2
    tails = special.chdtrc([max(most - 1, 1e-300), most], statistic)
    return float(tails.mean()) if statistic > _SLACK else 1.0


def _under_design(
    ratio: float, df: float, full: FittedModel, restricted: FittedModel, panels: Sequence[Panels]
) -> tuple[float, float]:
    """Return the likelihood ratio over its mean design effect, and Rao and Scott's p-value."""
    rows = restrictions(full.spec, restricted.spec, panels)
    if rows is None or not len(rows):
        raise SpecificationError(
            "Under a survey's design, a likelihood ratio needs the restrictions that turn this "
            "model into the other, and they cannot be worked out here. Write the smaller model "
            "with some of this one's terms, or with `constraints`; or use wald_test()."
        )
    if np.any(np.abs(rows[:, full.spec.design.loadings]) > _LEAST_DF):
        raise SpecificationError(
            "Under a survey's design there is no likelihood ratio for a frailty's loadings, whose "
            "design effects are unknown near zero. See `variance_components`, or use compare()."
        )
    return rao_scott_test(ratio, df, rows, full.spec, full.fit)


def _degrees_of_freedom(full: FittedModel, restricted: FittedModel) -> float:
    df = full.df_marginal - restricted.df_marginal
    larger = df > 0 or full.spec.parameters.k_free > restricted.spec.parameters.k_free
    if (full.counts_by_edf or restricted.counts_by_edf) and larger and df > -1:
        df += _FOR_CHOOSING * max(_chosen_edf(full) - _chosen_edf(restricted), 0)
        return max(df, 1.0)  # on fewer, any gain at all would be significant
    return df


def _chosen_edf(one: FittedModel) -> float:
    """Return the edf, beyond their unpenalised parts, of the curves whose lambdas were chosen."""
    spec = one.spec
    smoothing = one.fit.smoothing
    basis = spec.parameters.basis
    total = 0.0
    for j in spec.curves:
        own = spec.lambdas_of(j)
        if any(smoothing.chosen_by[at] != "fixed" for at in own):
            roots = np.vstack([spec.penalties[at].root for at in own])
            free = np.linalg.matrix_rank(basis[list(spec.smooth_terms[j].params)])
            total += smoothing.edf[j] - (free - np.linalg.matrix_rank(roots @ basis))
    return float(total)


def _require_regular(full: Specification, restricted: Specification) -> None:
    """Refuse a hypothesis under which some of the larger model's parameters cease to exist."""
    for what, count in full.latent_counts.items():
        if count != restricted.latent_counts[what]:
            raise SpecificationError(
                f"These fits differ in their number of {what}. The smaller leaves some of the "
                "other's parameters undefined, so the likelihood ratio has no chi-square "
                "distribution, and no p-value. Choose by AIC, with compare()."
            )
    if not has_loadings_of(full, restricted):
        raise SpecificationError(
            "The restricted model is not nested in this one, which does not allow its frailty. "
            "Call the method on the larger model, or use compare()."
        )
    wrong_records = [len(one.codes.errors) for one in (full, restricted)]
    if wrong_records[0] != wrong_records[1]:
        _warn("A wrong record that cannot happen lies on a boundary, so this p-value is too large.")


def _comparable(fits: Mapping[Any, FittedModel]) -> dict[Any, FittedModel]:
    """Refuse fits whose likelihoods are of different things, and put the rest on one scale."""
    for (name, one), (other_name, other) in combinations(fits.items(), 2):
        if difference := _difference(one, other):
            raise DataError(
                f"The likelihoods of {shown(name)} and {shown(other_name)} cannot be compared: "
                f"they were fitted {difference}"
            )
    if any(_chosen_differently(*pair) for pair in combinations(fits.values(), 2)):
        _warn(
            "Some of these fits chose their smooths' lambdas by AIC, and some by REML, which is "
            "the default beside a random term. That alone can move AIC and the likelihood by "
            'several points. Fit them all with smoothing="reml".'
        )
    for name, one in fits.items():
        label = shown(name)
        if not one.fit.converged:
            warn(f"{label} did not converge, so its figures are not final.", ConvergenceWarning)
        for caution in one.cautions:
            _warn(f"{label}: {caution}")
    scales = (one.fit.weight_scale for one in fits.values())
    scale = next((own for own in scales if own != 1), 1.0)  # a survey's, if any fit has one
    return {name: _rescaled(one, scale) for name, one in fits.items()}


def _chosen_differently(one: FittedModel, other: FittedModel) -> bool:
    """Say whether a change of criterion is mixed up with a change of model."""
    criteria = {m.fit.smoothing.chosen_by[j] for m in (one, other) for j in m.spec.curve_lambdas}
    same_terms = set(one.spec.design.names) == set(other.spec.design.names)
    return not same_terms and len(criteria - {"fixed"}) > 1


def _rescaled(one: FittedModel, scale: float) -> FittedModel:
    fit = one.fit
    llf, penalised = (value * (fit.weight_scale / scale) for value in (fit.llf, fit.llf_penalized))
    return replace(one, fit=replace(fit, llf=llf, llf_penalized=penalised, weight_scale=scale))


def _same_rows(one: PanelCounts, other: PanelCounts) -> bool:
    if one.fingerprint and other.fingerprint:
        return one.fingerprint == other.fingerprint
    if one.digest is not None and other.digest is not None:
        return one.digest == other.digest
    sizes = [(own.subjects, own.intervals, own.pairs.shape) for own in (one, other)]
    alike = sizes[0] == sizes[1] and np.allclose(one.pairs, other.pairs, rtol=1e-9)
    if alike:
        warn(
            "One of these fits is of a Dask table, and another was saved without its rows by an "
            "earlier release. Their counts of subjects and moves agree, but their times cannot be "
            "compared. To be sure that the rows are the same, fit the saved model again.",
            InvalidTestWarning,
        )
    return alike


def _difference(one: FittedModel, other: FittedModel) -> str | None:
    """Say how two likelihoods differ in more than their hazards, and what to do."""
    if (one.fit.by_design is None) != (other.fit.by_design is None):
        return "one with a survey's design, and one without. Give both the same `survey`."
    if not _same_rows(one.counts, other.counts):
        if bool(one.spec.graph.prompting) != bool(other.spec.graph.prompting):
            return (
                "with and without `visit_rates`, and only one includes the times of visits. To "
                'test if those are informative, give both `visit_rates="1"`, and one of them '
                'shared={"Intercept": ["visit"]}.'
            )
        return (
            "to different rows, weights, time scales, observation schemes or outcomes "
            f"({one.counts.intervals:,} and {other.counts.intervals:,} intervals). Fit both to the "
            "rows that are complete for both, with the same time column and the same `death`. "
            "A fit with `initial` counts first rows, and one without does not."
        )
    if one.fit.by_design and one.fit.sampling != other.fit.sampling:
        return "under different designs. Give both the same `survey`."
    mine, theirs = (
        own.spec.code_meanings(np.flatnonzero(own.counts.schemes.any(axis=1)))
        for own in (one, other)
    )
    for code in mine:
        if mine[code] != theirs.get(code):
            return f"with different meanings of {code}. Give both the same `censored`."
    if set(one.spec.graph.dated_names) != set(other.spec.graph.dated_names):
        return "with different `dated` moves, whose silences only one counts. Give both the same."
    grids = one.spec.grid, other.spec.grid
    if one.spec.grid_matters and other.spec.grid_matters and not np.array_equal(*grids):
        return (
            f"on different grids ({' and '.join(map(describe_grid, grids))}), which changes a "
            "likelihood more than most terms do. Give both the same `grid`."
        )
    return None
