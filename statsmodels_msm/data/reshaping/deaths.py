"""Rows added to a long table for deaths, and for the ends of survivors' follow-up."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.copies import mark_copies
from statsmodels_msm.data.reshaping.tables import LongTable, require_end_and_alive, stacked_labels
from statsmodels_msm.data.reshaping.time_scale import Time, unround
from statsmodels_msm.data.table import TableLike, factorize
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, last_of_run
from statsmodels_msm.specification.labels import Label, positions
from statsmodels_msm.specification.schemes import is_prompted

_MOST_CAUSES = 20  # in a column of numbers: more are times
_FEW = 5  # deaths: so few may all come after `end` by chance
_UNDATED = (
    'They keep the time of their row. Unless that is exact, mark them "panel" in an '
    '`observation` column that marks the other deaths "entry".'
)


def add_deaths(
    data: TableLike,
    *,
    subject: Hashable,
    time: Hashable,
    state: Hashable,
    died: Hashable,
    dead: Label,
    end: Time | None = None,
    alive: Label | None = None,
    cause: Hashable | None = None,
    measured: Iterable[Hashable] = (),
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
    require_end_and_alive(end, alive)
    table = LongTable(data, subject, time, state)
    who = table.who
    when, death, close = _read_times(table, died, end)
    dated = ~np.isnan(death)

    new = {"`dead`": dead} if alive is None else {"`dead`": dead, "`alive`": alive}
    measured = table.read_measured(measured)
    code, labels = table.read_states(new, _read_causes(table, cause))
    code, new_codes, cause_code = np.split(code, [len(who), len(who) + len(new)])
    if cause is None:
        _suspect_causes(table, dead, died, dated[who])
    causes = labels[np.unique(cause_code[(cause_code >= 0) & dated])]
    says_cause = np.array([*positions(labels, causes, any_case=True), -1])[code] >= 0
    says_dead = np.array([*positions(labels, [dead], any_case=True), -1])[code] == 0
    rule = "The values of `cause` become states, "
    rule += f"so {shown(state)} cannot hold them for the living."
    wrong = says_cause & ~says_dead & (when < death[who])
    table.refuse(wrong, rule, "Give the causes labels of their own.", [time, state, died])
    is_death = says_dead | says_cause
    # add_events() closes the follow-up of all whom its register does not show dead.
    stale = (code == new_codes[-1]) & (when == close[who]) & (when > death[who])
    seen = (code >= 0) & ~is_death & ~stale
    latest, last_seen, death = _last_visits(table, when, seen, death, died)

    # A person is alive through a gap, and can die only after their last one.
    resumes = table.resumptions(when)
    dated &= np.isnan(resumes)
    death[~dated] = np.nan
    cause_code[~np.isnan(resumes)] = -1
    close = np.where(resumes < close, resumes, close)

    dying = dated & ~_after_end(table, death, close, latest, died)
    replaced = np.where(is_death, dated[who], when > death[who])
    table.count("rows that a dated death replaces", np.flatnonzero(replaced))
    undated = np.unique(who[is_death & ~replaced])
    table.count(f"deaths with no {shown(died)}", latest[undated], _UNDATED)
    living = ~dying
    living[undated] = False
    with_cause = latest[living & ~dated & labels.isin(causes)[cause_code] & (cause_code >= 0)]
    caution = "They are taken as survivors, which understates mortality. Fill in the times."
    table.count(f"subjects with a cause of death but no {shown(died)}", with_cause, caution)
    if end is not None:
        caution = "Their survival since the last visit does not count, which overstates mortality."
        table.count("survivors with no `end`", latest[living & np.isnan(close)], caution)
        caution = "Deaths then would be unrecorded, so such visits understate mortality."
        table.count("subjects seen after `end`", latest[living & (last_seen > close)], caution)
    prompted = np.zeros(len(who), dtype=bool)
    for _, scheme in table.scheme_columns():
        prompted |= is_prompted(scheme)
    living &= (close > last_seen) | ((close == last_seen) & prompted[latest])
    table.count("deaths added", latest[dying])
    table.count("survivors' last rows added", latest[living])

    code = np.where(is_death & ~says_cause & (cause_code[who] >= 0), cause_code[who], code)
    dead_code = np.where(cause_code < 0, new_codes[0], cause_code)
    closed = dying | living
    rows = np.append(np.flatnonzero(~replaced), latest[closed])
    when = np.append(when[~replaced], np.where(dying, death, close)[closed])
    code = np.append(code[~replaced], np.where(dying, dead_code, new_codes[-1])[closed])
    order = np.lexsort((when, who[rows]))
    added = order >= np.sum(~replaced)
    rows = rows[order]
    frame = table.copy_rows(rows, when[order], code[order], labels, added, measured)
    # A fit never reads outcomes at a death.
    mark_copies(frame, subject, time, table.other_columns([state]), added & living[who[rows]])
    for name, _ in table.scheme_columns():
        scheme = np.where(dying[who[rows]], "entry", "panel")
        frame[name] = np.where(added, scheme, frame[name].to_numpy(object))
    return table.with_report(frame)


def _read_times(table: LongTable, died: Any, end: Any) -> tuple[Floats, Floats, Floats]:
    """Return each row's time, and each subject's death and end."""
    when = table.scale.column(table, table.time, "`time`")
    death = table.by_subject(table.scale.column(table, died, "`died`"), died)
    close = table.read_end(end)
    died_at = death[table.who]
    unround(when, died_at)
    np.fmax.at(death, table.who, died_at)
    return when, death, close


def _after_end(table: LongTable, death: Floats, close: Floats, latest: Ints, died: Any) -> Bools:
    late = death > close
    if late.sum() > max(np.sum(death <= close), _FEW):
        raise DataError(
            f"Most deaths in {shown(died)} come after `end`. That must be when the record of "
            "deaths closes, not the last contact. For those who died, it may be left missing."
        )
    table.count("deaths after `end` left out", latest[late], "Those subjects are alive at `end`.")
    return late


def _read_causes(table: LongTable, name: Any) -> pd.Series:
    if name is None:
        return pd.Series(None, range(len(table.ids)), dtype=object)
    codes, labels = stacked_labels([table.column(name, "`cause`")])
    found = table.by_subject(np.where(codes < 0, np.nan, codes), name)
    return pd.Series(labels, dtype=object).reindex(found)


def _suspect_causes(table: LongTable, dead: Any, died: Any, dying: Bools) -> None:
    """Warn if the label for death is the name of a column that tells deaths apart."""
    if dead not in table.other_columns([died]):
        return
    column = table.frame[dead][dying]
    codes, values = factorize(column)
    # An indicator of death may differ between the rows of a subject, and a cause cannot.
    by_subject = pd.Series(codes[codes >= 0]).groupby(table.who[dying][codes >= 0])
    if (by_subject.nunique() > 1).any() or column.dtype.kind in "mM":
        return
    if len(values) > 1 and (column.dtype.kind not in "iuf" or len(values) <= _MOST_CAUSES):
        table.caution(
            f"`dead` is a label, so every death gets the state {shown(dead)}. To take the states "
            f"from that column ({listing(values, 4)}), pass cause={shown(dead)}, and as `dead` a "
            "label for a death of unknown cause."
        )


def _last_visits(
    table: LongTable, when: Floats, seen: Bools, death: Floats, died: Any
) -> tuple[Ints, Floats, Floats]:
    """Return the row that each new one copies, the last time `seen`, and the deaths after it."""
    order = np.lexsort((np.where(np.isnan(when), -np.inf, when), seen, table.who))
    latest = order[last_of_run(table.who[order])]
    last_seen = np.where(seen[latest], when[latest], np.nan)
    if died in table.rounded:  # a death in a visit's month goes midway from it to the month's end
        date, visit = (pd.Series(table.scale.write(one)).dt for one in (death, last_seen))
        same_month = (date.day == 1) & (date.year == visit.year) & (date.month == visit.month)
        rest = (visit.days_in_month - visit.day).to_numpy(float) * table.scale.day
        death = np.where(same_month & (last_seen > death), last_seen + rest / 2, death)
    rule = "Nobody can be seen after their death."
    remedy = f"Mend the times. If a value of {shown(died)} is a code, make it missing. If it is "
    remedy += "only a year or a month, put it after the last visit in that period. If the row "
    remedy += "only closes follow-up, give its time as `end` and its code as `alive`."
    table.refuse(seen & (when > death[table.who]), rule, remedy, [table.time, table.state, died])
    table.scale.warn_of_rounding()
    return latest, last_seen, death
