"""Comparing fits to the same rows."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from statsmodels_msm._messages import shown, warn
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.record import FittedModel
from statsmodels_msm.specification.options import describe_grid
from statsmodels_msm.specification.specification import Specification


def comparison_table(fits: Mapping[Any, FittedModel]) -> pd.DataFrame:
    """Tabulate the fits' criteria, in the order given."""
    fits = _comparable(fits)
    best = min(one.fit.aic for one in fits.values())
    rows = [
        {
            "parameters": one.spec.parameters.k_free,
            "edf": one.fit.edf,
            "minus2ll": -2 * one.fit.llf,
            "minus2ll_penalized": -2 * one.fit.llf_penalized,
            "aic": one.fit.aic,
            "delta_aic": one.fit.aic - best,
            "bic": one.bic,
        }
        for one in fits.values()
    ]
    table = pd.DataFrame(rows, index=pd.Index(list(fits), name="model", tupleize_cols=False))
    smooth = any(one.spec.penalties or one.fit.prior.params.size for one in fits.values())
    return table if smooth else table.drop(columns="minus2ll_penalized")


def likelihood_ratio(full: FittedModel, restricted: FittedModel) -> tuple[float, float, float]:
    """Return the statistic, its p-value and its degrees of freedom."""
    full, restricted = _comparable({"this fit": full, "the restricted fit": restricted}).values()
    _require_regular(full.spec, restricted.spec)
    statistic, df = 2 * (full.fit.llf - restricted.fit.llf), full.fit.edf - restricted.fit.edf
    if df <= 0 or statistic < -0.02:
        raise SpecificationError(
            f"The restricted model is not nested in this one: its edf is {restricted.fit.edf:.4g} "
            f"against {full.fit.edf:.4g}, and its log-likelihood {restricted.fit.llf:.3f} against "
            f"{full.fit.llf:.3f}. Call the method on the larger model, or use compare()."
        )
    sandwich = {full.fit.cov_type, restricted.fit.cov_type} & {"robust", "cluster"}
    if sandwich or not full.counts.whole_weights:
        warn(
            "A likelihood ratio ignores clustering and sampling weights. Prefer wald_test().",
            InvalidTestWarning,
        )
    if len(full.spec.variances) != len(restricted.spec.variances):
        warn(
            "This likelihood ratio takes random effects as estimated, and is only a rough test of "
            "them. The summary has a test of each variance.",
            InvalidTestWarning,
        )
    statistic = max(statistic, 0.0)
    return statistic, float(special.chdtrc(df, statistic)), df


def _require_regular(full: Specification, restricted: Specification) -> None:
    """Refuse a hypothesis under which some of the larger model's parameters cease to exist."""
    counts = [
        {str(s): n for s, n in zip(one.graph.states, one.graph.phases, strict=False) if n > 1}
        for one in (full, restricted)
    ]
    hidden = bool(full.recording.outcomes) and len(full.graph.states) != len(
        restricted.graph.states
    )
    if counts[0] != counts[1] or hidden:
        raise SpecificationError(
            f"These fits differ in their number of {'hidden states' if hidden else 'phases'}. "
            f"The smaller "
            "leaves some of the other's parameters undefined, so the likelihood ratio has no "
            "chi-square distribution, and no p-value. Choose by AIC, with compare()."
        )
    if len(full.codes.errors) != len(restricted.codes.errors):
        warn(
            "A wrong record that cannot happen lies on a boundary, so this p-value is too large.",
            InvalidTestWarning,
        )


def _comparable(fits: Mapping[Any, FittedModel]) -> dict[Any, FittedModel]:
    """Refuse fits whose likelihoods are of different things, and put the rest on one scale."""
    for (name, one), (other_name, other) in combinations(fits.items(), 2):
        if difference := _difference(one, other):
            raise DataError(
                f"The likelihoods of {shown(name)} and {shown(other_name)} cannot be compared: "
                f"they were fitted {difference}"
            )
    for name, one in fits.items():
        if not one.fit.converged:
            warn(
                f"{shown(name)} did not converge, so its figures are not final.", ConvergenceWarning
            )
    scale = next((one.fit.weight_scale for one in fits.values() if one.fit.weight_scale != 1), 1.0)
    return {name: _rescaled(one, scale) for name, one in fits.items()}


def _rescaled(one: FittedModel, scale: float) -> FittedModel:
    fit, factor = one.fit, one.fit.weight_scale / scale
    llf, penalised = fit.llf * factor, fit.llf_penalized * factor
    return one._replace(fit=replace(fit, llf=llf, llf_penalized=penalised, weight_scale=scale))


def _difference(one: FittedModel, other: FittedModel) -> str | None:
    """Say how two likelihoods differ in more than their hazards, and what to do."""
    if one.counts.fingerprint != other.counts.fingerprint:
        return (
            "to different rows, weights, time scales, observation schemes or outcomes "
            f"({one.counts.intervals:,} and {other.counts.intervals:,} intervals). Fit both to the "
            "rows that are complete for both, with the same time column and the same `death`. "
            "A fit with `initial` counts first rows, and one without does not."
        )
    mine, theirs = _meanings(one), _meanings(other)
    for code in mine:
        if mine[code] != theirs.get(code):
            return f"with different meanings of {code}. Give both the same `censored`."
    grids = one.spec.grid, other.spec.grid
    if one.spec.grid_matters and other.spec.grid_matters and not np.array_equal(*grids):
        return (
            f"on different grids ({' and '.join(map(describe_grid, grids))}), which changes a "
            "likelihood more than most terms do. Give both the same `grid`."
        )
    return None


def _meanings(one: FittedModel) -> dict[str, set[str]]:
    """Return the states that each code in the data stands for."""
    codes, seen = one.spec.codes, np.flatnonzero(one.counts.schemes.any(axis=1))
    if one.spec.recording.outcomes:  # "any hidden state" means the same however many there are
        seen = seen[~codes.vague[seen] | codes.masks[seen][:, ~codes.lasting].any(axis=1)]
    return {
        str(codes.labels[at]): set(map(str, codes.graph.labels(codes.masks[at]))) for at in seen
    }
