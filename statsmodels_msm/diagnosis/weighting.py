"""Whether weights are a survey's or counts of subjects: how they are taken, and how they look."""

from collections.abc import Iterator

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.sampling import are_counts
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, snapped
from statsmodels_msm.specification.schemes import is_visit

_MATTERS = 1.2  # the ratio of two variances: a tenth of a standard error
_LARGE = 10  # a median count below this is too blurred by chance to tell from a survey's weight
_SMALL = 0.25  # of the median of the weights above the least
_FEWEST_ROWS = 20  # for a slope, or a stratum
_SPARSE = 5  # a stratum's weight. Smaller ones are a usual way to ask for copies
_APART = 3  # times the least weight, likewise
_PEAK = 10  # times as many rows as the weights on either side have: chance spreads counts more
_UNRELATED = 0.5  # a slope well short of the 1 that counts have
_SURE = 3.0  # standard errors
_FEW_CLUSTERS = 30  # the usual rule of thumb for a sandwich


def sampling_notes(counts: PanelCounts, fit: FitOutput) -> Iterator[str]:
    """Say in a summary how the weights were taken, and whether clusters are few."""
    several = counts.total_weight > 1.001 * counts.subjects
    if fit.survey and (fit.weight_scale != 1 or not (counts.whole_weights or several)):
        yield (
            "Weights are taken as a survey's, and scaled to a mean of 1 here. The counts in these "
            "notes are weighted too. The log-likelihood, AIC and BIC ignore the survey's design."
        )
    elif fit.clusters and several:
        yield (
            "Weights are taken as counts of subjects in lambda, AIC, BIC and checks. If they are "
            "a survey's, divide them by their mean."
        )
    elif not fit.clusters and (not counts.whole_weights or counts.nobs > 50 * counts.subjects):
        yield (
            "Weights are taken as counts of subjects. For sampling weights use "
            'cov_type="cluster", with the subject or the sampling unit as groups.'
        )
    if 0 < fit.clusters < _FEW_CLUSTERS:
        yield (
            f"With only {fit.clusters} clusters, standard errors tend to be too small, and no test "
            f"can have more than {fit.clusters - 1} degrees of freedom. Set `use_t = True` on the "
            f"results for t and F tests on {fit.clusters - 1}."
        )


def survey_caution(problem: PanelProblem, fit: FitOutput) -> str:
    """Say so if weights that were taken as counts look like a survey's."""
    roles = problem.spec.roles
    weights = snapped(problem.panel.weights)
    if fit.survey or not np.ptp(weights):  # equal weights are the usual way to ask for copies
        return ""
    inflation = np.sum(weights**2) / weights.sum()  # of variances, were they a survey's
    if (weights % 1).any():
        if 1 / _MATTERS < inflation < _MATTERS:
            return ""
        sign = "they are not whole numbers"
    elif _come_in_strata(weights):
        sign = "many subjects share one large weight, and hardly any have the next"
    elif _ignore_the_histories(problem, fit):
        sign = "they are large, and no smaller for rare histories than for common ones"
    else:
        return ""
    if fit.clusters:
        harm = "Lambdas, variances, AIC and checks then rest on far too many subjects."
        remedy = "divide them by their mean"
    else:
        ratio = max(inflation, 1 / inflation) ** 0.5
        size = "small" if inflation > 1 else "large"
        harm = f"Standard errors are then about {ratio:,.1f} times too {size}."
        remedy = "divide them by their mean, and " if are_counts(weights) else ""
        remedy += (
            f'fit with cov_type="cluster" and cov_kwds={{"groups": {shown(roles.subject)}}}, or '
            "with the sampling unit as groups"
        )
    return (
        f"The weights in {shown(roles.weights)} are taken as counts of subjects, but look like a "
        f"survey's: {sign}. {harm} For sampling weights, {remedy}."
    )


def _come_in_strata(weights: Floats) -> bool:
    """Say whether a large weight is shared by far more rows than a count could be by chance."""
    values, rows = np.unique(weights, return_counts=True)
    adjacent = np.diff(values) == 1
    beside = np.append(np.where(adjacent, rows[1:], 0), 0)
    beside[1:] += np.where(adjacent, rows[:-1], 0)
    large = values >= max(_SPARSE, _APART * values[0])
    return bool(np.any(large & (rows >= np.maximum(_FEWEST_ROWS, _PEAK * beside))))


def _ignore_the_histories(problem: PanelProblem, fit: FitOutput) -> bool:
    """Say whether the weights surely do not follow the probabilities of their histories.

    In a table of counts they do: the log of one rises with the log of the other, at a slope of 1.
    Small weights are left out, as a history that is seen at all has one, however rare it is.
    """
    panel = problem.panel
    typical = np.median(panel.weights[panel.weights > panel.weights.min()])
    several = panel.weights > _SMALL * typical
    weights = panel.weights[several]
    if len(weights) < _FEWEST_ROWS or typical < _LARGE:
        return False
    # An exactly timed move has a density, which the precision of the times makes a probability.
    moved = panel.code[panel.starts] != panel.code[panel.starts + 1]
    timed = moved & ~is_visit(panel.scheme[panel.starts + 1])
    moves = np.bincount(panel.subject[panel.starts], timed, len(panel.ids))
    precision = np.median(np.diff(np.unique(panel.time)))
    chance = (problem.subject_loglikes(fit.params) + moves * np.log(precision))[several]
    if not np.isfinite(chance).all() or not np.ptp(chance):
        return False
    x = chance - chance.mean()
    y = np.log(weights) - np.log(weights).mean()
    slope = x @ y / (x @ x)
    error = np.linalg.norm(x * (y - slope * x)) / (x @ x)
    return bool(slope + _SURE * error < _UNRELATED)
