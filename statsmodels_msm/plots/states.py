"""Figures of the states: the diagram, and subjects' histories."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.plots.arguments import Figure
from statsmodels_msm.plots.canvas import GREY, PALETTE, Canvas, colour, text, title

_MARGIN = np.array([0.8, 0.6])
_GAP = 1.9  # inches between neighbouring states
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}


def draw_states(states: pd.DataFrame, moves: pd.DataFrame, caption: str, canvas: Canvas) -> Figure:
    """Draw each `state`, `living` or not, and each move's `mark` from `source` to `target`.

    The last two are positions among the states. A `caption` says what the marks are.
    """
    source, target = moves["source"].to_numpy(), moves["target"].to_numpy()
    places = _layout(states["living"].to_numpy(), source, target)
    low, high = places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN
    (ax,) = canvas.panels(1, tuple(high - low))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    if caption:
        title(ax, caption)
    boxes = []
    for (x, y), state, living in zip(places, states["state"], states["living"], strict=True):
        box = {"boxstyle": "round,pad=0.7", "fc": "#D6E9F8" if living else "#E4E4E4", "ec": GREY}
        label = ax.text(x, y, textwrap.fill(text(state), 12), bbox=box, zorder=4, **_CENTRED)
        boxes.append(label.get_bbox_patch())
    start, end = places[source], places[target]
    bends = 0.2 * np.minimum(_GAP / np.linalg.norm(end - start, axis=1), 1)
    bends[~_two_way(source, target)] = 0
    spots = _label_spots(start, end, bends)
    for at, mark in enumerate(moves["mark"]):
        arrow = {
            "arrowstyle": "-|>",
            "color": "#CCCCCC" if mark == "0" else "#555555",
            "connectionstyle": f"arc3,rad={bends[at]}",
            "patchA": boxes[source[at]],
            "patchB": boxes[target[at]],
        }
        layer = 4.9 if mark == "0" else 5
        ax.annotate("", tuple(end[at]), tuple(start[at]), arrowprops=arrow, zorder=layer)
        backing = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none"}
        x, y = spots[at]
        ax.text(x, y, mark, size="small", color=PALETTE[0], bbox=backing, zorder=6, **_CENTRED)
    return canvas.fig


def _two_way(source: Ints, target: Ints) -> Bools:
    return ((source[:, None] == target) & (target[:, None] == source)).any(axis=1)


def _layout(living: Bools, source: Ints, target: Ints) -> Floats:
    """Put a ladder in a row over its deaths, a progressive graph in columns, or else a ring."""
    size = len(living)
    rung = np.cumsum(living)
    inner = living[target]
    ladder = (np.abs(rung[source] - rung[target])[inner] <= 1).all()
    if ladder and np.bincount(target[~inner], minlength=1).max() > 1:
        places = np.zeros((size, 2))
        places[living, 0] = _GAP * (np.arange(living.sum()) - (living.sum() - 1) / 2)
        places[~living, 0] = 1.4 * _GAP * (np.arange((~living).sum()) - ((~living).sum() - 1) / 2)
        places[~living, 1] = -1 - 0.3 * living.sum()
        return places
    returns = _two_way(source, target) & (source > target)
    column = np.zeros(size, dtype=int)
    for _ in range(size):  # the longest way to each state
        np.maximum.at(column, target[~returns], column[source[~returns]] + 1)
    if column.max() < size and returns.sum() <= size:
        return _in_columns(column, source[~returns], target[~returns])
    angle = np.pi / 2 + np.pi / size - 2 * np.pi * np.arange(size) / size
    radius = max(_GAP / (2 * np.sin(np.pi / size)), 0.085 * len(source))
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


def _in_columns(column: Ints, source: Ints, target: Ints) -> Floats:
    """Choose heights, by trying small changes, so that arrows miss states and each other."""
    each = np.arange(len(column))
    rng = np.random.default_rng(0)
    bystander = (each != source[:, None]) & (each != target[:, None])
    same = np.equal.outer(column, column) & (each[:, None] < each)

    def cost(height: Floats) -> float:
        place = _GAP * column + 1j * height
        arrow = place[target] - place[source]
        seen = (place - place[source, None]) / arrow[:, None]  # along the arrow, and across it
        miss = np.abs(seen - seen.real.clip(0, 1)) * np.abs(arrow[:, None])
        parted = seen.imag[:, source] * seen.imag[:, target] < -1e-9
        close = np.sum(same & (np.abs(height - height[:, None]) < 1.1))
        crowding = np.sum(np.where(bystander, np.maximum(0.7 - miss, 0), 0)) + close
        crossings = np.sum(parted & parted.T) / 2
        slant = np.sum(arrow.imag**2)
        return float(30 * crowding + crossings + 0.15 * slant + 0.02 * height @ height)

    rank = np.sum(same, axis=0)
    best = first = -1.2 * (rank - (np.bincount(column)[column] - 1) / 2)
    for _ in range(8):
        height = first
        least = cost(first)
        for _ in range(250):
            jumps = 0.6 * rng.integers(-3, 4, len(each))
            trial = np.where(rng.random(len(each)) < 2 / len(each), height + jumps, height)
            if (found := cost(trial)) < least:
                height = trial
                least = found
        best = height if least < cost(best) else best
    return np.column_stack([_GAP * column, best])


def _label_spots(start: Floats, end: Floats, bends: Floats) -> list[Floats]:
    """Put each label on its arrow, where it is clearest of other arrows and labels."""
    along = np.linspace(0, 1, 81)[:, None, None]
    control = (start + end) / 2 + bends[:, None] * (end - start)[:, ::-1] * (1, -1)
    curves = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
    spots: list[Floats] = []
    for at in range(len(start)):
        options = curves[18:63, at]
        others = np.vstack([np.delete(curves, at, axis=1).reshape(-1, 2), start[at]])
        to_lines = np.linalg.norm(options[:, None] - others, axis=2).min(axis=1)
        taken = [start[at], end[at], *spots]
        to_labels = np.linalg.norm((options[:, None] - taken) * (1, 1.8), axis=2)
        room = np.minimum(to_lines, 0.15) + 3 * np.minimum(to_labels.min(axis=1), 0.45)
        spots.append(options[np.argmax(room - 0.02 * np.abs(along[18:63, 0, 0] - 0.5))])
    return spots


def draw_trajectories(table: pd.DataFrame, names: tuple[Any, Any, Any], canvas: Canvas) -> Figure:
    """Draw each row's `code` at its `time`, on the `line` of its `subject`.

    A code has a `label`, and may be `known` and `absorbing`. `names` are those of the user's
    columns of time, subject and state.
    """
    lines = table.groupby("line")
    codes = table.groupby("code")
    (ax,) = canvas.panels(1, (7.5, max(1.2 + 0.28 * lines.ngroups, 0.3 * codes.ngroups + 1)))
    first, last = lines["time"].min(), lines["time"].max()
    ax.hlines(first.index, first, last, color="#BBBBBB", linewidth=1)
    for code, own in codes:
        label, known, absorbing = own[["label", "known", "absorbing"]].iloc[0]
        marker = "X" if absorbing else "os^Dvph<"[code % 8] if known else "o"
        style: dict[str, Any] = {"mfc": colour(code) if known else "white", "mec": GREY, "mew": 0.6}
        ax.plot(own["time"], own["line"], marker, markersize=7, label=text(label), **style)
    ax.set_yticks(first.index, [text(subject) for subject in lines["subject"].first()])
    ax.set_ylim(lines.ngroups - 0.4, -0.6)
    return canvas.finish(*names)


def draw_decoding(
    table: pd.DataFrame, states: list[Any], names: tuple[Any, ...], rising: bool, canvas: Canvas
) -> Figure:
    """Draw a panel for each `subject`: at each `time`, the `recorded` state and the decoded `path`.

    Those are positions among the states, whose probabilities are in columns 0, 1 and so on. Any
    `outcome` goes on a second axis. `names` are those of the time, the subject and that outcome.
    States run downwards, unless they are `rising`, as that outcome is with them.
    """
    for panel, _, own in canvas.facets(table, "subject", f"{names[1]} = ", (7.5, 3.6)):
        time = own["time"].to_numpy()
        seen = own[own["recorded"] >= 0]
        panel.scatter([], [], 100, "#A8D0EC", lw=0, label="Probability (area)")
        largest = np.clip(1500 / len(own), 15, 220)
        for state in range(len(states)):
            panel.scatter(time, [state] * len(own), largest * own[state], "#A8D0EC", lw=0)
        label = "Likeliest true path"
        panel.plot(time, own["path"], color=PALETTE[0], drawstyle="steps-mid", label=label)
        named = "Recorded" if len(seen) else None
        panel.plot(seen["time"], seen["recorded"], "x", color=PALETTE[1], mew=1.5, label=named)
        panel.set_yticks(range(len(states)), [textwrap.fill(text(state), 14) for state in states])
        panel.set_ylim(-0.5, len(states) - 0.5)
        panel.yaxis.set_inverted(not rising)
        panel.margins(x=0.08)
        if "outcome" in own:
            second = panel.twinx()
            style: dict[str, Any] = {"color": GREY, "markersize": 3, "linewidth": 0.5}
            second.plot(time, own["outcome"], ".-", **style)
            extremes = table["outcome"].dropna().agg(["min", "max"]).dropna()
            second.update_datalim([(time[0], y) for y in extremes])
            second.autoscale_view()
            second.tick_params(axis="y", colors=GREY)
            second.spines["top"].set_visible(False)
            panel.plot([], [], ".-", label=text(f"{names[2]} (right axis)"), **style)
    return canvas.finish(names[0], "State", clear=0.08 if "outcome" in table else 0)
