"""From a column for each wave."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.reshaping.clock import Clock
from statsmodels_msm.data.reshaping.codings import compare_codings
from statsmodels_msm.data.reshaping.tables import (
    Report,
    long_table,
    open_wide,
    other_columns,
    stacked_labels,
)
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.data.times import as_temporal, read_date
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.labels import as_number, positions


def waves_to_rows(
    data: Any, states: Any, times: Any, subject: Any, varying: Any, na_values: Any
) -> pd.DataFrame:
    """Make a row for each wave that has a state and a time."""
    table = open_wide(data, subject, as_list(states))
    states, times, report = as_list(states), as_list(times), Report(table)
    varying = _read_varying(varying, len(states))
    if len(times) != len(states) or not states:
        raise SpecificationError(
            f"`states` and `times` need one entry for each wave; got {len(states)} and "
            f"{len(times)}."
        )
    _blank_codes(table, na_values, report)
    count, clock = len(table.frame), Clock()
    code, labels = stacked_labels(table.column(name, "`states`") for name in states)
    columns = [name for name in times if table.has(name) and name not in states]
    if not all(isinstance(name, str) for name in columns) and len(columns) < len(times):
        columns = [name for name in columns if isinstance(name, str)]
    time = np.concatenate([_wave_times(table, clock, one, one in columns) for one in times])

    owner, seen, timed = np.tile(np.arange(count), len(states)), code >= 0, ~np.isnan(time)
    own_time = np.repeat([one in columns for one in times], count)
    report.count("empty waves left out", owner[~seen & ~(timed & own_time)])
    report.count(
        "waves with a time but no state left out",
        owner[~seen & timed & own_time],
        "If the subject was known to be alive, a censoring code as the state would keep that.",
    )
    lost = np.flatnonzero(seen & ~timed)
    where = listing(dict.fromkeys(times[wave] for wave in np.unique(lost // count)), 4)
    report.count(
        "waves with a state but no time left out",
        owner[lost],
        f"They lack {where}, and hold the states {listing(labels[np.unique(code[lost])])}. If one "
        "is death, mortality will be understated unless add_deaths() restores it.",
    )
    kept = np.flatnonzero(seen & timed)
    if not kept.size:
        raise DataError("No wave has both a state and a time. Check `states` and `times`.")
    report.count("subjects with no usable wave", np.setdiff1d(np.arange(count), owner[kept]), "")
    kept = kept[np.argsort(owner[kept], kind="stable")]
    backwards = (np.diff(time[kept]) < 0) & (np.diff(owner[kept]) == 0)
    if backwards.any():
        caution = "Check the order of `times`, and list any codes for missing in `na_values`."
        report.count(
            "subjects whose waves were put in time order",
            np.unique(owner[kept[1:]][backwards]),
            caution,
        )
        kept = kept[np.lexsort((time[kept], owner[kept]))]

    made = {"time": clock.write(time[kept]), "state": labels.take(code[kept])}
    made |= {name: _stacked(table, own).take(kept) for name, own in varying.items()}
    for name, own in varying.items():
        compare_codings(table, name, own)
    clock.warn_of_rounding()
    used = [*states, *columns, *(name for own in varying.values() for name in own)]
    return report.attach(long_table(table, used, owner[kept], made))


def _read_varying(varying: Any, waves: int) -> dict[Any, list[Any]]:
    if not isinstance(varying, Mapping | None):
        raise SpecificationError('`varying` must be a dict, such as {"bmi": ["bmi1", "bmi2"]}.')
    found = {name: as_list(own) for name, own in (varying or {}).items()}
    for name, own in found.items():
        if len(own) != waves or name in ("time", "state") or all(one is None for one in own):
            raise SpecificationError(
                f"In `varying`, {shown(name)} needs a name of its own and a column for each of the "
                f"{waves} waves. Write None for a wave that did not measure it."
            )
    return found


def _wave_times(table: Table, clock: Clock, given: Any, is_column: bool) -> Floats:
    value = None if is_column else clock.value(given, "`times`")
    if value is None:
        return clock.column(table, given, "`times` (or give numbers or dates)")
    return np.full(len(table.frame), value)


def _blank_codes(table: Table, given: Any, report: Report) -> None:
    """Make the codes missing in every column but the subject's, or in those of a dict."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(other_columns(table), given)
    rows = []
    for name, codes in ((name, as_list(own)) for name, own in given.items() if as_list(own)):
        column = table.column(name, "`na_values`")
        coded = _is_coded(column, codes)
        if coded.any():
            table.frame[name] = column.mask(coded)
            rows.append(np.flatnonzero(coded))
    report.count("values in `na_values` made missing", np.concatenate([np.empty(0, int), *rows]))


def _is_coded(column: pd.Series, codes: list[Any]) -> Bools:
    if column.dtype.kind in "iuf":
        numbers = [number for number in map(as_number, codes) if number is not None]
        return np.isin(column.to_numpy(float, na_value=np.nan), numbers)
    if column.dtype.kind == "M" and (dates := as_temporal(column)) is not None:
        wanted = [date for date in map(read_date, codes) if date is not None]
        return np.asarray(dates.isin(wanted), dtype=bool)
    try:
        own, values = factorize(column)
    except DataError:  # a list is no code
        return np.zeros(len(column), dtype=bool)
    return np.asarray(np.array([*positions(values, codes), -1])[own] >= 0)


def _stacked(table: Table, names: list[Any]) -> Any:
    """Join a covariate's columns end to end. Factors stay factors, whatever levels each has."""
    given = [table.column(name, "`varying`") for name in names if name is not None]
    filled = [column.reset_index(drop=True) for column in given if column.notna().any()] or given
    absent = filled[0].iloc[:0].reindex(range(len(table.frame)))
    parts = [
        absent if name is None or table.frame[name].isna().all() else table.frame[name]
        for name in names
    ]
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        levels = list(dict.fromkeys(level for part in parts for level in part.cat.categories))
        parts = [part.cat.set_categories(levels, ordered=filled[0].cat.ordered) for part in parts]
    return pd.concat(parts, ignore_index=True).array
