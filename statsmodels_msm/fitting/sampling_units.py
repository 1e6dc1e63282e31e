"""Whether there are enough independent subjects or clusters for a sandwich or a bootstrap."""

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.fitting.record import FitRecord
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.specification.specification import Specification

_FEW = 10  # independent units, with which a 95% interval for a mean covers 90%
_FEW_IN_A_GROUP = 3  # with two, a group's variance is halved, and with one it is lost
_BY_THE_MODEL = 'Report the errors of cov_type="oim", which rest on the model instead'


def sampling_units(panel: Panel, groups: Ints | None) -> tuple[Ints, Ints]:
    """Return each subject's unit, and how many independent ones each unit stands for."""
    if groups is None:
        return np.arange(len(panel.ids)), panel.copies
    return groups, np.ones(groups.max() + 1, dtype=int)


def require_several_subjects(panel: Panel, method: str) -> None:
    """Refuse a method that would find no variance at all."""
    if panel.copies.sum() == 1:
        raise DataError(
            f"{method} measures how subjects differ, and there is only one. {_BY_THE_MODEL}."
        )


def few_units_caution(
    spec: Specification, panel: Panel, fit: FitRecord, groups: Ints | None, method: str
) -> str:
    """Say so if a method rests on too few units, in all or for some covariate."""
    unit, copies = sampling_units(panel, groups)
    noun = "subjects" if groups is None else "clusters"
    subject = panel.subject[panel.opens]
    sizes = np.bincount(unit[subject], panel.weights[subject], len(copies))
    count = int(copies.sum())
    effective = round(sizes.sum() ** 2 / np.sum(sizes**2 / copies))  # by Kish's rule
    parameters = fit.edf - fit.random_edf(spec)
    harm = "so its standard errors can be far too small"
    if count < _FEW:
        cause = f"only {count} {noun}"
    elif effective < min(_FEW, count / 2):
        cause = f"{count:,} {noun} of such unequal size that they count as {effective}"
    elif count <= parameters:
        cause = f"only {count} {noun} for {parameters:.3g} parameters"
        harm = "so it finds no variance in some of their combinations"
    elif groups is not None and (rare := _in_few_clusters(spec, panel, groups)):
        cause = f"one or two clusters for a level of {listing(rare)}"
        harm = "so the standard errors of that level can be far too small"
    else:
        return ""
    smaller = "" if groups is None else ", or cluster by a smaller unit"
    return f"{method} rests on {cause}, {harm}. {_BY_THE_MODEL}{smaller}."


def _in_few_clusters(spec: Specification, panel: Panel, groups: Ints) -> list[str]:
    """List the factors and indicators with a level that hardly any cluster has."""
    cluster, found = groups[panel.subject[panel.starts]], []
    for name, kind in spec.design.types.items():
        values = panel.columns[name][panel.starts]
        if name in spec.design.optional:
            continue
        if kind.levels is None:
            if not np.isin(values, [values.min(), values.max()]).all():
                continue
            values = values > values.min()
        pairs = np.unique(values.astype(np.int64) * (cluster.max() + 1) + cluster)
        holders = np.bincount(pairs // (cluster.max() + 1))
        if holders[holders > 0].min() < _FEW_IN_A_GROUP:
            found.append(name)
    return found
