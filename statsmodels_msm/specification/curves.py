"""A part of a term whose shape in time can be learnt only by evaluating it.

It is a function of a *clock*, which is linear in time, and perhaps of covariates. The clock's axis
is divided into tiles as long as the data's span, and only those in use are scanned. So
`window(t - onset)` is scanned once for all subjects, and `window(t, onset)` once for each onset.
"""

import ast
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from statsmodels_msm._messages import warn
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, distinct_rows, expand
from statsmodels_msm.numerics.scanning import BESIDE, Places, Scan, TooRoughError
from statsmodels_msm.specification.categories import factorize
from statsmodels_msm.specification.column_types import Columns, ColumnType
from statsmodels_msm.specification.expressions import Expression, names_in
from statsmodels_msm.specification.freezing import definition_of

_Found = TypeVar("_Found")
_SAMPLES = 2**15  # in a tile: five a day for eighteen years
_FEWEST_SAMPLES = 2**7  # in a tile, when there are many sets of covariates
_SAMPLES_AT_ONCE = 2**18
_MOST_SAMPLES = 2**28  # in all: about a minute's work
_PILOTS = 32  # tiles that are scanned in full, to learn how many samples the others need
_MOST_TILES = 32  # for one interval; the rest of it gets tiles that are so many times longer
_MOST_KEPT = 512  # tiles
_MOST_HINTS = 32  # numbers in one list: a longer one is a table
_VAST = 1e100  # a number beyond this stands for infinity, and is no hint
_APPROACH = np.array([1e-5, 1e-8, 1e-11])  # to a singular point, in tiles
_BLURRED = 1e4  # roundings of the clock: a scan looks no closer
_STEEP = 3e-3  # a smooth curve's change shrinks 1e-3 times at each of those
_POLE = 2.0  # a logarithm's stays the same. One that grows more would be vast in log time


class _Tiles(NamedTuple):
    """Stretches of the clock, each with covariates of its own."""

    low: Floats
    length: Floats
    covariates: Floats  # (covariates, tiles)
    limits: Floats  # (2, tiles): the least and greatest readings that are needed

    def only(self, chosen: Ints) -> "_Tiles":
        return _Tiles(*(part[..., chosen] for part in self))


