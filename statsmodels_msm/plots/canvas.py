"""Panels, colours and labels that every figure shares."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from statsmodels_msm._messages import one_line
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.plots.arguments import Axes, Figure

# Okabe and Ito's palette for colour-blind readers, with grey for its faint yellow.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333", "#999999")
_DASHES = ("-", "--", ":", "-.")
GREY = "#777777"
_SIZE = (6.4, 4.2)  # inches, of a figure of one panel
_MOST_PANELS = 64  # more could not be read
_MOST_ROWS = 150  # of a forest plot, likewise


def text(label: Any) -> str:
    """Keep a label as text: no mathematics, and never hidden from a legend."""
    plain = "\n".join(map(one_line, str(label).splitlines()))
    plain = plain.replace("$", r"\$").replace("->", " → ")
    return f" {plain}" if plain.startswith("_") else plain


def in_unit(quantity: str, time: Any) -> str:
    """Name an axis of durations, with the time column's name if that may tell their unit."""
    return quantity if str(time).lower() in ("t", "time", "date") else f"{quantity} ({time})"


def colour(at: int) -> str:
    """Return the colour of a series."""
    return PALETTE[at % len(PALETTE)]


def title(ax: Axes, *lines: Any) -> None:
    """Head a panel, folding any long line."""
    folded = (textwrap.fill(text(line), 32) for line in lines)
    ax.set_title("\n".join(folded), fontsize="medium")


def statistics(table: Any) -> list[Any]:
    """Return a table's estimates and, if it has them, its lower and upper limits."""
    return [table[name].to_numpy() for name in ("estimate", "lower", "upper") if name in table]


def band(
    ax: Axes, x: Any, values: Any, hue: int = 0, dash: int | None = None, label: str = ""
) -> None:
    """Draw a curve and its band. `values` holds the estimates, then any two limits."""
    x, middle, *limits = (np.asarray(part, dtype=float) for part in (x, *values))
    style = None if dash is None else _DASHES[dash % len(_DASHES)]
    ax.plot(x, middle, color=colour(hue), linestyle=style, label=text(label))
    if limits:
        ax.fill_between(x, limits[0], limits[1], color=colour(hue), alpha=0.18, linewidth=0)


def denser_at(points: Any, events: Iterable[Any]) -> Any:
    """Add points to an even grid wherever a set of events is crowded into a small part of it."""
    several = (one for one in events if len(one) > 1)
    crowded = [one for one in several if np.ptp(np.quantile(one, [0, 0.8])) < np.ptp(points) / 8]
    more = [np.linspace(points[0], 2 * np.quantile(one, 0.8) - points[0], 120) for one in crowded]
    return np.unique(np.clip(np.concatenate([points, *more]), points[0], points[-1]))


