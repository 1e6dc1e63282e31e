"""The one type that carries every derived quantity, with its uncertainty."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_msm._messages import require_choice, unknown, warn
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.plots.estimates import draw_estimate
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.labels import positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INTENSITY = "Transition intensity"
_SYMBOLS = {operator.add: "+", operator.sub: "-", operator.mul: "*", operator.truediv: "/"}


@dataclass(frozen=True)
class LabelledValues:
    """Values on labelled axes. `samples` has one more axis, last."""

    title: str
    time_name: str
    axes: dict[str, pd.Index]
    value: Floats
    samples: Floats
    withheld: Bools
    method: str
    key: str
    alpha: float
    range: Range  # of each value
    notes: tuple[str, ...] = ()
    extras: dict[str, Floats] = field(default_factory=dict)
    described: dict[Any, str] = field(default_factory=dict)  # profiles, for legends
    by_row: bool = False  # whether `from` says nothing, as each row or age has its own start
    wording: str = "to"  # how figures join `from` and `to`: 'to', 'in', 'as', or nothing
    phases: LabelledValues | None = None  # the same shares by phase, for use as `initial`
    keeps_missing: bool = False  # whether a value that does not exist has a row

    @cached_property
    def statistics(self) -> dict[str, Floats]:
        """The estimate and, if there are samples, their summaries."""
        if self.method == "none":
            return {"estimate": self.value}
        with np.errstate(all="ignore"):
            if self.method == "delta":
                mean, error = self.value, np.sqrt(np.sum(self.samples**2, axis=-1))
                reach = special.ndtri(1 - self.alpha / 2) * error[..., None] * (-1, 1)
                lower, upper = np.moveaxis(self.range.stepped(mean, reach), -1, 0)
            else:
                mean, error = self.samples.mean(axis=-1), self.samples.std(axis=-1, ddof=1)
                levels = [self.alpha / 2, 1 - self.alpha / 2]
                lower, upper = np.quantile(self.samples, levels, axis=-1)
        spread = {"mean": mean, "se": error, "lower": lower, "upper": upper}
        shown = {name: np.where(self.withheld, np.nan, part) for name, part in spread.items()}
        return {"estimate": self.value, **shown}

    def table(self, places: tuple[Ints, ...]) -> pd.DataFrame:
        """Return a row of labels and statistics for each of these places."""
        labels = {
            name: axis.to_flat_index().take(place)
            for (name, axis), place in zip(self.axes.items(), places, strict=True)
        }
        numbers = {name: part[places] for name, part in {**self.statistics, **self.extras}.items()}
        return pd.DataFrame({**labels, **numbers})

    def tidy(self) -> pd.DataFrame:
        """Return every value, in the form that plots/estimates.py describes."""
        places = np.nonzero(np.ones(self.value.shape))
        table = self.table(places).assign(series=places[0])
        if "time" in self.axes:
            table["time"] = self.axes["time"].fillna(0).take(places[1])
        for name in {"from", "to"} & self.axes.keys():
            table[name] = pd.Categorical(table[name], self.axes[name].unique())
        if self.described:
            table["profile"] = table["profile"].map(self.described)
        return table

    def vetted(self) -> LabelledValues:
        """Withhold intervals whose draws overflow, and say so."""
        with np.errstate(invalid="ignore"):
            wild = ~(np.abs(self.samples) < 1e150).all(axis=-1)
        wild &= ~np.isnan(self.value) & ~self.withheld
        if not wild.any():
            return self
        note = (
            f"Intervals are withheld for {wild.sum():,} of the values, whose draws are "
            "infinite or undefined."
        )
        warn(note, PredictionWarning)
        return replace(self, withheld=self.withheld | wild, notes=(*self.notes, note))


class Estimate:
    """A predicted quantity, by profile, time, starting state and end state.

    The prediction methods of the results return it. Estimates from one fit, with the
    same `draws`, `rng` and `method`, can be added, subtracted, multiplied and
    divided, draw by draw; so can an estimate and a number.
    """

    __array_ufunc__ = None  # so that NumPy's numbers defer to the operators here

    def __init__(self, held: LabelledValues) -> None:
        self._values = held

    @property
    def notes(self) -> list[str]:
        """Cautions about the values, such as why an interval is withheld."""
        return list(self._values.notes)

    def summary_frame(self) -> pd.DataFrame:
        """Return a tidy table, with one row for each value.

        Returns
        -------
        DataFrame
            Columns ``profile``, ``time``, ``from``, ``to`` and ``estimate``; then, unless
            ``draws=0``, ``mean``, ``se``, ``lower`` and ``upper``. A value that does not
            exist, such as the time to reach an unreachable state, has no row. ``time`` is the
            end, except that with an array of starts it is the start, and ``end`` is added.
        """
        held = self._values
        return held.table(np.nonzero(~np.isnan(held.value) | held.keeps_missing))

    def matrix(
        self, which: str = "estimate", *, time: Any = None, profile: Any = None
    ) -> pd.DataFrame:
        """Return one statistic, with a row for each starting state.

        Parameters
        ----------
        which : {"estimate", "mean", "se", "lower", "upper"}
            The statistic.
        time, profile : optional
            Pick one time, or one label of the index of `exog`. Where several are left,
            they become outer levels of the index.

        Returns
        -------
        DataFrame
            From-state by to-state. Where each profile or age has its own `initial`, they are the
            index instead.
        """
        held = self.select(time=time, profile=profile)._values
        if held.method == "none" and which in ("mean", "se", "lower", "upper"):
            raise SpecificationError(f"With draws=0 there is no {which!r}. Leave out `draws`.")
        tables = {**held.statistics, **held.extras}
        require_choice(which, tables, "which")
        *outer, (last, columns) = held.axes.items()
        levels = {
            name: axis.to_flat_index()
            for name, axis in outer
            if len(axis) > 1 or (name == "from" and not held.by_row)
        }
        if held.by_row and not levels:
            levels = {"profile": held.axes["profile"].to_flat_index()}
        index = None
        if len(levels) > 1:
            index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        elif levels:
            index = levels[next(iter(levels))].rename(next(iter(levels)))
        values = tables[which].reshape(-1, len(columns))
        return pd.DataFrame(values, index=index, columns=columns.rename(last), copy=True)

    def select(
        self, *, from_: Any = None, to: Any = None, time: Any = None, profile: Any = None
    ) -> Estimate:
        """Return part of the estimate, with its draws.

        Parameters
        ----------
        from_, to, time, profile : label or list of labels, optional
            What to keep along each axis.

        Returns
        -------
        Estimate
            An axis cut to one label combines with any other in arithmetic, so
            ``years.select(to="well") / years.select(to="total")`` is a share.
        """
        held = self._values
        for name, wanted in {"from": from_, "to": to, "time": time, "profile": profile}.items():
            if wanted is not None:
                held = _take(held, name, wanted)
        return Estimate(held)

    def plot(self, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Draw curves over time with their bands, or points with their intervals.

        Parameters
        ----------
        ax : Axes, optional
            Draw everything on these axes.
        fig : Figure, optional
            Add panels to this figure. By default a new one is made.

        Returns
        -------
        Figure
        """
        held = self._values
        table = held.tidy()
        if held.title == INTENSITY:  # its diagonal only repeats the rest
            table = table[(table["estimate"] >= 0) | (table["estimate"] < 0).all()]
        return draw_estimate(table, held.title, held.time_name, held.wording, ax, fig)

    def __repr__(self) -> str:
        held = self._values
        level = (
            ""
            if held.method == "none"
            else f", {100 * (1 - held.alpha):g}% intervals ({held.method})"
        )
        frame = self.summary_frame()
        if "alive_at_end" in frame and (frame["alive_at_end"] == 1).all():  # as nobody can die
            frame = frame.drop(columns="alive_at_end")
        table = frame.to_string(index=False, max_rows=60, float_format="{:.4g}".format)
        return "\n".join([held.title + level, table, *held.notes])

    def _combine(
        self, other: Any, operation: Callable[[Any, Any], Any], flip: bool = False
    ) -> Estimate:
        mine = self._values
        if isinstance(other, Estimate):
            theirs = other._values
        elif isinstance(other, int | float | np.number):
            samples = np.array([0.0 if mine.method == "delta" else other])
            value, only = np.array(other, float), Range(other, other)
            theirs = replace(mine, title=f"{other:g}", value=value, samples=samples, range=only)
        else:
            raise TypeError(
                f"An Estimate combines with an Estimate or a number, not {type(other).__name__}."
            )
        return Estimate(_combined(*((theirs, mine) if flip else (mine, theirs)), operation))

    def __add__(self, other: Estimate | float) -> Estimate:
        return self._combine(other, operator.add)

    def __sub__(self, other: Estimate | float) -> Estimate:
        return self._combine(other, operator.sub)

    def __mul__(self, other: Estimate | float) -> Estimate:
        return self._combine(other, operator.mul)

    def __truediv__(self, other: Estimate | float) -> Estimate:
        return self._combine(other, operator.truediv)

    def __rsub__(self, other: float) -> Estimate:
        return self._combine(other, operator.sub, flip=True)

    def __rtruediv__(self, other: float) -> Estimate:
        return self._combine(other, operator.truediv, flip=True)

    def __neg__(self) -> Estimate:
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__


