"""Reading the sampling design, and judging its weights and its number of PSUs."""

from collections.abc import Iterator
from itertools import combinations
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm._messages import listing, require_choice, shown, unknown, warn
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.data.table import factorize, refuse_dask_column
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.sampling import SamplingDesign, are_counts, clustered
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.partition import Partition
from statsmodels_msm.likelihood.problem import PanelProblem, observed_root
from statsmodels_msm.likelihood.psus import Members, Sampling, Totals
from statsmodels_msm.likelihood.samples import Sample
from statsmodels_msm.likelihood.summing import parts_of
from statsmodels_msm.likelihood.surveys import sampling_of
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, distinct_rows, snapped
from statsmodels_msm.numerics.likelihood import BlockLikelihood
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.optimisation.covariance import COV_TYPES
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.specification.agreement import together
from statsmodels_msm.specification.design_frailty import Frailty
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.schemes import is_dated_move, is_prompted, is_watched

_BY_THE_MODEL = 'Report the errors of cov_type="oim", which rest on the model instead'
_FEW = 10  # independent PSUs, with which a 95% interval for a mean covers 90%
_NEARLY_ALL = 0.95  # of the information: in two PSUs a variance is halved, and in one it is lost
_PROBES = 3  # random directions, in which to look for the PSUs with most leverage
_SUSPECTS = 6  # PSUs whose leverage is then worked out
_STEP = 1e-3  # in standard errors
_MAINLY = 0.8  # of the largest correlation with a direction, for a parameter to be named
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


def require_several_subjects(sampling: Sampling, method: str) -> None:
    """Refuse a method that would find no variance at all."""
    if sampling.design.ask(lambda design: design.copies.sum()) == 1:
        raise DataError(
            f"{method} measures how subjects differ, and there is only one. {_BY_THE_MODEL}."
        )


def read_cov_type(cov_type: str, roles: Roles) -> str:
    """Return the kind of covariance. With a survey, the default is its design's."""
    if roles.survey is None:
        require_choice(cov_type, COV_TYPES, "cov_type")
        return cov_type
    if cov_type not in ("opg", "survey"):
        raise SpecificationError(
            f"With a `survey`, the errors come from its design, and not from cov_type="
            f"{shown(cov_type)}. Leave that out; or, to compare, build a model without `survey`."
        )
    return "survey"


def read_sampling(panels: Panels, cov_type: str, cov_kwds: Any) -> Sampling:
    """Return the design that `cov_type` and `cov_kwds` state."""
    keywords = dict(cov_kwds or {})
    allowed = ["unconditional", *(["groups", "use_correction"] if cov_type == "cluster" else [])]
    for key in keywords:
        if key not in allowed:
            raise unknown("key", key, allowed, f'`cov_kwds`, for cov_type="{cov_type}"')
    stated = sampling_of(panels)
    if cov_type == "robust":
        require_several_subjects(stated, 'cov_type="robust"')
    if stated.summary.strata and stated.levels:
        units = stated.design.derive(getattr, "psu")
        stated.levels.ask(_require_nested, units, panels.spec.design.frailty)
    if cov_type != "cluster":
        return stated
    if "groups" not in keywords:
        raise SpecificationError('cov_type="cluster" needs cov_kwds={"groups": column}.')
    groups = _clusters(panels, keywords["groups"])
    if levels := stated.levels:
        levels.ask(_require_nested, groups, panels.spec.design.frailty)
    summary = panels.weights.ask(clustered, groups)
    if summary.clusters == 1:
        raise DataError("Clustered errors need two clusters or more, and many are better.")
    return Sampling(panels, summary, groups, bool(keywords.get("use_correction")))


def _require_nested(level: Ints, cluster: Ints, frailty: Frailty) -> None:
    if len(distinct_rows([level, cluster])[0]) > level.max() + 1:
        raise DataError(
            f"The subjects in a level of {frailty.term} are not independent, and must lie in one "
            f"cluster, or one unit of a survey. Cluster by {shown(frailty.group)}, or by something "
            "that holds whole levels."
        )


def _clusters(panels: Panels, groups: Any) -> Parts[Ints]:
    """Return one part: each subject's cluster, numbered in the order in which they come."""
    where = '`cov_kwds["groups"]`'
    refuse_dask_column(groups, where)
    if np.ndim(groups):
        panels.whole(f"A value for each row in {where}", "Give the name of a column.")
    found = together(panels.each, subject_groups, groups, where)
    if len(found) == 1:
        return found.derive(getitem, 0)
    return found.joined(_numbered)


def _numbered(parts: list[tuple[Ints, list[Any]]]) -> Ints:
    """Give the groups of all the partitions' subjects numbers in common."""
    numbers: dict[Any, int] = {}
    renamed = [
        np.array([numbers.setdefault(label, len(numbers)) for label in labels])[groups]
        for groups, labels in parts
    ]
    return np.concatenate(renamed)


