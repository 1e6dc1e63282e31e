"""Figures of the states: the diagram, and subjects' histories."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.plots.canvas import GREY, PALETTE, colour, finish, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARGIN = np.array([0.8, 0.6])
_GAP = 1.9  # inches between neighbouring states


def draw_states(
    states: pd.DataFrame, moves: pd.DataFrame, ax: Axes | None, fig: Figure | None
) -> Figure:
    """Draw each `state`, `living` or not, and each move's `mark` from `source` to `target`.

    The last two are positions among the states.
    """
    ends = moves["source"].to_numpy(), moves["target"].to_numpy()
    places = _layout(states["living"].to_numpy(), *ends)
    low, high = places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN
    fig, (ax,) = panels(1, ax, fig, tuple(high - low))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    _draw_graph(ax, states, *ends, places, list(moves["mark"]))
    return fig


def _layout(living: Bools, source: Ints, target: Ints) -> Floats:
    """Put a ladder of living states in a row over the absorbing ones; else use a ring."""
    size = len(living)
    rung, inner = np.cumsum(living), living[target]
    if (np.abs(rung[source] - rung[target])[inner] > 1).any():
        angle = np.pi / 2 + np.pi / size - 2 * np.pi * np.arange(size) / size
        radius = max(_GAP / (2 * np.sin(np.pi / size)), 0.085 * len(source))
        return radius * np.column_stack([np.cos(angle), np.sin(angle)])
    places = np.zeros((size, 2))
    places[living, 0] = _GAP * (np.arange(living.sum()) - (living.sum() - 1) / 2)
    places[~living, 0] = 1.4 * _GAP * (np.arange((~living).sum()) - ((~living).sum() - 1) / 2)
    places[~living, 1] = -1 - 0.3 * living.sum()
    return places


def _draw_graph(
    ax: Axes, states: pd.DataFrame, source: Ints, target: Ints, places: Floats, marks: list[str]
) -> None:
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    boxes = [
        ax.text(
            place[0],
            place[1],
            textwrap.fill(text(state), 12),
            bbox={
                "boxstyle": "round,pad=0.7",
                "fc": "#D6E9F8" if living else "#E4E4E4",
                "ec": GREY,
            },
            zorder=4,
            **centred,
        ).get_bbox_patch()
        for place, state, living in zip(places, states["state"], states["living"], strict=True)
    ]
    bends = 0.2 * ((source[:, None] == target) & (target[:, None] == source)).any(axis=1)
    start, end = places[source], places[target]
    bends = bends * np.minimum(_GAP / np.linalg.norm(end - start, axis=1), 1)
    spots = _label_spots(start, end, bends)
    for at, (r, s) in enumerate(zip(source, target, strict=True)):
        arrow = {
            "arrowstyle": "-|>",
            "color": "#CCCCCC" if marks[at] == "0" else "#555555",
            "connectionstyle": f"arc3,rad={bends[at]}",
            "patchA": boxes[r],
            "patchB": boxes[s],
        }
        ax.annotate(
            "",
            tuple(end[at]),
            tuple(start[at]),
            arrowprops=arrow,
            zorder=5 - 0.1 * (marks[at] == "0"),
        )
        backing = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none"}
        ax.text(
            spots[at][0],
            spots[at][1],
            marks[at],
            fontsize="small",
            color=PALETTE[0],
            bbox=backing,
            zorder=6,
            **centred,
        )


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
        to_labels = np.linalg.norm(
            (options[:, None] - [start[at], end[at], *spots]) * (1, 1.8), axis=2
        )
        room = np.minimum(to_lines, 0.15) + 3 * np.minimum(to_labels.min(axis=1), 0.45)
        spots.append(options[np.argmax(room - 0.02 * np.abs(along[18:63, 0, 0] - 0.5))])
    return spots


def draw_trajectories(
    table: pd.DataFrame, names: tuple[Any, Any, Any], ax: Axes | None, fig: Figure | None
) -> Figure:
    """Draw each row's `code` at its `time`, on the `line` of its `subject`.

    A code has a `label`, and may be `known` and `absorbing`. `names` are those of the user's
    columns of time, subject and state.
    """
    lines, codes = table.groupby("line"), table.groupby("code")
    fig, axes = panels(1, ax, fig, (7.5, max(1.2 + 0.28 * lines.ngroups, 0.3 * codes.ngroups + 1)))
    first, last = lines["time"].min(), lines["time"].max()
    axes[0].hlines(first.index, first, last, color="#BBBBBB", linewidth=1)
    for code, own in codes:
        label, known, absorbing = own[["label", "known", "absorbing"]].iloc[0]
        marker = "X" if absorbing else "os^Dvph<"[code % 8] if known else "o"
        style: dict[str, Any] = {"mfc": colour(code) if known else "white", "mec": GREY, "mew": 0.6}
        axes[0].plot(own["time"], own["line"], marker, markersize=7, label=text(label), **style)
    axes[0].set_yticks(first.index, [text(subject) for subject in lines["subject"].first()])
    axes[0].set_ylim(lines.ngroups - 0.4, -0.6)
    return finish(fig, axes, *names)
