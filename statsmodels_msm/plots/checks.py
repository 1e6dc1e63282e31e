"""Figures of the checks of fit. Each ends in the arguments (table, canvas)."""

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.plots.arguments import Axes, Figure
from statsmodels_msm.plots.canvas import GREY, PALETTE, Canvas, band, colour, in_unit, text

_MARKERS = "osD^vP*X"
_NAMED_SUBJECTS = 5
_LEADER = {"arrowstyle": "-", "color": "#BBBBBB", "linewidth": 0.6, "relpos": (0, 0.5)}
_CALLOUT: dict[str, Any] = {"textcoords": "axes fraction", "arrowprops": _LEADER, "size": "small"}


def _compare(ax: Axes, x: Floats, steps: Floats, label: str, model: pd.DataFrame) -> None:
    """Draw steps, their two limits and the model. Arrays, as NumPy 1.24 cannot mask a Series."""
    middle, lower, upper = steps.T
    ax.step(x, middle, where="post", color=PALETTE[0], label=label)
    ax.fill_between(x, lower, upper, step="post", color=PALETTE[0], alpha=0.25, linewidth=0)
    ax.plot(model["time"], model["model"], "--", color=PALETTE[1], linewidth=2, label="Model")


def draw_survival(
    curves: list[pd.DataFrame], time: str, heading: str, table: pd.DataFrame, canvas: Canvas
) -> Figure:
    """Draw Kaplan-Meier curves over the model's, and the subjects' own."""
    steps, individuals = curves
    for panel, state, curve in canvas.facets(steps, "state", f"{heading} "):
        own = table[table["state"] == state]
        each = individuals[individuals["state"] == state]
        each = each.pivot(index="time", columns="subject", values="survival")
        times = each.index.to_numpy()
        faint = panel.plot(times, each.to_numpy(), color="#BBBBBB", linewidth=0.4, zorder=0)
        faint[0].set_label("Model, by subject")
        x = np.append(curve["time"], max(own["time"].max(), curve["time"].max()))
        alive = curve[["kaplan_meier", "lower", "upper"]].to_numpy()
        _compare(panel, x, np.vstack([alive, alive[-1]]), "Kaplan-Meier", own)
        panel.set_ylim(0, 1.02)
    return canvas.finish(in_unit("Time since baseline", time), "Survival")


def draw_occupancy_check(
    steps: pd.DataFrame, curves: pd.DataFrame, time: str, table: pd.DataFrame, canvas: Canvas
) -> Figure:
    """Draw each state's Aalen-Johansen steps and band, and the model's curve."""
    for panel, state, own in canvas.facets(steps, "state", "State "):
        shares = own[["aalen_johansen", "lower", "upper"]].to_numpy()
        model = curves[curves["state"] == state]
        _compare(panel, own["time"].to_numpy(), shares, "Aalen-Johansen", model)
        panel.set_ylim(bottom=0)
    return canvas.finish(time, "Probability")


def draw_prevalence(time: str, by: Any, seen: str, table: pd.DataFrame, canvas: Canvas) -> Figure:
    """Draw observed shares as points, over the expected curve and its band."""
    for panel, _, rows in canvas.facets(table, "state", "State "):
        for at, (group, own) in enumerate(rows.groupby("group", sort=False)):
            of = "" if by is None else f", {by} = {group}"
            expected = own["expected"], own["lower"], own["upper"]
            band(panel, own["time"], expected, at, label=f"Expected{of}")
            shade = PALETTE[6] if by is None else colour(at)
            style: dict[str, Any] = {"color": shade, "ms": 3, "label": text(f"Observed{of}")}
            panel.plot(own["time"], own["observed"], _MARKERS[at % 8], **style)
        panel.set_ylim(bottom=0)
    return canvas.finish(time, f"Share last {seen} in the state")


def draw_moves(by: Any, counted: str, table: pd.DataFrame, canvas: Canvas) -> Figure:
    """Draw each move's residual in each group."""
    moves = table["from"].astype(str) + "->" + table["to"].astype(str)
    order = moves[table.groupby("from", sort=False).ngroup().sort_values(kind="stable").index]
    names = pd.Index(order.unique())
    (panel,) = canvas.panels(1, (7.5, 1.2 + 0.26 * len(names)))
    groups = table.groupby("group", sort=False)
    panel.axvspan(-2, 2, color="#F2F2F2", zorder=0)
    panel.axvline(0, color=GREY, linewidth=0.8)
    for at, (group, own) in enumerate(groups):
        dodge = 0.5 * ((at + 0.5) / groups.ngroups - 0.5)
        rows = names.get_indexer(pd.Index(moves[own.index])) + dodge
        style: dict[str, Any] = {"color": colour(at), "markersize": 4.5, "label": text(group)}
        panel.plot(own["residual"], rows, _MARKERS[at % 8], **style)
    panel.set_yticks(range(len(names)), [text(name) for name in names])
    panel.set_ylim(len(names) - 0.4, -0.6)
    panel.grid(axis="y", color="#DDDDDD", linewidth=0.5)
    axis = f"Observed less expected {counted} (Pearson residual)"
    return canvas.finish(axis, "", legend=str(by))


def draw_influence(table: pd.DataFrame, canvas: Canvas) -> Figure:
    """Draw every subject's influence in order of size, and name the largest."""
    (panel,) = canvas.panels(1)
    ranked = table["influence"].sort_values(ascending=False)
    panel.plot(np.arange(1, len(ranked) + 1), ranked, "o", color=PALETTE[0], markersize=3.5)
    for rank, (subject, value) in enumerate(ranked.iloc[:_NAMED_SUBJECTS].items()):
        label = text(f"{ranked.index.name} {subject}")
        panel.annotate(label, (rank + 1, value), (0.55, 0.95 - 0.07 * rank), **_CALLOUT)
    panel.set_xscale("log")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set_ylim(bottom=0)
    return canvas.finish("Subjects, most influential first", "Influence")


def draw_markov(table: pd.DataFrame, canvas: Canvas) -> Figure:
    """Draw the hazard ratios of the previous state."""
    labels = table["transition"] + ", having come from " + table["previous"].astype(str)
    values = table[["hazard_ratio", "lower", "upper"]].T
    axis = "Hazard ratio (1 if the process is Markov)"
    return canvas.forest(list(labels), values, axis, ratios=True)
