"""From a column for each wave, with warnings if the waves are not coded in one way."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.reshaping.tables import WideTable, stacked_labels
from statsmodels_msm.data.reshaping.time_scale import Time
from statsmodels_msm.data.table import TableLike, factorize
from statsmodels_msm.data.times import as_temporal, read_date
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Bools
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.labels import as_number, folded, in_order, positions

_FEWEST = 5  # rows: a rarer value may be absent from a wave by chance
_COMMON = 0.05  # of a wave's rows, likewise
_LARGEST_CODE = 9  # categories are coded by single digits
_STEADY = 1.25  # a ratio of two waves' medians that real change explains
_OTHER_UNIT = 2  # and one that it does not, if the other waves are steady
_SURELY_OTHER_UNIT = 30  # or whatever they do, as from days to months


def from_waves(
    data: TableLike,
    states: Iterable[Hashable],
    times: Iterable[Time],
    *,
    subject: Hashable | None = None,
    varying: Mapping[Any, Iterable[Hashable | None]] | None = None,
    na_values: Time | Iterable[Time] | Mapping[Any, Time | Iterable[Time]] = (),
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
    states = as_list(states)
    times = as_list(times)
    table = WideTable(data, subject, states)
    covariates = _read_varying(varying, len(states))
    if len(times) != len(states) or not states:
        got = f"{len(states)} and {len(times)}"
        raise SpecificationError(f"`states` and `times` need one entry for each wave; got {got}.")
    _blank_codes(table, na_values)
    count = len(table.frame)
    code, labels = stacked_labels(table.column(name, "`states`") for name in states)
    columns = [name for name in times if table.has(name) and name not in states]
    if len(columns) < len(times):  # then a number is a time, even if a column has that name
        columns = [name for name in columns if isinstance(name, str)]
    by_wave = [table.scale.column_or_value(table, one, "`times`", one in columns) for one in times]
    time = np.concatenate(by_wave)

    who = np.tile(np.arange(count), len(states))
    seen = code >= 0
    visited = ~np.isnan(time) & np.repeat([one in columns for one in times], count)
    table.count("empty waves left out", who[~seen & ~visited])
    caution = "If the subject was known to be alive, a censoring code as the state would keep that."
    table.count("waves with a time but no state left out", who[~seen & visited], caution)
    lost = np.flatnonzero(seen & np.isnan(time))
    where = listing(dict.fromkeys(times[wave] for wave in np.unique(lost // count)), 4)
    caution = f"They lack {where}, and hold the states {listing(labels[np.unique(code[lost])])}. "
    caution += "If one is death, mortality will be understated unless add_deaths() restores it."
    table.count("waves with a state but no time left out", who[lost], caution)
    kept = np.flatnonzero(seen & ~np.isnan(time))
    if not kept.size:
        raise DataError("No wave has both a state and a time. Check `states` and `times`.")
    table.count("subjects with no usable wave", np.setdiff1d(np.arange(count), who[kept]), "")
    kept = kept[np.argsort(who[kept], kind="stable")]
    backwards = kept[1:][(np.diff(time[kept]) < 0) & (np.diff(who[kept]) == 0)]
    if backwards.size:
        caution = "Check the order of `times`, and list any codes for missing in `na_values`."
        reordered = np.unique(who[backwards])
        table.count("subjects whose waves were put in time order", reordered, caution)
        kept = kept[np.lexsort((time[kept], who[kept]))]

    made = {"state": labels.take(code[kept])}
    used = [*states, *columns]
    for name, waves in covariates.items():
        made[name] = _stacked(table, waves).take(kept)
        _compare_codings(table, name, waves)
        used += waves
    return table.with_report(table.long_table(used, who[kept], time[kept], made))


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


def _blank_codes(table: WideTable, given: Any) -> None:
    """Make the codes missing in every column but the subject's, or in those of a dict."""
    by_column = given if isinstance(given, Mapping) else dict.fromkeys(table.other_columns(), given)
    rows = [np.empty(0, int)]
    for name, codes in by_column.items():
        listed = as_list(codes)
        if listed and (coded := _is_coded(table.column(name, "`na_values`"), listed)).any():
            table.frame[name] = table.frame[name].mask(coded)
            rows.append(np.flatnonzero(coded))
    table.count("values in `na_values` made missing", np.concatenate(rows))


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


