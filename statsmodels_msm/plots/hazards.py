"""Figures of the hazards: over time, a smooth's effect, and its lambda."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.plots.arguments import Axes, Figure
from statsmodels_msm.plots.canvas import GREY, PALETTE, Canvas, band, log_axis, statistics, text

_DEEPEST = 7.0  # in log hazard: any further below its peak, a hazard is as good as none
_MOST_MARKS = 400  # of a rug: more would merge into a bar


def draw_hazards(
    table: pd.DataFrame, events: dict[str, Floats], x: str, y: str, log: bool, canvas: Canvas
) -> Figure:
    """Draw a panel for each `transition`, with a curve over `time` for each `series`.

    `events` holds the times of any moves of each, for a rug. Any `axis` names each one's `time`.
    """
    axes = table["axis"].unique() if "axis" in table else [x]
    for panel, name, rows in canvas.facets(table, "transition"):
        if len(axes) > 1:
            panel.set_xlabel(text(rows["axis"].iloc[0]))
        for series, own in rows.groupby("series"):
            band(panel, own["time"], statistics(own), series, series, own["label"].iloc[0])
        seen = events.get(str(name), np.empty(0))
        rows = rows.dropna(subset="estimate")
        values = np.array(statistics(rows))
        if log:
            low, high = np.exp(_frame(np.log(values.clip(1e-300)), rows["time"], seen))
            panel.set(yscale="log", ylim=(low, high))
            log_axis(panel.yaxis, low, high)
        else:
            panel.set_ylim(0, _frame(values, rows["time"], seen, values[0].max())[1] or 1)
        _zoom(panel, rows["time"], values[0], seen, 0 if log else panel.get_ylim()[1] / 1000)
        _rug(panel, seen)
    return canvas.finish("" if len(axes) > 1 else axes[0], y)


def _frame(values: Floats, x: Any, events: Floats, sizeable: float = 1.0) -> tuple[float, float]:
    """Return limits that hold the estimates where the events are, and as much band as is sane.

    A change of `sizeable` is a clear one. Beyond the events a curve may leave the frame.
    """
    middle = values[0]
    x = np.asarray(x, dtype=float)
    inside = (x >= events.min()) & (x <= events.max()) if events.size else x == x
    core = middle[inside] if inside.sum() > 1 else middle
    low, high = max(core.min(), core.max() - _DEEPEST * sizeable), core.max()
    room = max((high - low) / 2, 1.2 * sizeable)
    low, high = max(np.nanmin(values), low - room), min(np.nanmax(values), high + room)
    margin = max(high - low, 0.4 * sizeable) * 0.06 + max(0.2 * sizeable - (high - low) / 2, 0)
    return float(low - 1.6 * margin), float(high + margin)


def _zoom(panel: Axes, x: Any, middle: Floats, events: Floats, floor: float = 0) -> None:
    """Leave out a long stretch with no events, in which every curve is below the frame."""
    x = np.asarray(x, dtype=float)
    shown = np.append(x[middle > panel.get_ylim()[0] + floor], events)
    if events.size and 0 < np.ptp(shown) < np.ptp(x) / 2:
        margin = np.ptp(shown) / 20
        panel.set_xlim(max(shown.min(), x.min()) - margin, min(shown.max(), x.max()) + margin)


def _rug(ax: Axes, places: Any) -> None:
    """Mark events along the foot of a panel. Of very many, an even part stands for all."""
    places = np.sort(np.asarray(places, dtype=float))
    limits = ax.get_xlim()
    places = places[:: len(places) // _MOST_MARKS + 1]
    alpha = 0.5 if len(places) < 80 else 0.3
    foot = ax.get_xaxis_transform()
    ax.vlines(places, 0, 0.04, transform=foot, color=PALETTE[6], linewidth=0.5, alpha=alpha)
    ax.set_xlim(limits)


def draw_smooths(
    table: pd.DataFrame, events: Sequence[tuple[Floats, ...]], canvas: Canvas
) -> Figure:
    """Draw a panel for each `transition` and `term`: its effect over `x`, named `argument`.

    Its `kind` is a "curve"; "levels"; or a "surface", which also lies over `z`, named `second`.
    The effect is on a `scale`. `events` holds each one's arguments at any moves, for a rug.
    """
    smooths = canvas.facets(table, ["transition", "term"])
    apart = (table["kind"] == "surface").any() or table["scale"].nunique() > 1
    canvas.finish("", "" if apart else _effect(table))
    for (panel, _, own), seen in zip(smooths, events, strict=True):
        panel.set_xlabel(text(own["argument"].iloc[0]))
        if own["kind"].iloc[0] == "surface":
            _surface(panel, own)
            continue
        if apart:
            panel.set_ylabel(_effect(own))
        panel.axhline(0, color=GREY, linewidth=0.8)
        if own["kind"].iloc[0] == "levels":
            _levels(panel, own.sort_values("estimate"))
            continue
        values = np.array(statistics(own.dropna(axis=1, how="all")))
        band(panel, own["x"], values)
        moves = seen[0] if seen else np.empty(0)
        if own["scale"].iloc[0] != "linear predictor":
            panel.set_ylim(_frame(values, own["x"], moves))
            _zoom(panel, own["x"], values[0], moves)
        _rug(panel, moves)
    return canvas.fig


def _effect(rows: pd.DataFrame) -> str:
    return f"Effect on the {rows['scale'].iloc[0]}"


def _surface(panel: Axes, rows: pd.DataFrame) -> None:
    grid = rows.astype({"x": float}).pivot(index="z", columns="x", values="estimate")
    x = grid.columns.to_numpy()
    z = grid.index.to_numpy()
    effect = grid.to_numpy()
    most = max(np.nanmax(np.abs(effect)), 1e-3)
    filled = panel.contourf(x, z, effect, 12, cmap="RdBu_r", vmin=-most, vmax=most)
    panel.contour(x, z, effect, filled.levels, colors="#555555", linewidths=0.3, linestyles="solid")
    panel.set_ylabel(text(rows["second"].iloc[0]))
    panel.figure.colorbar(filled, ax=panel, label=_effect(rows))


def _levels(panel: Axes, rows: pd.DataFrame) -> None:
    middle, lower, upper = statistics(rows)
    places = np.arange(len(rows))
    few = len(rows) <= 20
    panel.vlines(places, lower, upper, color=PALETTE[0], alpha=1 if few else 0.3, linewidth=1)
    panel.plot(places, middle, "o", color=PALETTE[0], markersize=4 if few else 1.5)
    labels = [text(level) for level in rows["x"]] if few else []
    panel.set_xticks(places[: len(labels)], labels, rotation=90, fontsize="small")
    if not few:
        panel.set_xlabel(f"{panel.get_xlabel()}: {len(rows):,} levels, in order")


def draw_smoothing_path(table: pd.DataFrame, criterion: str, canvas: Canvas) -> Figure:
    """Draw the `criterion` against `lambda` for each `transition` and `term`, and the `chosen`."""
    for panel, _, own in canvas.facets(table, ["transition", "term"]):
        own = own[own["converged"] & (own["lambda"] > 0)].groupby("lambda").min()
        x = np.log10(own.index.to_numpy(float))
        best = own["criterion"]
        picked = own["chosen"]
        panel.plot(x, best, "o-", color=PALETTE[0], markersize=4, label="Tried")
        panel.plot(x[picked], best[picked], "D", color=PALETTE[1], label="Chosen")
        panel.ticklabel_format(axis="y", useOffset=False)
    return canvas.finish("log10 lambda", criterion.upper())