@dataclass
class Curve:
    """Code in which the time column stands for the clock."""

    expression: Expression
    code: str
    types: dict[str, ColumnType]  # of the covariates in the code
    then: Callable[[Floats], Any] | None = None  # is applied to the code's values
    _kept: dict[bytes, Floats] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the scanned tiles, which may hold subjects' covariates."""
        return {**vars(self), "_kept": {}}

    def covariates(self, columns: Columns, rows: int) -> Floats:
        """Return those of these columns that the code uses, as (covariates, rows)."""
        return np.array([columns[name] for name in self.types]).reshape(len(self.types), rows)

    def _values(self, covariates: Floats, clock: Floats) -> Floats:
        """Return (columns, rows, samples), for (covariates, rows) and (rows, samples)."""
        variables = dict.fromkeys(self.expression.columns, clock.ravel())
        for (name, kind), own in zip(self.types.items(), covariates, strict=True):
            variables[name] = kind.restore(own.repeat(clock.shape[1]))
        value = self.expression.evaluate(variables, self.code)
        if self.then is not None:
            with np.errstate(invalid="ignore"):
                value = self.then(np.asarray(value, dtype=float))
        return _as_columns(value, clock.size).reshape(-1, *clock.shape)

    @cached_property
    def _numbers(self) -> Floats:
        """Zero, and the numbers that the code and its functions mention."""
        tree = ast.parse(self.code)
        written = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
        named = [self.expression.constants.get(name) for name in names_in(tree)]
        found = np.unique([0.0, *(x for one in written + named for x in _numbers_in(one))])
        return found[np.abs(found) < _VAST]

    def _hints(self, covariates: Floats) -> Floats:
        """Return (rows, any) readings of the clock at which something may well happen."""
        return np.hstack([np.tile(self._numbers, (covariates.shape[1], 1)), covariates.T])

    def cuts(
        self, covariates: Floats, first: Floats, last: Floats, anchor: float, size: float
    ) -> tuple[Ints, Floats]:
        """Return the interval and the reading of each cut, as the clock goes from first to last.

        Tiles are of this `size`, and counted from `anchor`. Cuts just outside an interval count.
        """
        owner, low, length = _cover(first, last, anchor, size)
        if not owner.size:
            return owner, low
        chosen, tile = distinct_rows([low, length, *covariates[:, owner]])
        ends = np.sort([first[owner], last[owner]], axis=0)
        limits = np.tile([[np.inf], [-np.inf]], len(chosen))
        np.minimum.at(limits[0], tile, ends[0])
        np.maximum.at(limits[1], tile, ends[1])
        tiles = _Tiles(low[chosen], length[chosen], covariates[:, owner[chosen]], limits)
        found = self._scan_all(tiles)
        within = np.clip((ends - low) / length, 0, 1) + np.array([[-BESIDE], [BESIDE]])
        begin, stop = np.searchsorted(found.key, Places(tile, within).key)
        pair, rank = expand(stop - begin)
        return owner[pair], self._readings(tiles, found)[begin[pair] + rank]

    def _readings(self, tiles: _Tiles, found: Places) -> Floats:
        """Return the clock at these places. One that is all but a hint is that hint exactly."""
        own = tiles.only(found.curve)
        readings = own.low + own.length * found.at
        for hint in self._hints(own.covariates).T:
            readings = np.where(np.abs(readings - hint) < own.length * BESIDE / 10, hint, readings)
        return readings

    def _scan_all(self, tiles: _Tiles) -> Places:
        count = len(tiles.low)
        if count <= (_PILOTS if self.types else _MOST_KEPT):
            return self._scan_each(tiles)
        samples = self._samples_needed(tiles)
        found = []
        for some in np.array_split(np.arange(count), -(-count * samples // _SAMPLES_AT_ONCE)):
            own = self._scan(tiles.only(some), samples, self._cuts_of)
            found.append(Places(some[own.curve], own.at))
        return Places.joined(found)

    def _scan_each(self, tiles: _Tiles) -> Places:
        """Scan a few tiles in full. What is found in one depends on nothing else, and is kept."""
        if len(self._kept) > _MOST_KEPT:
            self._kept = {}
        kept = self._kept  # another thread may start afresh
        found = []
        for at in range(len(tiles.low)):
            tile = tiles.only(np.array([at]))
            whole = np.vstack(tile[:3]).tobytes()
            partly = np.vstack(tile).tobytes()
            if whole not in kept and partly not in kept:
                try:
                    kept[whole] = self._cuts_of(self._scanner(tile, _SAMPLES)).at
                except SpecificationError:
                    kept[partly] = self._cuts_of(self._scanner(tile, _SAMPLES, confined=True)).at
            own = kept[whole] if whole in kept else kept[partly]
            found.append(Places(np.full(len(own), at), own))
        return Places.joined(found)

    def _samples_needed(self, tiles: _Tiles) -> int:
        """Return twice as many samples as find all that is in some of the tiles."""
        count = len(tiles.low)
        extremes = [*tiles.covariates.argmin(axis=1), *tiles.covariates.argmax(axis=1)]
        pilots = tiles.only(np.unique([*np.linspace(0, count - 1, _PILOTS).astype(int), *extremes]))
        fewest = partial(Scan.fewest_samples, samples=_FEWEST_SAMPLES // 2)
        samples = self._scan(pilots, _SAMPLES, fewest)
        affordable = max(2 ** int(np.log2(_MOST_SAMPLES / count)), _FEWEST_SAMPLES)
        if samples > affordable:
            self._warn(
                "has features too narrow to find for so many values of its covariates",
                "Write it as a function of one difference, as in window(t - onset).",
            )
        return int(min(2 * samples, affordable))

    def _scan(self, tiles: _Tiles, samples: int, read: Callable[[Scan], _Found]) -> _Found:
        try:
            return read(self._scanner(tiles, samples))
        except SpecificationError:
            return read(self._scanner(tiles, samples, confined=True))

    def _scanner(self, tiles: _Tiles, samples: int, confined: bool = False) -> Scan:
        """Prepare a scan. Confine it if the code refuses some readings, as a table may."""
        inset = np.minimum(tiles.length * BESIDE / 10, np.ptp(tiles.limits, axis=0) / 2)
        limits = tiles.limits + np.array([inset, -inset])

        def function(tile: Ints, at: Floats) -> Floats:
            clock = tiles.low[tile, None] + tiles.length[tile, None] * at
            if confined:
                clock = np.clip(clock, *limits[:, tile, None])
            return self._values(tiles.covariates[:, tile], clock)

        hints = (self._hints(tiles.covariates) - tiles.low[:, None]) / tiles.length[:, None]
        grain = np.finfo(float).eps * (1 + np.max(np.abs(tiles.low) / tiles.length))
        return Scan(function, hints, samples, float(grain))

    def _cuts_of(self, scan: Scan) -> Places:
        try:
            return _onto_jumps(scan, scan.cuts())
        except TooRoughError:
            self._warn("jumps or turns too often in time to be followed", "Make it smoother.")
            return Places(np.empty(0, dtype=int), np.empty(0))

    def _warn(self, problem: str, remedy: str) -> None:
        risk = "so its hazard may be integrated wrongly"
        warn(f"The term {self.expression.name} {problem}, {risk}. {remedy}")

    def singular_points(self, covariates: Floats, first: Floats, size: float) -> Floats:
        """Return the last hint, up to each first reading, that acts as 0 does in a log or root."""
        chosen, profile = distinct_rows([np.zeros(len(first)), *covariates])
        own = covariates[:, chosen]
        found = np.full(len(first), -np.inf)
        for hint in self._hints(own).T:
            with suppress(SpecificationError), np.errstate(invalid="ignore"):
                values = self._values(own, hint[:, None] + size * _APPROACH)
                far, near = np.moveaxis(np.abs(np.diff(values)), 2, 0)
                steep = (near > _STEEP * far).any(axis=0) & (near <= _POLE * far).all(axis=0)
                passed = steep[profile] & (hint[profile] <= first + size * _APPROACH[-1])
                found = np.where(passed, np.maximum(found, hint[profile]), found)
        return found

    def is_defined(self, covariates: Floats, clock: Floats) -> Any:
        """Mark the readings at which the code has a value."""
        try:
            return np.isfinite(self._values(covariates, clock[:, None])).all(axis=(0, 2))
        except SpecificationError:
            return np.zeros(len(clock), dtype=bool)


def _onto_jumps(scan: Scan, cuts: Places) -> Places:
    """Bisect for the jump beside each cut. Far from zero, rounding stops a scan short of it."""
    reach = 2 * min(_BLURRED * scan.grain, 1 / scan.samples)
    if reach < BESIDE or not cuts.at.size:
        return cuts
    middle = cuts.at
    changes = []
    while reach > scan.grain / 8:
        values = scan.function(cuts.curve, middle[:, None] + np.array([-reach, 0, reach]))
        with np.errstate(all="ignore"):
            before, after = np.abs(np.diff(values)).sum(axis=0).T
        changes.append(np.maximum(before, after))
        reach /= 2
        middle = middle + np.where(before > after, -reach, reach)
    # Only at a jump is the change as large across the last bracket as across the first.
    jumps = (changes[-1] > changes[0] / 2) & (changes[-1] < 2 * changes[0])
    return Places.joined([cuts._replace(at=np.where(jumps, middle, cuts.at))])


def _cover(first: Floats, last: Floats, anchor: float, size: float) -> tuple[Ints, Floats, Floats]:
    """Return the interval, the start and the length of each tile that intervals pass through."""
    rows = np.flatnonzero(np.isfinite(first) & np.isfinite(last) & (first != last))
    found = [(rows[:0], np.empty(0), np.empty(0))]
    while rows.size:
        way = np.sign(last - first)[rows]
        # An interval that ends on the edge of a tile does not enter it.
        begin = np.floor((first[rows] - anchor) / size + way * BESIDE)
        end = np.floor((last[rows] - anchor) / size - way * BESIDE)
        counts = np.abs(end - begin) + 1
        own, rank = expand(np.minimum(counts, _MOST_TILES).astype(int))
        low = anchor + size * (begin[own] + way[own] * rank)
        found.append((rows[own], low, np.full(len(low), size)))
        rows = rows[counts > _MOST_TILES]
        size *= _MOST_TILES
    owner, low, length = map(np.concatenate, zip(*found, strict=True))
    return owner, low, length


def _as_columns(value: Any, rows: int) -> Floats:
    """Return (columns, rows) numbers, with a code for each label."""
    labels = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    if not labels and not hasattr(value, "levels"):
        with suppress(TypeError, ValueError):
            numbers = np.asarray(value, dtype=float)
            return np.atleast_2d(numbers.T if len(numbers) == rows else numbers)
    return factorize(value)[0][None].astype(float)


def _numbers_in(value: Any, depth: int = 5) -> Iterator[float]:
    """Yield the numbers that a value holds, or that a function of the user's mentions."""
    parts: Any = ()
    if isinstance(value, int | float | np.integer | np.floating):
        with suppress(OverflowError):
            yield float(value)
    elif isinstance(value, np.ndarray) and value.size <= _MOST_HINTS:
        parts = value.ravel()
    elif isinstance(value, list | tuple | dict) and len(value) <= _MOST_HINTS:
        parts = value.values() if isinstance(value, dict) else value
    elif isinstance(value, types.CodeType):
        parts = value.co_consts
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, np.vectorize):
        parts = [value.pyfunc]
    elif isinstance(value, types.FunctionType):
        names = getattr(definition_of(value), "names", None)
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, names]
    if depth:
        for part in parts:
            yield from _numbers_in(part, depth - 1)