def log_axis(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers, as many as its range has room for."""
    from matplotlib import ticker

    decades = np.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 2, 5) if decades < 2.2 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


class Canvas:
    """The panels of a figure, made on the user's `ax` or `fig` if there is one."""

    def __init__(self, ax: Axes | None, fig: Figure | None) -> None:
        self.axes = [] if ax is None else [ax]
        self.fig: Any = fig

    def panels(self, count: int, size: tuple[float, float] = _SIZE) -> list[Axes]:
        """Make so many panels. `size` is that of a figure of one."""
        if self.axes and (count > 1 or self.fig is not None):
            raise SpecificationError(f"This figure has {count} panels. Pass `fig` alone, not `ax`.")
        if self.axes:
            self.fig = self.axes[0].figure
            return self.axes
        if count > _MOST_PANELS:
            raise SpecificationError(f"This figure would have {count} panels. Choose fewer.")
        columns = count if count < 4 else min(int(np.ceil(np.sqrt(count))), 7)
        rows = -(-count // columns)
        if self.fig is None:
            from matplotlib import pyplot

            size = size if count == 1 else (3.2 * columns + 1, 2.4 * rows + 0.7)
            self.fig = pyplot.figure(figsize=size, layout="constrained")
        self.axes = [self.fig.add_subplot(rows, columns, at + 1) for at in range(count)]
        for one in self.axes:
            one.spines[["top", "right"]].set_visible(False)
        return self.axes

    def facets(
        self, table: Any, by: str | list[str], prefix: str = "", size: tuple[float, float] = _SIZE
    ) -> list[tuple[Axes, Any, Any]]:
        """Return a panel for each group of rows, headed by its key, with that key and the rows."""
        groups = table.groupby(by, sort=False)
        panels = self.panels(groups.ngroups, size)
        facets = [(panel, key, rows) for panel, (key, rows) in zip(panels, groups, strict=True)]
        for panel, key, _ in facets:
            title(panel, *(key if isinstance(by, list) else [f"{prefix}{key}"]))
        return facets

    def finish(self, x: str, y: str, legend: str | None = None, clear: float = 0) -> Figure:
        """Name the axes, and add one legend for all panels, clear of the data."""
        entries = {
            textwrap.fill(label, 36): handle
            for ax in self.axes
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        options: dict[str, Any] = {"frameon": False, "title": text(legend) if legend else None}
        options["ncols"] = 1 + len(entries) // 16
        if len(self.axes) == 1:
            self.axes[0].set(xlabel=text(x) or self.axes[0].get_xlabel(), ylabel=text(y))
            if len(entries) > 1:
                options |= {"loc": "center left", "bbox_to_anchor": (1 + clear, 0.5)}
                self.axes[0].legend(entries.values(), entries, **options)
            return self.fig
        self.fig.supxlabel(text(x), fontsize="medium")
        self.fig.supylabel(text(y), fontsize="medium")
        if len(entries) > 1:
            managed = type(self.fig.get_layout_engine()).__name__ == "ConstrainedLayoutEngine"
            place: Any = "outside right center" if managed else "center right"
            self.fig.legend(entries.values(), entries, loc=place, **options)
        return self.fig

    def forest(
        self,
        labels: Sequence[Any],
        values: Any,
        name: str,
        ratios: bool = False,
        groups: Sequence[Any] = (),
    ) -> Figure:
        """Draw one row for each label. `values` holds the estimates, then any two limits.

        Each run of equal `groups` gets that as its heading.
        """
        count = len(labels)
        if not 0 < count <= _MOST_ROWS:
            raise SpecificationError(f"There are {count} values to draw. Choose 1 to {_MOST_ROWS}.")
        opens = np.zeros(count, dtype=bool)
        opens[: len(groups)] = [at == 0 or one != groups[at - 1] for at, one in enumerate(groups)]
        rows = np.arange(count) + 1.3 * opens.cumsum()
        middle, *limits = np.array(values, dtype=float)
        headings = {rows[at] - 1: groups[at] for at in np.flatnonzero(opens).tolist()}
        width = 5 + 0.075 * max(len(str(label)) for label in (*labels, *groups))
        (ax,) = self.panels(1, (width, 1.36 + 0.24 * rows[-1]))
        if ratios:
            open_ = np.isnan(limits[0])
            middle[open_] = np.nan
            for row in rows[open_]:
                ax.annotate(" not identified", (1, row), color=GREY, va="center", fontsize="small")
            low = min(max(np.nanmin([*limits[0], 1]) / 1.1, 1e-4), np.nanmin([*middle, 1]))
            high = max(min(np.nanmax([*limits[1], 1]) * 1.1, 1e4), np.nanmax([*middle, 1]))
            ax.set(xscale="log", xlim=(low, high))
            log_axis(ax.xaxis, low, high)
            ax.axvline(1, color=GREY, linewidth=0.8)
        ax.plot(middle, rows, "o", color=PALETTE[0], markersize=5)
        if limits:
            ax.hlines(rows, limits[0], limits[1], color=PALETTE[0])
        ax.set_yticks(rows, [text(label) for label in labels])
        if headings:
            names = [text(group) for group in headings.values()]
            ax.set_yticks(list(headings), names, minor=True, fontweight="bold")
            ax.tick_params(axis="y", which="both", length=0)
        ax.set(ylim=(rows[-1] + 0.6, -0.6), xlabel=text(name))
        ax.grid(axis="y", color="#EEEEEE")
        ax.set_axisbelow(True)
        return self.fig