def subject_groups(panel: Panel, groups: Any, where: str) -> tuple[Ints, list[Any]]:
    """Return each subject's group, from a column's name or a value for each row."""
    table = panel.table
    if np.ndim(groups) == 0:
        column = table.column(groups, where)
    else:
        column = pd.Series(groups)
        aligned = not isinstance(groups, pd.Series) or groups.index.equals(table.frame.index)
        if len(column) != len(table.frame) or not aligned:
            raise SpecificationError(f"{where} must name a column, or match the table's rows.")
    codes, labels = factorize(column.iloc[panel.row])
    group = np.full(len(panel.ids), -1)
    np.maximum.at(group, panel.subject, codes)
    own = group[panel.subject]
    wrong = np.flatnonzero((own < 0) | ((codes >= 0) & (codes != own)))
    if wrong.size:
        rule = f"In {where}, each subject must have one group, not several or none."
        raise table.broken(rule, panel.row[wrong], "Give all of a subject's rows the same value.")
    return group, labels


def warn_of_few_units(problem: PanelProblem, fit: FitOutput, method: str) -> None:
    """Warn if a method rests on too few PSUs, in all or for some parameter."""
    count, effective, noun, more_psus = count_units(problem)
    parameters = fit.edf - fit.random_edf(problem.spec)
    harm = "so its standard errors can be far too small"
    by_normal = fit.by_design is None  # a survey's t and F allow for few units
    if by_normal and count < _FEW:
        cause = f"only {count} {noun}"
    elif by_normal and effective < min(_FEW, count / 2):
        cause = f"{count:,} {noun} of such unequal size that they count as {effective}"
    elif by_normal and count <= parameters:
        cause = f"only {count} {noun} for {parameters:.3g} parameters"
        harm = "so it finds no variance in some of their combinations"
    elif not by_normal and effective <= 2:
        cause = f"one or two {noun} for nearly all its subjects"
    elif names := _resting_on_two(problem, fit):
        cause = f"one or two {noun} for {listing(names, quote=False)}"
        harm = "so its standard errors there can be far too small"
    else:
        return
    remedy = _BY_THE_MODEL + more_psus if by_normal else "Simplify the model, or widen the sample"
    warn(f"{method} rests on {cause}, {harm}. {remedy}.", InvalidTestWarning)


def count_units(problem: PanelProblem) -> tuple[int, int, str, str]:
    """Count the PSUs, and then as Kish's rule does. Add what a message says of them."""
    intervals = problem.panels.each.derive(lambda panel: np.bincount(panel.subject[panel.opens]))
    return problem.sampling.design.ask(_count_units, problem.panels.by_subject(intervals))


def _count_units(design: SamplingDesign, intervals: Ints) -> tuple[int, int, str, str]:
    copies = design.psu_copies
    sizes = np.bincount(design.psu, design.weights * intervals, len(copies))
    effective = round(sizes.sum() ** 2 / np.sum(sizes**2 / copies))
    return int(copies.sum()), effective, design.noun, design.more_psus


def _resting_on_two(problem: PanelProblem, fit: FitOutput) -> list[str]:
    """Name the parameters of any direction in which two PSUs hold nearly all the information."""
    size = problem.spec.parameters.basis.shape[1]  # random effects only follow the others
    if not (size and fit.converged):
        return []
    objective, position = problem.objective_at_fit(fit)
    root = observed_root(objective, position, fit)[:, :size]
    members = problem.sampling.members
    copies = problem.partitions.derive(_one_copy_of_each, members)
    suspects = _suspects(problem, objective, position, root, copies)
    repeats = problem.sampling.design.ask(lambda design: design.psu_copies[suspects])
    leverages = []
    for psu, count in zip(suspects, repeats, strict=True):
        information = problem.part(copies.derive(_chains_of, members, psu)).information(position)
        leverages += [np.nan_to_num(root.T @ (information @ root))] * int(min(count, 2))
    named = problem.parametrisation.coordinates.jacobian @ root
    errors = np.maximum(np.linalg.norm(named, axis=1), np.finfo(float).tiny)
    common = problem.spec.parameters.effect < 0
    marked = np.zeros(len(named), dtype=bool)
    for first, second in combinations(leverages, 2):
        shares, directions = np.linalg.eigh(first + second)
        # A share well above 1 is no leverage, but noise in a curvature that is near zero.
        for direction in directions.T[np.abs(shares - 1) < 1 - _NEARLY_ALL]:
            correlation = np.where(common, np.abs(named @ direction) / errors, 0)
            marked |= correlation > _MAINLY * correlation.max()
    return problem.spec.design.shown_names(marked & ~fit.undetermined)


def _one_copy_of_each(partition: Partition, members: Members) -> sparse.csr_array:
    """Return the chains' weights in one copy of each PSU, as (chains, the partition's PSUs)."""
    return sparse.csr_array(partition.membership @ members.each)


def _chains_of(copies: sparse.csr_array, members: Members, psu: int) -> Sample:
    weights = copies @ (members.psus == psu).astype(float)
    return Sample(np.flatnonzero(weights), weights[weights != 0])


