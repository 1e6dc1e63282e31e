"""What a covariate column holds.

Every covariate is kept as floats (a level's position, or NaN where missing), so
that sorting, merging and checking treat all columns alike. Its type restores the
values that formulas see.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from statsmodels_msm.numerics.arrays import Floats, Ints

Columns: TypeAlias = dict[str, Floats]


@dataclass(frozen=True)
class ColumnType:
    """Numbers, booleans, or the levels of a factor."""

    levels: tuple[Any, ...] | None = None
    boolean: bool = False
    ordered: bool = False
    text: bool = False  # whether formulas see plain labels, as in the table, and no Categorical

    def restore(self, values: Floats) -> Any:
        """Turn stored floats back into an array of the user's values."""
        if self.levels is None:
            return values.astype(bool) if self.boolean else values
        levels = pd.Index(self.levels, dtype=object)
        values = np.nan_to_num(values, nan=-1)  # a typical level of a random effect
        if self.text:
            return np.array([*self.levels, None], dtype=object)[values.astype(int)]
        return pd.Categorical.from_codes(values.astype(int), levels, self.ordered)


def take(columns: Columns, rows: Ints) -> Columns:
    """Select the same rows of every column."""
    return {name: values[rows] for name, values in columns.items()}


def restore(types: dict[str, ColumnType], columns: Columns) -> dict[str, Any]:
    """Return the values that formulas see in these columns."""
    return {name: own.restore(columns[name]) for name, own in types.items()}
