"""Warnings of times that are unlikely to be times: codes, packed dates, and wrong centuries."""

from functools import partial
from typing import Any

import numpy as np

from statsmodels_msm._messages import listing, short, shown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.times import read_dates
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.specification.agreement import awaited, counted_before, extent, total, unusual
from statsmodels_msm.specification.options import DAYS_IN, Roles

_NINES = [10**k - less for k in range(2, 10) for less in (1, 2, 3)]
_CODES = [*_NINES, *(10**k // 9 * digit for k in range(3, 8) for digit in (7, 8)), 999.9, 9999.99]
_NEGATIVE_CODES = [-code for code in (*range(1, 10), 77, 88, *_CODES)]
_ZERO_YEARS = ["1753", "1800", "1900", "1960", "1970"]  # on whose first day some program counts 0
_ZERO_DATES = [*_ZERO_YEARS, "1899-12-30", "1899-12-31"]
_LATE_DATE = "2099-01-01"  # from which on dates stand for "still open"
_SAMPLE = 2000  # times, which are plenty to show a pattern
_FAR = 10  # times the range of the others; for a number that is often a code, once is enough
_YEARS_EARLY = 2  # by which a history may precede its origin, as a pregnancy does a birth
_DAYS = [100 * month + day for month in range(1, 13) for day in range(1, 32)]
_PACKED = [  # a factor that makes the times whole, a year's worth of them, its parts, and a remedy
    (1, 10_000, _DAYS, 'pd.to_datetime(column.astype("Int64").astype("string"), format="%Y%m%d")'),
    (1, 100, range(1, 13), "column // 100 + (column % 100 - 1) / 12, if those are months"),
    (1, 100, range(1, 54), "column // 100 + (column % 100 - 1) / 52.18, if those are weeks"),
    (1, 10, range(1, 5), "column // 10 + (column % 10 - 1) / 4, if those are quarters"),
    (100, 100, range(1, 13), "column // 1 + (column % 1 * 100 - 1) / 12, if those are months"),
    (10, 10, range(1, 5), "column // 1 + (column % 1 * 10 - 1) / 4, if those are quarters"),
]
_PACKED_BY_CHANCE = 0.005  # two years of quarters pass it; few times even lie in these ranges


def warn_of_odd_times(panel: Panel, roles: Roles) -> None:
    """Warn of each."""
    for name in (roles.time, roles.time_origin):
        if panel.table.has(name):
            _coded_times(panel, name)
    panel.table.question(partial(_packed_dates, roles=roles), panel.time[:_SAMPLE])
    _late_origins(panel, roles)


def in_days(dates: Any) -> Floats:
    """Count the days since 1970, with NaN where a date is missing."""
    stamps = np.asarray(dates, "datetime64[s]")
    return np.where(np.isnat(stamps), np.nan, stamps.astype(float) / 86_400)


def _coded_times(panel: Panel, name: Any) -> None:
    dates = read_dates(panel.table, name, "the table")
    dated = dates is not None and dates.dtype.kind == "M"
    values = in_days(dates.dt.tz_localize(None))[panel.row] if dated else panel.time  # type: ignore[union-attr]
    before, count = counted_before(len(values))
    step = count // _SAMPLE + 1
    sample = awaited(np.unique, values[-before % step :: step])
    sample = sample[~np.isnan(sample)]
    if not sample.size:
        return
    low, high = np.quantile(sample, [0.02, 0.98])
    tails = values[(values < low) | (values > high)]
    if (found := unusual(partial(_odd_times, dated, sample), tails)) is None:
        return
    distinct, usual, odd = found
    rows = np.flatnonzero(np.isin(values, distinct[odd]))
    affected, subjects = total((len(np.unique(panel.subject[rows])), len(panel.ids)))
    if 2 * affected > subjects and not (usual & odd & (np.abs(distinct) > 900)).any():
        return
    times = distinct.astype("datetime64[D]") if dated else distinct
    first, last = times[~odd][[0, -1]]
    panel.table.caution(
        f"Column {shown(name)} holds {listing(map(short, times[odd]), 4, quote=False)} "
        f"({panel.table.subjects(panel.row[rows])}), and otherwise runs from {short(first)} to "
        f"{short(last)}. If that is a code for an unknown time, make it missing: the fit takes it "
        "as real."
    )


def _odd_times(dated: bool, sample: Floats, tails: Floats) -> tuple[Floats, Bools, Bools] | None:
    """Return the distinct times, those that are often codes, and those that stand apart; if any."""
    distinct = np.union1d(sample, tails)
    if dated:
        usual = np.isin(distinct, in_days(_ZERO_DATES)) | (distinct >= in_days(_LATE_DATE))
    else:
        usual = np.isin(distinct, [*_CODES, *_NEGATIVE_CODES])
    odd = _beyond_gap(distinct, usual)
    rest = distinct[~odd]
    odd[~odd] = _beyond_gap(-rest[::-1], usual[~odd][::-1])[::-1]
    counting_up = (np.diff(distinct[distinct <= 0]) == 1).all() and -1 in distinct and 1 in distinct
    if not dated and usual[distinct < 0].all() and not (counting_up and (distinct % 1 == 0).all()):
        odd |= distinct < 0
    return (distinct, usual, odd) if odd.any() else None


def _beyond_gap(rising: Floats, usual: Bools) -> Bools:
    """Mark the values from the first vast gap on."""
    span = rising[:-1] - rising[0]
    settled = np.arange(len(span)) >= np.maximum(np.where(usual[1:], 1, 2), len(span) // 2)
    gap = settled & (np.diff(rising) > np.where(usual[1:], 1, _FAR) * span)
    return np.append(False, np.cumsum(gap) > 0)


def _packed_dates(times: Floats, roles: Roles) -> str | None:
    """Notice times that are a year and a part of it, written side by side."""
    times = np.unique(times[:_SAMPLE])
    if roles.time_unit is not None or times.min(initial=np.inf) <= 1800:
        return None
    for scale, base, parts, remedy in _PACKED:
        year, part = np.divmod(np.round(times * scale, 6), base)
        if not (((year > 1800) & (year < 2200)).all() and np.isin(part, parts).all()):
            continue
        uneven = np.ptp(part) > 0 and np.ptp(year) > 0
        chance = (len(parts) / base) ** len(times)
        if base == 10_000 or (uneven and chance < _PACKED_BY_CHANCE):
            return (
                f"Column {shown(roles.time)} seems to hold dates such as {times[0]:.10g}, whose "
                f"differences are not lengths of time. Convert it with {remedy}."
            )
    return None


def _late_origins(panel: Panel, roles: Roles) -> None:
    """Warn of subjects who are seen only long before their own origin."""
    if roles.time_unit is None or not panel.table.has(roles.time_origin):
        return
    years = panel.time[panel.lasts] * DAYS_IN[roles.time_unit] / DAYS_IN["years"]
    if who := panel.table.subjects(panel.row[panel.lasts[years < -_YEARS_EARLY]]):
        panel.table.caution(
            f"Some histories ({who}) end up to {-extent(years)[0]:.0f} years "
            f"before their `time_origin`, {shown(roles.time_origin)}, and have negative times. If "
            "years had two digits, 50 was read as 2050: take pd.DateOffset(years=100) off those."
        )