def _stacked(table: WideTable, names: list[Any]) -> Any:
    """Join a covariate's columns end to end. Factors stay factors, whatever levels each has."""
    given = [table.column(name, "`varying`") for name in names if name is not None]
    filled = [column.reset_index(drop=True) for column in given if column.notna().any()] or given
    absent = filled[0].iloc[:0].reindex(range(len(table.frame)))
    parts = [absent if name is None else table.frame[name] for name in names]
    parts = [absent if part.isna().all() else part for part in parts]
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        levels = list(dict.fromkeys(level for part in parts for level in part.cat.categories))
        parts = [part.cat.set_categories(levels, ordered=filled[0].cat.ordered) for part in parts]
    return pd.concat(parts, ignore_index=True).array


def _compare_codings(table: WideTable, name: Any, columns: list[Any]) -> None:
    """Warn of the first pair of waves that seem to differ in their codes or their unit."""
    waves = {column: _tally(table.frame[column]) for column in columns if column is not None}
    waves = {column: tally for column, tally in waves.items() if len(tally) > 1}
    pair = _other_codes(waves) or _other_unit(waves)
    if pair:
        holds = [f"{shown(one)} holds {listing(in_order(waves[one].index), 4)}" for one in pair]
        table.caution(
            f"In `varying`, the waves of {shown(name)} seem to be coded differently: "
            f"{', and '.join(holds)}. They are stacked as they are, so recode one to match."
        )


def _tally(column: pd.Series) -> pd.Series:
    """Count each value, as a number if it spells one."""
    codes, values = factorize(column)
    keys = [folded(one) if as_number(one) is None else as_number(one) for one in values]
    counts = np.bincount(codes[codes >= 0], minlength=len(keys))
    return pd.Series(counts).groupby(pd.Index(keys, dtype=object), sort=False).sum()


def _share_of_text(tally: pd.Series) -> float:
    return float(np.mean([isinstance(value, str) for value in tally.index]))


def _other_codes(waves: dict[Any, pd.Series]) -> tuple[Any, Any] | None:
    least = {name: max(_FEWEST, _COMMON * tally.sum()) for name, tally in waves.items()}
    common = {name: frozenset(tally.index[tally >= least[name]]) for name, tally in waves.items()}
    drifting = len(set(common.values())) > 2  # as bands of age do
    for one, other in pairwise(waves):
        if {_share_of_text(waves[one]), _share_of_text(waves[other])} == {0, 1}:
            return one, other
        gone = common[one] - set(waves[other].index)
        new = common[other] - set(waves[one].index)
        are_codes = all(isinstance(v, str) or abs(v) <= _LARGEST_CODE for v in gone | new)
        if gone and new and are_codes and not drifting:
            return one, other
    return None


def _other_unit(waves: dict[Any, pd.Series]) -> tuple[Any, Any] | None:
    medians = {
        name: np.median(np.repeat(tally.index.to_numpy(float), tally))
        for name, tally in waves.items()
        if not _share_of_text(tally) and len(tally) > _LARGEST_CODE and tally.index.min() > 0
    }
    ends = {pair: sorted(medians[one] for one in pair) for pair in pairwise(medians)}
    ratios = {pair: high / low for pair, (low, high) in ends.items()}
    if not ratios:
        return None
    pair = max(ratios, key=lambda pair: ratios[pair])
    middles = np.sort(list(medians.values()))
    steady = np.min(middles[1:] / middles[:-1]) < _STEADY
    return pair if ratios[pair] > (_OTHER_UNIT if steady else _SURELY_OTHER_UNIT) else None
