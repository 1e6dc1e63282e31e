"""Bands and p-values under a survey's design, from each subject's share of a statistic."""

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.surveys import SurveySampling
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.numerics.student import rao_scott

DESIGN_BAND = "The band allows for the survey's design."


def require_one_weight_each(panel: Panel, what: str) -> None:
    """Refuse a check that follows whole subjects, if their weights change on the way."""
    if panel.relative is not None:
        raise DataError(
            f"{what} needs one weight for each subject, and here the weights differ by row. Use "
            "check_moves() or check_markov(), or check a fit that has the first row's weights."
        )


def deviations(problem: PanelProblem, shares: Floats) -> Floats:
    """Return rows whose squares add up to the variance of the total of weighted shares.

    `shares` has a row for each subject, and any other axes.
    """
    assert isinstance(problem.sampling, SurveySampling)
    flat: Parts[Floats] = Parts([shares.reshape(len(shares), -1)])
    found = problem.sampling.subject_deviations(flat).ask(np.asarray)
    return np.asarray(found.reshape(-1, *shares.shape[1:]))


def effects_by_step(problem: PanelProblem, shares: Floats, steps: Ints, plain: Floats) -> Floats:
    """Return a curve's design effect at every step, from the subjects' shares at some `steps`.

    `plain` is its variance for independent subjects, as (steps, states).
    """
    variance = np.sum(deviations(problem, shares) ** 2, axis=0)
    usable = np.isfinite(plain[steps]) & (plain[steps] > 0)
    found = np.ones(plain.shape)
    for state in np.flatnonzero(usable.any(axis=0)):
        own = usable[:, state]
        ratios = variance[own, state] / plain[steps[own], state]
        found[:, state] = np.interp(np.arange(len(plain)), steps[own], ratios)
    return found


def squares_pvalue(statistic: float, spread: Floats, df: float) -> float:
    """Return the p-value of a sum of squared residuals, which have these deviations."""
    effects = np.linalg.svd(spread.reshape(len(spread), -1), compute_uv=False) ** 2
    return rao_scott(statistic, effects, len(effects), df) if effects.any() else np.nan
