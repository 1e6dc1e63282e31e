"""A table of known rates, as plain data, and the look-up that a design's code calls."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.categories import factorize, unboxed
from statsmodels_msm.specification.labels import plain, positions
from statsmodels_msm.specification.terms import KNOT_TOLERANCE

LOOK_UP = "_background"  # the function's name in code
LOG_ZERO = -230.0  # stands for a rate of zero, and keeps its squares in range


class LifeTable(TypedDict):
    """Rates, with an axis for each key."""

    keys: tuple[str, ...]
    by: tuple[str, ...]  # each key's expression, as it was written
    cells: tuple[Any, ...]  # each key's lower ends, as an array; or its levels, as a tuple
    rates: Floats


def is_banded(cells: Any) -> bool:
    """Say whether a key's cells are bands of a number."""
    return isinstance(cells, np.ndarray)


def as_numbers(values: Any) -> Floats:
    """Return the values of a banded key, with NaN for a label."""
    values = unboxed(values)
    if values.dtype.kind not in "biuf":
        values = pd.to_numeric(np.asarray(values, dtype=object), errors="coerce")
    return np.asarray(values, dtype=float)


def _places(cells: Any, values: Any) -> Ints:
    """Return each value's band or level, or -1. An edge belongs to the band that starts there."""
    if is_banded(cells):
        numbers = as_numbers(values)
        found = np.searchsorted(cells - KNOT_TOLERANCE * np.abs(cells), numbers, side="right") - 1
        return np.where(np.isnan(numbers), -1, found)
    codes, seen = factorize(values)
    return np.array([*positions(seen, cells), -1])[codes]


def log_rates(table: LifeTable, *values: Any) -> Floats:
    """Look up the keys' values. Those outside the table give NaN."""
    places = np.array(list(map(_places, table["cells"], values)))
    with np.errstate(divide="ignore"):
        logs = np.maximum(np.log(table["rates"]), LOG_ZERO)
    return np.where((places >= 0).all(axis=0), logs[tuple(places)], np.nan)


def why_outside(table: LifeTable, values: list[Any], row: int) -> str:
    """Say which key of one row the table does not cover, and what to do."""
    for key, by, cells, own in zip(table["keys"], table["by"], table["cells"], values, strict=True):
        if _places(cells, own)[row] >= 0:
            continue
        value = plain(np.asarray(unboxed(own))[row])
        if not is_banded(cells):
            return (
                f"Its column {shown(key)} has no level {shown(value)}, which {by} takes; only "
                f"{listing(cells)}. Code both alike, or add rows to the table."
            )
        if isinstance(value, str):
            return (
                f"Its column {shown(key)} holds numbers, and {by} takes the value {shown(value)}. "
                "Code both alike."
            )
        return (
            f"Its column {shown(key)} starts at {cells[0]:g}, and {by} is {value:g}. Check the "
            "unit and origin of both, or add rows to the table."
        )
    return ""


def same_table(one: LifeTable, other: LifeTable) -> bool:
    """Say whether two tables give the same rates, whatever the order of their keys."""
    if sorted(one["keys"]) != sorted(other["keys"]):
        return False
    order = [other["keys"].index(key) for key in one["keys"]]
    cells = zip(one["cells"], (other["cells"][at] for at in order), strict=True)
    alike = all(list(mine) == list(theirs) for mine, theirs in cells)
    return alike and np.allclose(one["rates"], other["rates"].transpose(order), rtol=1e-9, atol=0)