def _take(held: LabelledValues, name: str, wanted: Any) -> LabelledValues:
    if name not in held.axes:
        raise unknown("axis", name, held.axes, "this estimate")
    axis = held.axes[name]
    labels = [wanted] if isinstance(wanted, tuple) and axis.nlevels > 1 else as_list(wanted)
    found: list[int] = []
    for label in labels:
        if name == "time":
            match = np.isclose(axis, label, rtol=1e-12, atol=0)
        else:
            match = np.array(positions(axis, [label])) == 0
        if not match.any():
            raise unknown("label", label, axis, f"the estimate's {name!r}")
        found += np.flatnonzero(match).tolist()
    along = list(held.axes).index(name)
    return replace(
        held,
        axes={**held.axes, name: axis[found]},
        value=held.value.take(found, along),
        samples=held.samples.take(found, along),
        withheld=held.withheld.take(found, along),
        range=Range(*(end.take(found, along) for end in held.range)),
        extras={key: part.take(found, along) for key, part in held.extras.items()},
        phases=_take(held.phases, name, wanted) if held.phases and name != "to" else None,
    )


def _combined(
    left: LabelledValues, right: LabelledValues, operation: Callable[[Any, Any], Any]
) -> LabelledValues:
    if (left.method, left.key, left.alpha) != (right.method, right.key, right.alpha):
        raise SpecificationError(
            "The draws of these estimates do not correspond. Make both from one fit, with "
            "the same `draws`, `method` and `alpha`, and the same integer `rng`."
        )
    if list(left.axes) != list(right.axes):
        raise SpecificationError("A function of the parameters combines only with another.")
    symbol = _SYMBOLS[operation]
    axes = {name: _joined(name, axis, right.axes[name], symbol) for name, axis in left.axes.items()}
    a, b = left.value[..., None], right.value[..., None]
    with np.errstate(all="ignore"):
        value = operation(left.value, right.value)
        if left.method != "delta" or symbol in "+-":
            samples = operation(left.samples, right.samples)
        elif symbol == "*":
            samples = left.samples * b + a * right.samples
        else:
            samples = (left.samples - a / b * right.samples) / b
    kind = {"-": "Difference", "/": "Ratio", "+": "Sum", "*": "Product"}[symbol]
    title = (
        f"{kind}: {left.title}"
        if left.title == right.title
        else f"({left.title}) {symbol} ({right.title})"
    )
    withheld = np.broadcast_to(left.withheld | right.withheld, value.shape)
    notes = tuple(dict.fromkeys(left.notes + right.notes))
    return replace(
        left,
        title=title,
        axes=axes,
        value=value,
        samples=samples,
        withheld=withheld,
        range=left.range.combined(right.range, symbol).shaped(value.shape),
        notes=notes,
        extras={},
        phases=None,
        described=left.described if _same_profiles(left, right, axes) else {},
    ).vetted()


def _same_profiles(left: LabelledValues, right: LabelledValues, axes: dict[str, pd.Index]) -> bool:
    alike = bool(left.described) and left.described == right.described
    return alike and all(label in left.described for label in axes["profile"])


def _joined(name: str, left: pd.Index, right: pd.Index, symbol: str) -> pd.Index:
    """Label an axis of a combination, as long as its two sides line up."""
    if left.equals(right):
        return left
    if len(left) == len(right) == 1:
        return left if name == "time" else pd.Index([f"{left[0]} {symbol} {right[0]}"])
    if 1 in (len(left), len(right)):
        return max(left, right, key=len)
    raise SpecificationError(
        f"These estimates differ in {name!r}, so their values do not pair up. Use select() "
        "to give them the same labels, or one of them a single label."
    )
