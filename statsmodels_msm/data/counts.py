"""Counts of the moves between successive observations."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from statsmodels_msm._messages import counted, warn
from statsmodels_msm.data.cleaning import require_rows, tidy
from statsmodels_msm.data.columns import distinct_labels, read_subjects
from statsmodels_msm.data.rows import Rows, settle_ties
from statsmodels_msm.data.table import Table, TableLike, factorize, with_index
from statsmodels_msm.data.times import read_dates, read_time
from statsmodels_msm.data.weights import subject_weights
from statsmodels_msm.exceptions import DataWarning
from statsmodels_msm.numerics.arrays import Floats, Ints, as_counts, first_of_run, last_of_run
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.options import Roles, read_formula


def state_table(
    formula: str,
    data: TableLike,
    *,
    subject: Hashable,
    missing: Literal["raise", "drop"] = "raise",
    weights: Hashable | None = None,
) -> pd.DataFrame:
    """Count the pairs of states at successive observations of each subject.

    Parameters
    ----------
    formula : str
        ``"state column ~ time column"``.
    data : DataFrame
        One row for each observation, in any order. Repeated rows count once.
    subject : str
        The column of subject ids.
    missing : {"raise", "drop"}
        What to do with a row that lacks its subject, time or state.
    weights : str, optional
        The column of subject weights. Each pair counts so many times.

    Returns
    -------
    DataFrame
        Counts, with the earlier state as index and the later one as columns.

    Examples
    --------
    >>> visits = {"id": [1, 1, 1], "age": [60, 62, 65], "state": ["well", "well", "ill"]}
    >>> int(state_table("state ~ age", visits, subject="id").loc["well", "ill"])
    1
    """
    table = Table(with_index(data), subject)
    state, time = read_formula(formula, list(table.frame.columns))
    dated = read_dates(table, time, "the formula") is not None
    unit, origin = ("days", "first") if dated else (None, None)
    roles = Roles(state, time, subject, "panel", weights, missing, unit, origin)
    codes, values = factorize(table.column(state, "the formula"))
    require_within("states", len(values), "The formula is 'state ~ time', in that order.")
    labels, found = distinct_labels(table, state, values)
    code = np.array([*found, -1])[codes]
    who, ids = read_subjects(table)
    when = read_time(table, roles, who)
    rows = Rows(table, roles, np.arange(len(who)), who, when, code, np.zeros_like(code), {})
    tidy(rows, np.zeros(len(labels), dtype=bool))
    # With no graph to say so, a state is absorbing if nothing ever comes later.
    end = rows.time[last_of_run(rows.subject)][np.cumsum(first_of_run(rows.subject)) - 1]
    absorbing = np.bincount(rows.code[rows.time < end], minlength=len(labels)) == 0
    settle_ties(rows, np.eye(len(labels), dtype=bool), absorbing)
    if len(rows.row) < len(who):
        gone = counted(len(who) - len(rows.row), "empty, incomplete or repeated row")
        warn(f"The table leaves out {gone}.", DataWarning)
    each = subject_weights(rows, len(ids))
    require_rows(len(rows.row) > 0, rows)
    starts = np.flatnonzero(~last_of_run(rows.subject))
    counts = np.zeros((len(labels),) * 2)
    np.add.at(counts, (rows.code[starts], rows.code[starts + 1]), each[rows.subject[starts]])
    return count_frame(as_counts(counts), labels)


def count_frame(counts: Ints | Floats, labels: Sequence[Any]) -> pd.DataFrame:
    """Label a square table of counts, leaving out rows that start no interval."""
    frame = pd.DataFrame(counts, pd.Index(labels, name="from"), pd.Index(labels, name="to"))
    return frame.loc[counts.any(axis=1)]
