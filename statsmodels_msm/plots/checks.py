"""Figures of the checks of fit. Each ends in the arguments (table, ax, fig)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.plots.canvas import (
    GREY,
    PALETTE,
    band,
    colour,
    finish,
    forest,
    in_unit,
    panels,
    text,
    title,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "osD^vP*X"
_NAMED_SUBJECTS = 5
_LEADER = {"arrowstyle": "-", "color": "#BBBBBB", "linewidth": 0.6, "relpos": (0, 0.5)}


def _steps(ax: Axes, x: Floats, y: Floats, lower: Floats, upper: Floats, label: str) -> None:
    """Draw a step function and its band, from arrays: NumPy 1.24 cannot mask a Series."""
    ax.step(x, y, where="post", color=PALETTE[0], label=label)
    ax.fill_between(x, lower, upper, step="post", color=PALETTE[0], alpha=0.25, linewidth=0)


def _model(ax: Axes, curve: pd.DataFrame) -> None:
    ax.plot(curve["time"], curve["model"], "--", color=PALETTE[1], linewidth=2, label="Model")


def draw_survival(
    steps: pd.DataFrame,
    individuals: pd.DataFrame,
    time: str,
    heading: str,
    table: pd.DataFrame,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """Draw Kaplan-Meier curves over the model's, and the subjects' own."""
    states = steps.groupby("state", sort=False)
    fig, axes = panels(states.ngroups, ax, fig)
    for panel, (state, curve) in zip(axes, states, strict=True):
        own = table[table["state"] == state]
        each = individuals[individuals["state"] == state]
        each = each.pivot(index="time", columns="subject", values="survival")
        times = each.index.to_numpy()
        faint = panel.plot(times, each.to_numpy(), color="#BBBBBB", linewidth=0.4, zorder=0)
        faint[0].set_label("Model, by subject")
        x = np.append(curve["time"], max(own["time"].max(), curve["time"].max()))
        middle, lower, upper = (
            np.append(curve[c], curve[c].iloc[-1]) for c in ("kaplan_meier", "lower", "upper")
        )
        _steps(panel, x, middle, lower, upper, "Kaplan-Meier")
        _model(panel, own)
        panel.set_ylim(0, 1.02)
        title(panel, f"{heading} {state}")
    return finish(fig, axes, in_unit("Time since baseline", time), "Survival")


def draw_occupancy_check(
    steps: pd.DataFrame,
    curves: pd.DataFrame,
    time: str,
    table: pd.DataFrame,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """Draw each state's Aalen-Johansen steps and band, and the model's curve."""
    states = steps.groupby("state", sort=False)
    fig, axes = panels(states.ngroups, ax, fig)
    for panel, (state, own) in zip(axes, states, strict=True):
        x, shares, lower, upper = own[["time", "aalen_johansen", "lower", "upper"]].to_numpy().T
        _steps(panel, x, shares, lower, upper, "Aalen-Johansen")
        _model(panel, curves[curves["state"] == state])
        panel.set_ylim(bottom=0)
        title(panel, f"State {state}")
    return finish(fig, axes, time, "Probability")


def draw_prevalence(
    time: str, by: Any, seen: str, table: pd.DataFrame, ax: Axes | None, fig: Figure | None
) -> Figure:
    """Draw observed shares as points, over the expected curve and its band."""
    states = table.groupby("state", sort=False)
    fig, axes = panels(states.ngroups, ax, fig)
    for panel, (state, rows) in zip(axes, states, strict=True):
        for at, (group, own) in enumerate(rows.groupby("group", sort=False)):
            of = "" if by is None else f", {by} = {group}"
            limits = own["lower"], own["upper"]
            label = text(f"Expected{of}")
            band(panel, own["time"], own["expected"], limits, colour(at), label=label)
            shade = PALETTE[6] if by is None else colour(at)
            style: dict[str, Any] = {
                "color": shade,
                "markersize": 3,
                "label": text(f"Observed{of}"),
            }
            panel.plot(own["time"], own["observed"], _MARKERS[at % 8], **style)
        panel.set_ylim(bottom=0)
        title(panel, f"State {state}")
    return finish(fig, axes, time, f"Share last {seen} in the state")


def draw_moves(
    by: Any, counted: str, table: pd.DataFrame, ax: Axes | None, fig: Figure | None
) -> Figure:
    """Draw each move's residual in each group."""
    moves = table["from"].astype(str) + "->" + table["to"].astype(str)
    order = moves[table.groupby("from", sort=False).ngroup().sort_values(kind="stable").index]
    names = pd.Index(order.unique())
    fig, (panel,) = panels(1, ax, fig, (7.5, 1.2 + 0.26 * len(names)))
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
    return finish(fig, [panel], axis, "", legend=str(by))


def draw_influence(table: pd.DataFrame, ax: Axes | None, fig: Figure | None) -> Figure:
    """Draw every subject's influence in order of size, and name the largest."""
    fig, (panel,) = panels(1, ax, fig)
    ranked = table["influence"].sort_values(ascending=False)
    panel.plot(np.arange(1, len(ranked) + 1), ranked, "o", color=PALETTE[0], markersize=3.5)
    for rank, (subject, value) in enumerate(ranked.iloc[:_NAMED_SUBJECTS].items()):
        panel.annotate(
            text(f"{ranked.index.name} {subject}"),
            (rank + 1, value),
            (0.55, 0.95 - 0.07 * rank),
            textcoords="axes fraction",
            arrowprops=_LEADER,
            fontsize="small",
        )
    panel.set_xscale("log")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set_ylim(bottom=0)
    return finish(fig, [panel], "Subjects, most influential first", "Influence")


def draw_markov(table: pd.DataFrame, ax: Axes | None, fig: Figure | None) -> Figure:
    """Draw the hazard ratios of the previous state."""
    labels = table["transition"] + ", having come from " + table["previous"].astype(str)
    values = table[["hazard_ratio", "lower", "upper"]].T
    axis = "Hazard ratio (1 if the process is Markov)"
    return forest(list(labels), values, axis, ax, fig, ratios=True)
