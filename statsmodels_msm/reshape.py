"""Long tables for `MultiStateMarkov.from_formula`, from the layouts that data come in.

Each function returns a new table, and leaves yours alone. Times may be numbers, dates (ISO text
too) or durations. Whatever is left out or changed is counted in the table's ``attrs["report"]``,
and a `DataWarning` names the subjects if information is lost. Columns that are not named are
carried along; one with the name of a new column is kept as ``original_time``, say.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from statsmodels_msm.data.reshaping.additions import with_covariates, with_deaths
from statsmodels_msm.data.reshaping.episodes import episodes_to_rows
from statsmodels_msm.data.reshaping.events import events_to_rows
from statsmodels_msm.data.reshaping.waves import waves_to_rows

__all__ = ["add_covariates", "add_deaths", "from_episodes", "from_events", "from_waves"]


def from_waves(
    data: Any,
    states: Iterable[Any],
    times: Iterable[Any],
    *,
    subject: Any = None,
    varying: Mapping[Any, Iterable[Any]] | None = None,
    na_values: Any = (),
) -> pd.DataFrame:
    """Make a row for each wave of a table that has a column for each.

    Parameters
    ----------
    data : DataFrame
        One row for each subject.
    states : list
        The column that holds the state at each wave.
    times : list
        For each wave, a column of times, or one number or date for everybody.
    subject : str, optional
        The column of ids. By default ``id``, which is made from the index if there is none.
    varying : dict, optional
        From a new covariate's name to its column at each wave, or None where it has none.
    na_values : list or dict, optional
        Codes that mean missing, such as -9, in any column but the subject's; or such by column.

    Returns
    -------
    DataFrame
        The subject, ``time``, ``state`` and the covariates, for each wave that has a state
        and a time.

    Examples
    --------
    >>> wide = {"s1": ["well", "well"], "s2": ["ill", "-9"], "sex": [0, 1]}
    >>> print(from_waves(wide, ["s1", "s2"], [2010, 2012], na_values=[-9]))
       id    time state  sex
    0   0  2010.0  well    0
    1   0  2012.0   ill    0
    2   1  2010.0  well    1
    """
    return waves_to_rows(data, states, times, subject, varying, na_values)


def from_events(
    data: Any,
    events: Mapping[Any, Any],
    *,
    first: Any,
    end: Any = None,
    start: Any = 0,
    subject: Any = None,
    ties: Any = None,
) -> pd.DataFrame:
    """Make a row for each move of a table that has a column for each event.

    Parameters
    ----------
    data : DataFrame
        One row for each subject.
    events : dict
        From the state that an event leads to, to its column of times (missing if it never
        happened), or to a pair of columns: a time, and a status that is 1 if it happened then.
        These columns are not kept: copy one under another name to use it in a formula.
    first : label or str
        The state at `start`, or its column.
    end : time or str, optional
        The end of follow-up, or its column. By default, the latest time in the row. Later
        events are left out. If every event has a status, one time for all is only a cut-off,
        and follows nobody beyond their own censoring.
    start : time or str
        The start of follow-up, or its column, which is kept.
    subject : str, optional
        The column of ids. By default ``id``, which is made from the index if there is none.
    ties : float or duration, optional
        Put each of several simultaneous moves so long after the one before it in `events`.
        Beside dates, a number counts days. By default a tie is an error.

    Returns
    -------
    DataFrame
        The subject, ``time``, ``state`` and the covariates, for ``observation="exact"``.

    Examples
    --------
    >>> wide = {"onset": [2.0, None], "last": [5.0, 7.0], "died": [1, 0]}
    >>> print(from_events(wide, {"ill": "onset", "dead": ("last", "died")}, first="well"))
       id  time state
    0   0   0.0  well
    1   0   2.0   ill
    2   0   5.0  dead
    3   1   0.0  well
    4   1   7.0  well
    """
    return events_to_rows(data, events, first, end, start, subject, ties)


def from_episodes(
    data: Any,
    *,
    subject: Any,
    start: Any,
    stop: Any,
    from_: Any,
    to: Any = None,
    status: Any = None,
    ties: Any = None,
) -> pd.DataFrame:
    """Make a row for each move of a table of stays, each with a start and a stop.

    What follows a gap between a subject's stays gets an id of its own, such as ``"17#2"``, so
    that the gap never counts as time observed.

    Parameters
    ----------
    data : DataFrame
        One row for each stay; or, as in R's mstate, for each move that a stay might end in.
        Covariates may differ from stay to stay.
    subject, start, stop : str
        The columns of ids, and of each stay's first and last time.
    from_, to : str
        The columns of the state during the stay, and of the state after it. If the latter is
        the same or missing, there was no move. Without `to`, a stay ends in the state of the
        one that starts as it stops.
    status : str, optional
        A column that is 1 if the row's move happened, and 0 if not.
    ties : float or duration, optional
        The length to give a stay that ends in a move as soon as it starts. Beside dates, a
        number counts days. By default such a stay is an error.

    Returns
    -------
    DataFrame
        The subject, ``time``, ``state`` and the covariates, for ``observation="exact"``.

    Examples
    --------
    >>> stays = {"id": [1, 1], "a": [0, 3], "b": [3, 8], "s": ["in", "out"], "next": ["out", None]}
    >>> print(from_episodes(stays, subject="id", start="a", stop="b", from_="s", to="next"))
       id  time state
    0   1   0.0    in
    1   1   3.0   out
    2   1   8.0   out
    """
    return episodes_to_rows(data, subject, start, stop, from_, to, status, ties)


def add_deaths(
    data: Any,
    *,
    subject: Any,
    time: Any,
    state: Any,
    died: Any,
    dead: Any,
    end: Any = None,
    alive: Any = None,
    cause: Any = None,
    measured: Any = (),
) -> pd.DataFrame:
    """Add a row for each death to a long table that has the time of death in a column.

    Parameters
    ----------
    data : DataFrame
        One row for each visit. A row that already says `dead` gives way to the dated one.
    subject, time, state : str
        Its columns.
    died : str
        The column of times of death, on any or all of a subject's rows; missing for survivors.
    dead : label
        The state to write. Pass it to `from_formula` as `death`.
    end : time or str, optional
        When the record of deaths closes, or a column of that. Later deaths are left out.
    alive : label, optional
        The code to write at `end` for survivors. Pass it to `from_formula` as `censored`.
        Without such rows, deaths after the last visit count but survival does not, which
        overstates mortality.
    cause : str, optional
        The column that names each death's absorbing state. `dead` is then the label for a death
        of unknown cause: declare it in `censored`, as standing for the causes.
    measured : list, optional
        Columns measured at their own row alone, such as outcomes. They stay empty on new rows.

    Returns
    -------
    DataFrame
        In order of subject and time. A new row has the covariates of the last visit.

    Examples
    --------
    >>> visits = {"id": [1, 2], "age": [60, 70], "state": ["well", "ill"], "died": [None, 71.5]}
    >>> columns = {"subject": "id", "time": "age", "state": "state", "died": "died"}
    >>> add_deaths(visits, **columns, dead="dead", end=75, alive="alive")["state"].tolist()
    ['well', 'alive', 'ill', 'dead']
    """
    return with_deaths(data, subject, time, state, died, dead, end, alive, cause, measured)


def add_covariates(
    data: Any,
    history: Any,
    *,
    subject: Any,
    time: Any,
    state: Any,
    unknown: Any,
    measured: Any = (),
) -> pd.DataFrame:
    """Join covariates that were measured at times of their own to a long table.

    Each value holds until the next. A measurement between two observations adds a row.

    Parameters
    ----------
    data : DataFrame
        One row for each observation.
    history : DataFrame
        The columns `subject` and `time`, and the covariates. A missing value is no measurement.
    subject, time, state : str
        The columns of `data`.
    unknown : label
        The code to write as the state of the new rows. Pass it to `from_formula` as `censored`.
    measured : list, optional
        Columns of either table that are measured at their own row alone, such as outcomes. They
        are not carried forward.

    Returns
    -------
    DataFrame
        In order of subject and time. A covariate is missing until it is first measured.

    Examples
    --------
    >>> visits = {"id": [1, 1], "t": [0, 2], "state": ["well", "ill"]}
    >>> doses = {"id": [1, 1], "t": [0, 0.7], "dose": [10, 20]}
    >>> print(add_covariates(visits, doses, subject="id", time="t", state="state", unknown="?"))
       id    t state  dose
    0   1  0.0  well    10
    1   1  0.7     ?    20
    2   1  2.0   ill    20
    """
    return with_covariates(data, history, subject, time, state, unknown, measured)
