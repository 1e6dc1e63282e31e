"""The one type that carries every derived quantity, with its uncertainty."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_choice
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.plots.arguments import Axes, Figure, described
from statsmodels_msm.plots.canvas import Canvas
from statsmodels_msm.plots.estimates import draw_estimate
from statsmodels_msm.prediction.arithmetic import combined, constant
from statsmodels_msm.prediction.values import LabelledValues

Labels: TypeAlias = Hashable | Iterable[Hashable]  # one, several, or None

INTENSITY = "Transition intensity"


class Estimate:
    """A predicted quantity, by profile, time, starting state and end state.

    The prediction methods of the results return it. Estimates from one fit, with the
    same `draws`, `rng` and `method`, can be added, subtracted, multiplied and
    divided, draw by draw; so can an estimate and a number. Axes are matched by label. A ratio
    whose denominator's interval holds zero has no interval of its own.
    """

    __array_ufunc__ = None  # so that NumPy's numbers defer to the operators here

    def __init__(self, labelled: LabelledValues) -> None:
        self._values = labelled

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
        return self._values.table(self._places)

    @property
    def draws(self) -> pd.DataFrame:
        """The values at each draw of the parameters, as for a probabilistic sensitivity analysis.

        There is a row for each row of `draw_params`, and a column for each row of `summary_frame`.
        No draw is repaired or replaced: a warning says where the intervals do not come from them.
        """
        return self._values.draws(self._places)

    @property
    def _places(self) -> tuple[Ints, ...]:
        return np.nonzero(~np.isnan(self._values.value) | self._values.keeps_missing)

    def matrix(
        self, which: str = "estimate", *, time: Labels = None, profile: Labels = None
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
        labelled = self.select(time=time, profile=profile)._values
        if labelled.method == "none" and which in ("mean", "se", "lower", "upper"):
            raise SpecificationError(f"With draws=0 there is no {which!r}. Leave out `draws`.")
        tables = {**labelled.statistics, **labelled.extras}
        require_choice(which, tables, "which")
        *outer, (last, columns) = labelled.axes.items()
        levels = {
            name: axis.to_flat_index()
            for name, axis in outer
            if len(axis) > 1 or (name == "from" and not labelled.by_row)
        }
        if labelled.by_row and not levels:
            levels = {"profile": labelled.axes["profile"].to_flat_index()}
        index = None
        if len(levels) > 1:
            index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        elif levels:
            ((name, axis),) = levels.items()
            index = axis.rename(name)
        values = tables[which].reshape(-1, len(columns))
        return pd.DataFrame(values, index=index, columns=columns.rename(last), copy=True)

    def select(
        self,
        *,
        from_: Labels = None,
        to: Labels = None,
        time: Labels = None,
        profile: Labels = None,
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
        labelled = self._values
        for name, wanted in {"from": from_, "to": to, "time": time, "profile": profile}.items():
            if wanted is not None:
                labelled = labelled.select(name, wanted)
        return Estimate(labelled)

    @described
    def plot(self, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Draw curves over time with their bands, or points with their intervals.

        Parameters
        ----------
        ax : Axes, optional
            Draw everything on these axes.
        """
        labelled = self._values
        table = labelled.tidy()
        if labelled.title == INTENSITY:  # its diagonal only repeats the rest
            table = table[(table["estimate"] >= 0) | (table["estimate"] < 0).all()]
        canvas = Canvas(ax, fig)
        return draw_estimate(table, labelled.heading, labelled.time_name, labelled.wording, canvas)

    def __repr__(self) -> str:
        labelled = self._values
        heading = labelled.heading
        if labelled.method != "none":
            heading += f", {100 * (1 - labelled.alpha):g}% intervals ({labelled.method})"
        frame = self.summary_frame()
        if "alive_at_end" in frame and (frame["alive_at_end"] == 1).all():  # as nobody can die
            frame = frame.drop(columns="alive_at_end")
        table = frame.to_string(index=False, max_rows=60, float_format="{:.4g}".format)
        return "\n".join([heading, table, *labelled.notes])

    def _combine(self, other: Any, symbol: str, flip: bool = False) -> Estimate:
        mine = self._values
        if isinstance(other, Estimate):
            theirs = other._values
        elif isinstance(other, int | float | np.number):
            theirs = constant(mine, float(other))
        else:
            raise TypeError(
                f"An Estimate combines with an Estimate or a number, not {type(other).__name__}."
            )
        return Estimate(combined(theirs, mine, symbol) if flip else combined(mine, theirs, symbol))

    def __add__(self, other: Estimate | float) -> Estimate:
        return self._combine(other, "+")

    def __sub__(self, other: Estimate | float) -> Estimate:
        return self._combine(other, "-")

    def __mul__(self, other: Estimate | float) -> Estimate:
        return self._combine(other, "*")

    def __truediv__(self, other: Estimate | float) -> Estimate:
        return self._combine(other, "/")

    def __rsub__(self, other: float) -> Estimate:
        return self._combine(other, "-", flip=True)

    def __rtruediv__(self, other: float) -> Estimate:
        return self._combine(other, "/", flip=True)

    def __neg__(self) -> Estimate:
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__
