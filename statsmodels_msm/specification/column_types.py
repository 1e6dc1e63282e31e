"""What a covariate column holds.

Every covariate is kept as floats (a level's position, or NaN where missing), so
that sorting, merging and checking treat all columns alike. Its type restores the
values that formulas see.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints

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


def borrowed(name: str) -> str:
    """Name the column that says which row of the table lent each value of a covariate, or -1."""
    return f"{name} (borrowed)"


def is_borrowed(columns: Mapping[str, Any], names: Iterable[str], count: int) -> Bools:
    """Mark the rows in which any of these covariates only stands in for one that is not needed."""
    marks = [columns[key] >= 0 for key in map(borrowed, names) if key in columns]
    return np.any([np.zeros(count, dtype=bool), *marks], axis=0)


def take(columns: Mapping[str, Any], rows: Ints) -> Columns:
    """Select the same rows of every column."""
    return {name: values[rows] for name, values in columns.items()}


def restore(types: dict[str, ColumnType], columns: Columns) -> dict[str, Any]:
    """Return the values that formulas see in these columns."""
    return {name: own.restore(columns[name]) for name, own in types.items()}
