"""Figures of the hazards: over time, a smooth's effect, and its lambda."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmodels_msm.plots.canvas import (
    GREY,
    PALETTE,
    band,
    colour,
    dash,
    finish,
    log_axis,
    panels,
    statistics,
    text,
    title,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EFFECT = "Effect on the log hazard"


def draw_hazards(
    table: pd.DataFrame, time: str, log: bool, ax: Axes | None, fig: Figure | None
) -> Figure:
    """Draw a panel for each `transition`, with a curve over `time` for each `series`."""
    transitions = table.groupby("transition", sort=False)
    fig, axes = panels(transitions.ngroups, ax, fig)
    for panel, (name, rows) in zip(axes, transitions, strict=True):
        for series, own in rows.groupby("series"):
            middle, *limits = statistics(own)
            style = {"linestyle": dash(series), "label": text(own["label"].iloc[0])}
            band(panel, own["time"], middle, limits, colour(series), **style)
        _frame(panel, np.array(statistics(rows)), log)
        title(panel, name)
    return finish(fig, axes, time, "Hazard")


def _frame(panel: Axes, values: Any, log: bool) -> None:
    """Set limits that a band's widest end cannot stretch out of all proportion."""
    middle = np.maximum(values[0], 1e-12)
    low = max(np.nanmin(values), middle.min() / 30) / 1.2
    high = min(np.nanmax(np.append(values, 1e-12)), middle.max() * (30 if log else 3)) * 1.2
    panel.set(yscale="log" if log else "linear", ylim=(low if log else 0, high))
    if log:
        log_axis(panel.yaxis, low, high)


def draw_smooths(table: pd.DataFrame, ax: Axes | None, fig: Figure | None) -> Figure:
    """Draw a panel for each `transition` and `term`: its effect over `x`, named `argument`.

    Its `kind` is a "curve"; "levels"; or a "surface", which also lies over `z`, named `second`.
    """
    smooths = table.groupby(["transition", "term"], sort=False)
    fig, axes = panels(smooths.ngroups, ax, fig)
    surfaces = (table["kind"] == "surface").any()
    finish(fig, axes, "", "" if surfaces else _EFFECT)
    for panel, (names, own) in zip(axes, smooths, strict=True):
        title(panel, *names)
        panel.set_xlabel(text(own["argument"].iloc[0]))
        if own["kind"].iloc[0] == "surface":
            _surface(panel, own)
            continue
        if surfaces:
            panel.set_ylabel(_EFFECT)
        panel.axhline(0, color=GREY, linewidth=0.8)
        if own["kind"].iloc[0] == "levels":
            _levels(panel, own.sort_values("estimate"))
        else:
            middle, *limits = statistics(own.dropna(axis=1, how="all"))
            band(panel, own["x"], middle, limits, PALETTE[0])
    return fig


def _surface(panel: Axes, rows: pd.DataFrame) -> None:
    grid = rows.astype({"x": float}).pivot(index="z", columns="x", values="estimate")
    x, z, effect = grid.columns.to_numpy(), grid.index.to_numpy(), grid.to_numpy()
    most = max(np.nanmax(np.abs(effect)), 1e-3)
    filled = panel.contourf(x, z, effect, 12, cmap="RdBu_r", vmin=-most, vmax=most)
    panel.contour(x, z, effect, filled.levels, colors="#555555", linewidths=0.3, linestyles="solid")
    panel.set_ylabel(text(rows["second"].iloc[0]))
    panel.figure.colorbar(filled, ax=panel, label=_EFFECT)


def _levels(panel: Axes, rows: pd.DataFrame) -> None:
    (middle, lower, upper), places, few = statistics(rows), np.arange(len(rows)), len(rows) <= 20
    panel.vlines(places, lower, upper, color=PALETTE[0], alpha=1 if few else 0.3, linewidth=1)
    panel.plot(places, middle, "o", color=PALETTE[0], markersize=4 if few else 1.5)
    labels = [text(level) for level in rows["x"]] if few else []
    panel.set_xticks(places[: len(labels)], labels, rotation=90, fontsize="small")
    if not few:
        panel.set_xlabel(f"{panel.get_xlabel()}: {len(rows):,} levels, in order")


def draw_smoothing_path(
    table: pd.DataFrame, criterion: str, ax: Axes | None, fig: Figure | None
) -> Figure:
    """Draw the `criterion` against `lambda` for each `transition` and `term`, and the `chosen`."""
    smooths = table.groupby(["transition", "term"], sort=False)
    fig, axes = panels(smooths.ngroups, ax, fig)
    for panel, (names, own) in zip(axes, smooths, strict=True):
        own = own[own["converged"] & (own["lambda"] > 0)].groupby("lambda").min()
        x, best, picked = np.log10(own.index.to_numpy(float)), own["criterion"], own["chosen"]
        panel.plot(x, best, "o-", color=PALETTE[0], markersize=4, label="Tried")
        panel.plot(x[picked], best[picked], "D", color=PALETTE[1], label="Chosen")
        panel.ticklabel_format(axis="y", useOffset=False)
        title(panel, *names)
    return finish(fig, axes, "log10 lambda", criterion.upper())
