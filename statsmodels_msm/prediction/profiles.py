"""The covariate values that a prediction is for, checked against the fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, require_short, short, shown, suggestion, unknown
from statsmodels_msm.data.columns import read_as, read_numbers
from statsmodels_msm.data.table import Table, as_frame
from statsmodels_msm.data.times import as_temporal
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, distinct_rows
from statsmodels_msm.prediction.options import Settings
from statsmodels_msm.prediction.periods import in_order_of
from statsmodels_msm.specification.column_types import Columns, ColumnType, take
from statsmodels_msm.specification.options import DAYS_IN
from statsmodels_msm.specification.specification import Specification

if TYPE_CHECKING:
    from statsmodels_msm.prediction.frailty import FrailtyLaw
    from statsmodels_msm.prediction.histories import Histories

_Types = dict[str, ColumnType]

STAYED = "(time already in the state)"  # a column of profiles, if the model has a stay clock
_MOST_DESCRIBED = 16  # rows: more would not fit in a legend
_IMPUTE = (
    "Fill it in or impute it, even for those who never reached a state that uses it: an average "
    "without those rows could be selected on the outcome."
)


@dataclass(frozen=True)
class Path:
    """Covariates that take new values at given times, alike for every profile."""

    times: Floats
    columns: Columns

    def applied(self, columns: Columns, time: Floats) -> Columns:
        """Return the columns as they stand from each time on."""
        at = np.searchsorted(self.times, time, side="right") - 1
        changed = {
            name: np.where(at >= 0, values[at], columns[name])
            for name, values in self.columns.items()
        }
        return {**columns, **changed}


NO_PATH = Path(np.empty(0), {})


@dataclass(frozen=True)
class Profiles:
    """The distinct rows of `exog`, and which of them each of its rows is."""

    columns: Columns
    count: int
    which: Ints
    index: pd.Index
    shares: Floats | None  # of each of its rows, when averaging
    path: Path
    described: dict[Any, str]  # what tells rows apart that have no names of their own
    covariates: pd.DataFrame | None  # of each of its rows as given, unless averaging
    histories: "Histories | None" = None  # if `stayed` is a table
    frailty: "FrailtyLaw | None" = None  # if z is to be integrated out

    def axes(self, times: Floats, sources: list[Any], targets: list[Any]) -> dict[str, pd.Index]:
        """Label the four axes of a prediction."""
        others = {"time": times, "from": sources, "to": targets}
        return {"profile": self.index} | {name: pd.Index(own) for name, own in others.items()}


def profile_table(spec: Specification, exog: Any, *named: Any) -> Table:
    """Return `exog` as a table. `named` are the arguments that may name columns of it."""
    if isinstance(exog, Mapping):
        for name, values in exog.items():
            require_short(values, "exog")
            if name not in (*spec.known_columns, *(one for one in named if isinstance(one, str))):
                raise unknown("column", name, spec.design.types, "`exog`")
    return Table(_as_profiles(exog))


def read_profiles(
    spec: Specification,
    table: Table,
    first_time: float,
    settings: Settings,
    types: _Types,
    histories: "Histories | None" = None,
) -> Profiles:
    """Check `exog` and `path`, for the hazards' covariates or others. None has a default."""
    average = settings.average
    followed = _read_path(spec, settings.path)
    from_the_start = followed.columns if (followed.times <= first_time).any() else {}
    size = len(table.frame)
    absent = [n for n in types if not table.has(n) and n not in from_the_start]
    if absent:
        spare = [name for name in table.frame.columns if name not in types]
        hint = suggestion(absent[0], spare).replace("Did you mean", "Is it misspelt as")
        raise DataError(
            f"`exog` lacks {listing(absent)}.{hint} It must hold every column that the "
            f"formulas use: {listing(types, most=30)}."
        )
    remedy = _IMPUTE if average else "Give it a value, or leave those rows out."
    wanted = {name: kind for name, kind in types.items() if name not in from_the_start}
    columns = dict.fromkeys(types, np.zeros(size)) | _read(spec, table, wanted, remedy)
    shown_columns = dict(columns)
    if histories:
        columns |= histories.columns
    elif spec.design.stay:
        columns[STAYED] = _read_stayed(table, settings.stayed, spec.roles.time_unit)
    if isinstance(settings.stayed, str):
        shown_columns[settings.stayed] = columns[STAYED]
    keys = [np.nan_to_num(own, nan=np.inf) for own in columns.values()]
    chosen, which = distinct_rows(keys or [np.zeros(size)])
    if settings.weights is not None and not average:
        raise SpecificationError("`weights` are for averaging. Pass average=True too.")
    shares = _shares(table, settings.weights) if average else None
    index = pd.Index(["average"]) if average else table.frame.index
    described = {} if average else _described(table.frame, shown_columns)
    given = None if average else table.frame[[name for name in shown_columns if table.has(name)]]
    distinct = take(columns, chosen)
    return Profiles(
        distinct, len(chosen), which, index, shares, followed, described, given, histories
    )


