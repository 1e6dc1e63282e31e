"""The parts of a study that were followed, or recorded, in different ways.

Subjects are split by what was known of them at entry, for as long as the two sides surely differ.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.schemes import is_watched

_SURE = 4.0  # standard errors between the sides, at the best of many splits
_FEWEST = 10  # subjects on each side, for a score statistic to be about normal
_DEEPEST = 8  # splits within splits
_MOST_LABELS = 50  # in a column that may name cohorts
_ROUNDING = 1e-9  # in a residual

Residuals = Callable[[Ints], Floats]  # of some subjects, were they all alike


def watched(panel: Panel) -> Bools:
    """Mark the subjects whose every move is seen from the start."""
    return np.asarray(is_watched(panel.scheme[panel.firsts + 1]))


def cohorts(panel: Panel, *residuals: Residuals, others: Sequence[Floats] = ()) -> list[Ints]:
    """List the subjects of each cohort, within which none of these residuals has a pattern."""
    traits = [panel.columns[name][panel.firsts] for name in panel.types]
    traits += [panel.time[panel.firsts], watched(panel).astype(float), *others]

    def split(subjects: Ints, depth: int) -> list[Ints]:
        found = [own for own in (of(subjects) for of in residuals) if np.abs(own).max() > _ROUNDING]
        splits = [_best_split(trait[subjects], own) for own in found for trait in traits]
        z, below = max(splits, key=lambda one: one[0], default=(0.0, subjects < 0))
        if z < _SURE or depth == _DEEPEST:
            return [subjects]
        return split(subjects[below], depth + 1) + split(subjects[~below], depth + 1)

    return split(np.arange(len(panel.ids)), 0)


def _best_split(trait: Floats, residual: Floats) -> tuple[float, Bools]:
    """Return the largest score statistic of any threshold, and who is at or below that one."""
    order = np.argsort(trait, kind="stable")
    sums = np.cumsum(residual[order])[:-1]
    squares = np.cumsum(residual[order] ** 2)
    counts = np.cumsum(np.abs(residual[order]) > _ROUNDING)
    share = counts[:-1] / counts[-1]
    variance = squares[:-1] * (1 - share) ** 2 + (squares[-1] - squares[:-1]) * share**2
    variance = np.maximum(variance, squares[-1] * share * (1 - share))
    possible = trait[order][:-1] < trait[order][1:]
    possible &= np.minimum(counts[:-1], counts[-1] - counts[:-1]) >= _FEWEST
    z = np.abs(sums) / np.sqrt(np.where(possible, variance, np.inf))
    return float(z.max()), trait <= trait[order][z.argmax()]


def deviations(values: Floats | Bools, known: Bools | None = None) -> Residuals:
    """Return the residuals of subjects' values from their mean, where they are known."""

    def residuals(subjects: Ints) -> Floats:
        counted = np.ones(len(subjects), dtype=bool) if known is None else known[subjects]
        own = np.where(counted, values[subjects], 0)
        return np.where(counted, own - own.sum() / max(counted.sum(), 1), 0)

    return residuals


def cohort_shares(panel: Panel, marked: Bools, known: Bools) -> Floats:
    """Return for each subject the share of their cohort's known deaths that is marked."""
    shares = np.zeros(len(marked))
    others = list(_labels(panel)) if np.unique(marked[known]).size > 1 else []
    for subjects in cohorts(panel, deviations(marked, known), others=others):
        shares[subjects] = np.sum((marked & known)[subjects]) / max(known[subjects].sum(), 1)
    return shares


def _labels(panel: Panel) -> Iterator[Floats]:
    """Yield the table's columns that may name cohorts, whether the model uses them or not.

    One that is written with hindsight is mostly told by a label that only the dead have. As not
    all are, these columns say how a death is recorded, and never how long anybody is followed.
    """
    survived = ~panel.codes.absorbing[panel.code[panel.lasts]]
    for _, column in panel.table.frame.iloc[panel.row[panel.firsts]].items():
        labels = pd.factorize(column.astype(str))[0] + 1
        if labels.max() <= _MOST_LABELS and np.isin(labels, labels[survived]).all():
            yield labels.astype(float)
