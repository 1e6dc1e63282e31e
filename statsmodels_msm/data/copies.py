"""Values that a reshaper carried forward: sound as covariates, but no new measurement.

Only the fit knows which columns are outcomes, so the table's ``attrs`` say where the copies are.
Rows are known by a digest of their subject and time, which survives sorting and selecting.
A saved table has no ``attrs``, so whatever is mended here is mended in the fit's own frame too.
"""

import base64
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.rows import Rows
from statsmodels_msm.numerics.arrays import Bools, first_of_run
from statsmodels_msm.specification.options import Roles

COPIES = "copies"  # the key in `attrs`


def mark_copies(
    frame: pd.DataFrame, subject: Any, time: Any, columns: Iterable[Any], copied: Bools
) -> None:
    """Record that these columns hold copies on these rows."""
    if copied.any():
        digests = _digests(frame, subject, time)
        # A copy may share its time with a visit, and is then known by its turn too.
        digests = np.where(np.isin(digests, digests[~copied]), _in_turn(digests), digests)
        rows = base64.b64encode(digests[copied].tobytes()).decode()
        mark = {"columns": list(map(str, columns)), "rows": rows}
        frame.attrs[COPIES] = [*frame.attrs.get(COPIES, ()), mark]


def concatenated(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join frames end to end with all their marks, which pandas drops unless they are the same."""
    whole = pd.concat(frames)
    marks = {str(mark): mark for frame in frames for mark in frame.attrs.get(COPIES, ())}
    if marks:
        whole.attrs[COPIES] = list(marks.values())
    return whole


def drop_copies(rows: Rows, name: Any) -> None:
    """Make an outcome missing where a reshaper repeated it."""
    values = rows.emission_columns[name]
    unchanged = ~first_of_run(values)  # since it was copied
    copied = is_copy(rows, rows.roles, name) & unchanged
    if not copied.any():
        return
    values[copied] = np.nan
    rows.report[f"values of {name} dropped as copies made by reshaping"] = int(copied.sum())
    frame = rows.table.frame = rows.table.frame.copy(deep=False)
    frame[name] = frame[name].mask(np.isin(np.arange(len(frame)), rows.row[copied]))


def extend_deaths(rows: Rows, absorbing: Bools) -> None:
    """Make a row that a reshaper added after a death repeat it, as the rows around it do."""
    added = is_copy(rows, rows.roles, rows.roles.state)
    if not added.any():
        return
    before = np.maximum.accumulate(np.where(added, 0, np.arange(len(added))))
    late = added & absorbing[rows.code[before]]
    rows.code[late] = rows.code[before[late]]
    frame = rows.table.frame = rows.table.frame.copy(deep=False)
    source = np.arange(len(frame))
    source[rows.row[late]] = rows.row[before[late]]
    frame[rows.roles.state] = frame[rows.roles.state].array.take(source)


def is_copy(rows: Rows | Panel, roles: Roles, name: Any) -> Bools:
    """Mark the rows on which a reshaper wrote this column."""
    frame = rows.table.frame
    marks = [mark for mark in frame.attrs.get(COPIES, ()) if str(name) in mark["columns"]]
    if not marks:
        return np.zeros(len(rows.row), dtype=bool)
    marked = np.frombuffer(b"".join(base64.b64decode(mark["rows"]) for mark in marks), "<u8")
    digests = _digests(frame, roles.subject, roles.time)
    found = np.isin(digests, marked) | np.isin(_in_turn(digests), marked)
    return np.asarray(found[rows.row] & ~first_of_run(rows.subject))


def _in_turn(digests: NDArray[np.uint64]) -> NDArray[np.uint64]:
    turn = pd.Series(digests).groupby(digests, sort=False).cumcount().to_numpy(np.uint64)
    return np.asarray(digests + turn + np.uint64(1), "<u8")


def _digests(frame: pd.DataFrame, subject: Any, time: Any) -> NDArray[np.uint64]:
    return np.asarray(pd.util.hash_pandas_object(frame[[subject, time]], index=False), "<u8")