def _read_stayed(table: Table, given: Any, unit: str | None) -> Floats:
    """Read the time that each row has already spent in its state."""
    remedy = "It is the time since entry to the state, in the unit of the time column."
    given = in_order_of(table, given)
    if isinstance(given, pd.Series) and given.index.equals(table.frame.index):
        table = Table(given.to_frame("stayed"))
        given = "stayed"
    if isinstance(given, str):
        lengths = as_temporal(table.column(given, "`exog`, for `stayed`"))
        if unit and lengths is not None and lengths.dtype.kind == "m":
            values = (lengths / pd.Timedelta(days=DAYS_IN[unit])).to_numpy(dtype=float)
        else:
            values = read_numbers(table, given, remedy)
        if (rows := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
            rule = f"As `stayed`, {shown(given)} must not be missing, negative or infinite."
            raise table.broken(rule, rows, f"{remedy} Give 0 where the state does not use it.")
        return values
    if unit and isinstance(given, timedelta | np.timedelta64):
        given = pd.Timedelta(given) / pd.Timedelta(days=DAYS_IN[unit])
    value = np.asarray(0 if given is None else given)
    if value.ndim or value.dtype.kind not in "iuf" or not 0 <= value < np.inf:
        raise SpecificationError(
            f"`stayed` must be one finite number, not negative; the name of a column of `exog`; "
            f"or a table of the subjects' rows; got {shown(given)}. {remedy}"
        )
    return np.full(len(table.frame), float(value))


def _described(frame: pd.DataFrame, columns: Columns) -> dict[Any, str]:
    """Describe a few merely numbered rows by the covariates in which they differ."""
    index = frame.index
    differing = [name for name in columns if len(np.unique(columns[name])) > 1]
    numbered = index.dtype.kind in "iu" and index.name is None and index.is_unique
    if not numbered or len(index) > _MOST_DESCRIBED or not 0 < len(differing) <= 3:
        return {}
    texts = [
        [f"{name} = {short(None if pd.isna(value) else value)}" for value in frame[name]]
        for name in differing
    ]
    return dict(zip(index, map(", ".join, zip(*texts, strict=True)), strict=True))


def _as_profiles(exog: Any) -> pd.DataFrame:
    if exog is None or (isinstance(exog, Mapping) and not exog):
        return pd.DataFrame(index=[0])
    if isinstance(exog, pd.Series):
        return pd.DataFrame([exog.to_dict()], index=[0 if exog.name is None else exog.name])
    if isinstance(exog, Mapping) and all(np.ndim(value) == 0 for value in exog.values()):
        return pd.DataFrame([dict(exog)])
    frame = as_frame(exog, "exog")
    if not len(frame):
        raise DataError("`exog` has no rows. Give one row for each profile.")
    return frame


def _read(spec: Specification, table: Table, types: _Types, remedy: str) -> Columns:
    """Read covariates, of which only the levels of random effects may be missing."""
    columns = {}
    for name in sorted(types.keys() & spec.design.optional):
        try:
            columns[name] = read_as(table, name, types[name])
        except DataError as error:
            hint = "For a typical level, with no random effect, give None."
            raise DataError(f"{error} {hint}") from None
    for name in [name for name in types if name not in columns]:
        columns[name] = read_as(table, name, types[name])
        if (rows := np.flatnonzero(~np.isfinite(columns[name]))).size:
            rule = f"In a prediction, {shown(name)} must not be missing or infinite."
            raise table.broken(rule, rows, remedy)
    return columns


def _shares(table: Table, weights: Any) -> Floats:
    require_short(weights, "weights")
    if weights is None:
        values = np.ones(len(table.frame))
    elif np.ndim(weights) == 0:
        table.column(weights, "`weights`")
        values = read_numbers(table, weights)
    else:
        weights = in_order_of(table, weights)
        if isinstance(weights, pd.Series) and not weights.index.equals(table.frame.index):
            raise SpecificationError("A Series of `weights` must have the index of `exog`.")
        values = np.asarray(weights, dtype=float)
    usable = values.shape == (len(table.frame),) and np.isfinite(values).all()
    if not usable or (values < 0).any() or not values.any():
        raise SpecificationError(
            "`weights` needs one finite, non-negative value for each row of `exog`, and "
            "not all zero."
        )
    return values / values.sum()


def _read_path(spec: Specification, path: Any) -> Path:
    if path is None:
        return NO_PATH
    table = Table(as_frame(path, "path"))
    time = spec.design.time
    table.column(time, "`path`")
    times = read_numbers(table, time)
    if not len(times) or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise DataError(f"In `path`, {shown(time)} must be finite and rise from row to row.")
    names = [name for name in table.frame.columns if name != time]
    for name in names:
        if name not in spec.design.types:
            raise unknown("covariate", name, spec.design.types, "`path`")
    types = {name: spec.design.types[name] for name in names}
    return Path(times, _read(spec, table, types, "Give it a value."))