def _suspects(
    problem: PanelProblem, objective: Objective, position: Floats, root: Floats, copies: Parts[Any]
) -> list[int]:
    """Return the PSUs whose scores move most, in standard errors, as the estimates move."""
    cells = objective.coordinates.cells
    onto = cells.matrix @ root
    parts = parts_of(objective.likelihood)

    def scores(at: Floats) -> Parts[Floats]:
        return parts.derive(_scores_along, copies, cells(at), onto)

    def moves(step: Floats) -> list[Parts[Totals]]:
        totals = problem.sampling.completed(scores(position + step).derive(np.subtract, centre))
        return [own.derive(_squared_lengths) for own in totals]

    centre = scores(position)
    steps = _STEP * np.random.default_rng(0).normal(size=(_PROBES, root.shape[1])) @ root.T
    found = []
    for first, *others in zip(*map(moves, steps), strict=True):
        found += added(first.apply(_largest, *others))
    return [psu for _, psu in sorted(found)[:_SUSPECTS]]


def _scores_along(own: BlockLikelihood, copies: Any, coefficients: Floats, onto: Floats) -> Floats:
    return np.asarray(own.scores(coefficients, copies) @ onto)


def _squared_lengths(totals: Totals) -> Totals:
    return Totals(totals.psus, np.sum(totals.rows**2, axis=1))


def _largest(*moves: Totals) -> list[tuple[float, int]]:
    """Return the PSUs with the largest sums, each after minus its sum."""
    sums = -np.nan_to_num(np.sum([own.rows for own in moves], axis=0))
    return [(sums[at], int(moves[0].psus[at])) for at in np.argsort(sums)[:_SUSPECTS]]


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
    if fit.survey or roles.weights is None:
        return ""
    inflation, sign, counts = problem.panels.weights.ask(_judge_weights)
    if sign is None and _ignore_the_histories(problem, fit):
        sign = "they are large, and no smaller for rare histories than for common ones"
    if not sign:
        return ""
    if fit.clusters:
        harm = "Lambdas, variances, AIC and checks then rest on far too many subjects."
        remedy = "divide them by their mean"
    else:
        ratio = max(inflation, 1 / inflation) ** 0.5
        size = "small" if inflation > 1 else "large"
        harm = f"Standard errors are then about {ratio:,.1f} times too {size}."
        remedy = "divide them by their mean, and " if counts else ""
        remedy += (
            f'fit with cov_type="cluster" and cov_kwds={{"groups": {shown(roles.subject)}}}, or '
            "with the sampling unit as groups"
        )
    return (
        f"The weights in {shown(roles.weights)} are taken as counts of subjects, but look like a "
        f"survey's: {sign}. {harm} For sampling weights, {remedy}."
    )


def _judge_weights(weights: Floats) -> tuple[float, str | None, bool]:
    """Return how a survey's would inflate variances, any sign of one, and if they may be counts.

    The sign is None if the weights alone cannot tell.
    """
    weights = snapped(weights)
    inflation = np.sum(weights**2) / weights.sum()
    sign = None
    if not np.ptp(weights):  # equal weights are the usual way to ask for copies
        sign = ""
    elif (weights % 1).any():
        sign = "" if 1 / _MATTERS < inflation < _MATTERS else "they are not whole numbers"
    elif _come_in_strata(weights):
        sign = "many subjects share one large weight, and hardly any have the next"
    return inflation, sign, are_counts(weights)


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
    panels = problem.panels
    if not panels.weights.ask(lambda weights: _large_weights(weights).any()):
        return False
    precision = panels.roughly(lambda panel: np.median(np.diff(np.unique(panel.time))))
    chances = panels.each.derive(_log_chances, problem.subject_loglikes(fit.params), precision)
    return panels.weights.ask(_are_unrelated, panels.by_subject(chances))


def _large_weights(weights: Floats) -> Bools:
    """Mark the weights that are not small, or none if there are too few to judge by."""
    typical = np.median(weights[weights > weights.min()])
    several = weights > _SMALL * typical
    return several & (several.sum() >= _FEWEST_ROWS and typical >= _LARGE)


def _log_chances(panel: Panel, loglikes: Floats, precision: float) -> Floats:
    """Turn the density of each timed move or visit into a probability, by the times' precision."""
    moved = panel.code[panel.starts] != panel.code[panel.starts + 1]
    scheme = panel.scheme[panel.starts + 1]
    timed = (moved & is_watched(scheme)) | is_dated_move(scheme) | is_prompted(scheme)
    moves = np.bincount(panel.subject[panel.starts], timed, len(panel.ids))
    return np.asarray(loglikes + moves * np.log(precision))


def _are_unrelated(weights: Floats, log_chances: Floats) -> bool:
    several = _large_weights(weights)
    weights = weights[several]
    chance = log_chances[several]
    if not np.isfinite(chance).all() or not np.ptp(chance):
        return False
    x = chance - chance.mean()
    y = np.log(weights) - np.log(weights).mean()
    slope = x @ y / (x @ x)
    error = np.linalg.norm(x * (y - slope * x)) / (x @ x)
    return bool(slope + _SURE * error < _UNRELATED)
