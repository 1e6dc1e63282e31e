"""The user's table as plain columns, which any version of pandas can rebuild."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.data.times import as_temporal


def frame_to_plain(frame: pd.DataFrame) -> dict[str, Any]:
    """Take a frame apart."""
    index = frame.index
    levels = [pd.Series(index.get_level_values(at)) for at in range(index.nlevels)]
    return {
        "names": list(frame.columns),
        "columns": [column_to_plain(column) for _, column in frame.items()],
        "index": [column_to_plain(level) for level in levels],
        "index_names": list(index.names),
    }


def frame_from_plain(plain: dict[str, Any]) -> pd.DataFrame:
    """Put a frame together again."""
    frame = pd.DataFrame(dict(enumerate(map(column_from_plain, plain["columns"]))))
    levels = [column_from_plain(level) for level in plain["index"]]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return frame.set_axis(plain["names"], axis=1).set_axis(index.set_names(plain["index_names"]))


def column_to_plain(column: pd.Series) -> dict[str, Any]:
    """Take a column apart."""
    try:
        dates = as_temporal(column)
    except ValueError:  # dates that no one type holds, as when only some have a zone
        dates = None
    if dates is not None:
        zone = getattr(dates.dtype, "tz", None)
        if zone is None:
            return {"values": dates.to_numpy()}
        return {"values": dates.dt.tz_convert(None).to_numpy(), "zone": _zone_name(zone)}
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return {"values": column.to_numpy()}
    if isinstance(column.dtype, pd.CategoricalDtype):
        factor = column.cat
        levels = [str(one) if isinstance(one, pd.Interval) else one for one in factor.categories]
        return {"codes": factor.codes.to_numpy(), "levels": levels, "ordered": factor.ordered}
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells such as lists
        return {"codes": np.arange(len(column)), "levels": list(column)}
    return {"codes": codes, "levels": list(distinct)}


def column_from_plain(plain: dict[str, Any]) -> pd.Series:
    """Put a column together again."""
    if "values" in plain:
        column = pd.Series(plain["values"])
        return _in_zone(column.dt.tz_localize("UTC"), plain["zone"]) if "zone" in plain else column
    if "ordered" in plain:
        factor = pd.Categorical.from_codes(plain["codes"], plain["levels"], plain["ordered"])
        return pd.Series(factor)
    values = pd.Series([*plain["levels"], None], dtype=object).to_numpy()[plain["codes"]]
    return pd.Series(values).infer_objects()


def _zone_name(zone: datetime.tzinfo) -> str:
    """Return a zone's name in the world's database, or else its offset from UTC."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or _file_name(repr(zone))
    return str(name or datetime.datetime(2000, 1, 1, tzinfo=zone).isoformat()[19:])


def _file_name(text: str) -> str | None:
    """Find a zone's name in dateutil's description of it, which format 1 stored."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?([^/].*)'\)", text)
    return found[1] if found else None


def _in_zone(column: pd.Series, zone: str) -> pd.Series:
    if seconds := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", zone):
        return column.dt.tz_convert(datetime.timezone(datetime.timedelta(seconds=int(seconds[1]))))
    try:
        return column.dt.tz_convert(_file_name(zone) or zone)
    except (KeyError, ValueError):  # a zone that this machine lacks: the instants are the same
        return column
