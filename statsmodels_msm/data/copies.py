"""Values that a reshaper carried forward: sound as covariates, but no new measurement.

Only the fit knows which columns are outcomes, so the table's ``attrs`` say where the copies are.
Rows are known by a digest of their subject and time, which survives sorting and selecting.
"""

import base64
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from statsmodels_msm.data.rows import Rows
from statsmodels_msm.numerics.arrays import Bools, first_of_run

COPIES = "copies"  # the key in `attrs`


def mark_copies(
    frame: pd.DataFrame, subject: Any, time: Any, columns: Iterable[Any], copied: Bools
) -> None:
    """Record that these columns hold copies on these rows."""
    if copied.any():
        digests = _digests(frame, subject, time)[copied].tobytes()
        mark = {"columns": list(map(str, columns)), "rows": base64.b64encode(digests).decode()}
        frame.attrs[COPIES] = [*frame.attrs.get(COPIES, ()), mark]


def drop_copies(rows: Rows, name: Any) -> None:
    """Make an outcome missing where a reshaper repeated it."""
    frame = rows.table.frame
    marks = [mark for mark in frame.attrs.get(COPIES, ()) if str(name) in mark["columns"]]
    if not marks:
        return
    marked = np.frombuffer(b"".join(base64.b64decode(mark["rows"]) for mark in marks), "<u8")
    values = rows.records[name]
    copied = np.isin(_digests(frame, rows.roles.subject, rows.roles.time)[rows.row], marked)
    copied &= ~first_of_run(rows.subject) & ~first_of_run(values)  # else it has been changed since
    values[copied] = np.nan
    rows.report[f"values of {name} dropped as copies made by reshaping"] = int(copied.sum())
    # A saved table has no `attrs`, and must read the same.
    frame[name] = frame[name].mask(np.isin(np.arange(len(frame)), rows.row[copied]))


def _digests(frame: pd.DataFrame, subject: Any, time: Any) -> NDArray[np.uint64]:
    return np.asarray(pd.util.hash_pandas_object(frame[[subject, time]], index=False), "<u8")
