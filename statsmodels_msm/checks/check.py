"""The result of a check of fit."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import Any

import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.plots.arguments import Axes, Figure, described
from statsmodels_msm.plots.canvas import Canvas


class Check:
    """A check of fit, as the ``check_*`` methods of the results return it.

    Attributes
    ----------
    statistic, pvalue : float or None
        The overall test, where the check has one.
    notes : list of str
        What was assumed or left out.
    """

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        draw: Callable[[pd.DataFrame, Canvas], Figure],
        notes: list[str],
        statistic: float | None = None,
        pvalue: float | None = None,
    ) -> None:
        self._title = title
        self._table = table
        self._draw = draw
        self.notes = notes
        self.statistic = statistic
        self.pvalue = pvalue

    def summary_frame(self) -> pd.DataFrame:
        """Return the check as a tidy table."""
        return self._table.copy()

    @described
    def plot(self, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Draw the check."""
        return self._draw(self._table, Canvas(ax, fig))

    def __repr__(self) -> str:
        title = self._title
        if self.pvalue is not None:
            title += f": statistic {self.statistic:.4g}, p = {self.pvalue:.3g}"
        table = self._table.to_string(max_rows=20, max_cols=10, float_format="{:.4g}".format)
        return "\n".join([title, table, *(textwrap.fill(note, 88) for note in self.notes)])


def known_starts(panel: Panel) -> Ints:
    """Return the rows that start an interval with a recorded state."""
    return panel.starts[panel.state[panel.starts] >= 0]


def require_records(panels: Panels, name: str) -> None:
    """Refuse a check of recorded states where there are none."""
    if not panels.total(lambda panel: len(known_starts(panel))):
        raise DataError(
            f"{name}() compares recorded states with those expected, and these rows record none. "
            "Compare the outcomes with those of simulate(), or use check_survival()."
        )


def monte_carlo_pvalue(observed: float, simulated: Any) -> float:
    """Return the share of statistics at least as large, counting the observed one."""
    return float((1 + sum(value >= observed for value in simulated)) / (1 + len(simulated)))
