"""Reading the sampling design from a table and the arguments of `fit`."""

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_choice, unknown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import factorize
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.sampling import Clusters, Frequencies, SamplingDesign
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.optimisation.covariance import COV_TYPES

BY_THE_MODEL = 'Report the errors of cov_type="oim", which rest on the model instead'


def require_several_subjects(sampling: SamplingDesign, method: str) -> None:
    """Refuse a method that would find no variance at all."""
    if sampling.copies.sum() == 1:
        raise DataError(
            f"{method} measures how subjects differ, and there is only one. {BY_THE_MODEL}."
        )


def read_sampling(panel: Panel, cov_type: str, cov_kwds: Any) -> SamplingDesign:
    """Return the design that `cov_type` and `cov_kwds` state."""
    require_choice(cov_type, COV_TYPES, "cov_type")
    keywords = dict(cov_kwds or {})
    allowed = ["groups", "use_correction"] if cov_type == "cluster" else []
    for key in keywords:
        if key not in allowed:
            raise unknown("key", key, allowed, f'`cov_kwds`, for cov_type="{cov_type}"')
    independent = Frequencies.of(panel.weights)
    if cov_type == "robust":
        require_several_subjects(independent, 'cov_type="robust"')
    if cov_type != "cluster":
        return independent
    if "groups" not in keywords:
        raise SpecificationError('cov_type="cluster" needs cov_kwds={"groups": column}.')
    groups = subject_groups(panel, keywords["groups"], '`cov_kwds["groups"]`')[0]
    if groups.max() == 0:
        raise DataError("Clustered errors need two clusters or more, and many are better.")
    return Clusters.of(panel.weights, groups, bool(keywords.get("use_correction")))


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
        raise table.broken(
            f"In {where}, each subject must have one group, not several or none.",
            panel.row[wrong],
            "Give all of a subject's rows the same value.",
        )
    return group, labels
