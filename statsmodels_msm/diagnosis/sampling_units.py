"""The independent subjects or clusters that a sandwich or a bootstrap rests on."""

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Ints

BY_THE_MODEL = 'Report the errors of cov_type="oim", which rest on the model instead'


def sampling_units(panel: Panel, groups: Ints | None) -> tuple[Ints, Ints]:
    """Return each subject's unit, and how many independent ones each unit stands for."""
    if groups is None:
        return np.arange(len(panel.ids)), panel.copies
    return groups, np.ones(groups.max() + 1, dtype=int)


def require_several_subjects(panel: Panel, method: str) -> None:
    """Refuse a method that would find no variance at all."""
    if panel.copies.sum() == 1:
        raise DataError(
            f"{method} measures how subjects differ, and there is only one. {BY_THE_MODEL}."
        )
