"""One dtype for each column of a table in partitions, which changes no value and no order."""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.specification.agreement import awaited, unusual
from statsmodels_msm.specification.labels import in_order

_EXACT = 2**53  # floats hold every whole number up to this


def unify_dtypes(frame: pd.DataFrame) -> None:
    """Give a partition's columns the dtypes that they would have in the whole table."""
    own = [list(frame.dtypes.items())] if len(frame) else []
    if differing := unusual(_differing, own):
        samples = {name: [_sample(frame[name])] if len(frame) else [] for name in differing}
        for name, dtype in awaited(_common_dtypes, samples).items():
            frame[name] = _cast(frame[name], dtype) if len(frame) else pd.Series(dtype=dtype)


def _differing(layouts: list[list[tuple[Any, Any]]]) -> list[Any] | None:
    """Name the columns whose dtypes differ between partitions."""
    dtypes = list(map(dict, layouts))
    differing: dict[Any, bool] = {}
    for own in dtypes[1:]:
        if odd := sorted(own.keys() ^ dtypes[0].keys(), key=str):
            rule = f"Only some partitions have the columns {listing(odd)}."
            raise DataError(f"{rule} Add them to the others, or select the columns that all have.")
        differing |= {name: True for name in own if not _is_same(own[name], dtypes[0][name])}
    return list(differing) or None


def _is_same(one: Any, other: Any) -> bool:
    categorical = isinstance(one, pd.CategoricalDtype)  # whose `==` ignores the order of levels
    return bool(one == other and (not categorical or one.categories.equals(other.categories)))


def _sample(column: pd.Series) -> pd.Series:
    """Return a value or two, or none if all are missing: the dtype then means nothing."""
    given = column.dropna()
    extremes = len(given) and given.dtype.kind in "iu"
    some = given.iloc[[given.argmin(), given.argmax()]] if extremes else given.iloc[:1]
    return some.reset_index(drop=True)


def _common_dtypes(columns: dict[Any, list[pd.Series]]) -> dict[Any, Any]:
    return {name: _common_dtype(samples) for name, samples in columns.items()}


def _common_dtype(samples: list[pd.Series]) -> Any:
    given = [one for one in samples if len(one)]
    if not given:
        return np.dtype(float)
    if all(isinstance(one.dtype, pd.CategoricalDtype) for one in given):
        each = [list(one.cat.categories) for one in given]
        if all(one.cat.ordered for one in given):
            return pd.CategoricalDtype(_stated_order(each, given[0].name), ordered=True)
        return pd.CategoricalDtype(_united(each))
    values = pd.concat(given, ignore_index=True)
    dtype = (values.reindex([0, -1]) if len(given) < len(samples) else values).dtype
    whole = [int(value) for one in given if one.dtype.kind in "iu" for value in one]
    if dtype.kind == "f" and any(abs(value) > _EXACT for value in whole):
        return np.dtype(object)  # floats would merge long ids
    return dtype


def _stated_order(each: list[list[Any]], name: Any) -> list[Any]:
    """Return the one order of all the levels that agrees with every partition's."""
    rule = f"Column {shown(name)} has ordered categories that differ between partitions"
    remedy = (
        f"State them all, with data.astype({{{shown(name)}: pd.CategoricalDtype(levels, "
        "ordered=True)}); or leave the column out."
    )
    sorter: TopologicalSorter[Any] = TopologicalSorter({one: () for own in each for one in own})
    steps = dict.fromkeys(step for own in each for step in pairwise(own))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        order = list(sorter.static_order())
    except CycleError as cycle:
        disputed = listing(cycle.args[1][:-1])
        raise DataError(f"{rule}, which disagree on the order of {disputed}. {remedy}") from None
    for step in pairwise(order):
        if step not in steps:
            raise DataError(f"{rule}, and none gives the order of {listing(step)}. {remedy}")
    return order


def _united(each: list[list[Any]]) -> list[Any]:
    """Unite unordered categories, if possible in a way that does not depend on the cuts."""
    levels = list(dict.fromkeys(level for own in each for level in own))
    for order in (max(each, key=len), in_order(levels)):
        place = {level: at for at, level in enumerate(order)}
        if len(order) == len(levels) and all(
            own == sorted(own, key=place.__getitem__) for own in each
        ):
            return order
    return levels


def _cast(column: pd.Series, dtype: Any) -> pd.Series:
    if column.isna().all():
        return pd.Series(index=column.index, dtype=dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.set_categories(dtype.categories, ordered=dtype.ordered)
    return column.astype(dtype)
