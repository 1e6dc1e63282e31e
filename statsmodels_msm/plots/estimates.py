"""Figures of an Estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools
from statsmodels_msm.plots.canvas import (
    band,
    colour,
    dash,
    finish,
    forest,
    panels,
    text,
    title,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from statsmodels_msm.prediction.estimate import LabelledValues

_MOST_PROFILES = 4


def _parts(cells: LabelledValues) -> list[Any]:
    return [
        cells.statistics[name]
        for name in ("estimate", "lower", "upper")
        if name in cells.statistics
    ]


def _worth_drawing(cells: LabelledValues) -> Bools:
    """Mark the (from, to) pairs that are not 0 or 1 by construction, or a diagonal of Q."""
    value = np.nan_to_num(cells.value)
    worth = ~((value == 0).all(axis=(0, 1)) | (value == 1).all(axis=(0, 1)))
    if cells.title == "Transition intensity":
        worth &= (value >= 0).all(axis=(0, 1))
    return np.asarray(worth if worth.any() else ~worth)


def draw_estimate(cells: LabelledValues, ax: Axes | None, fig: Figure | None) -> Figure:
    """Draw curves if there are several times, and otherwise points."""
    if "time" not in cells.axes:
        return forest(list(cells.axes["name"]), _parts(cells), cells.title, ax, fig)
    profiles, times, sources, targets = cells.axes.values()
    pairs = np.argwhere(_worth_drawing(cells))
    if len(times) > 1:
        return _curves(cells, pairs, ax, fig)
    places = [(p, 0, r, s) for r, s in pairs for p in range(len(profiles))]
    labels = [
        f"{sources[r]}->{targets[s]}" + (f", {profiles[p]}" if len(profiles) > 1 else "")
        for p, _, r, s in places
    ]
    return forest(
        labels, [[part[at] for at in places] for part in _parts(cells)], cells.title, ax, fig
    )


def _curves(cells: LabelledValues, pairs: Any, ax: Axes | None, fig: Figure | None) -> Figure:
    profiles, times, sources, targets = cells.axes.values()
    if len(profiles) > _MOST_PROFILES and len(pairs) > 1:
        raise SpecificationError(
            f"{len(profiles)} profiles are too many to tell apart. Pick up to {_MOST_PROFILES}, "
            "or one pair of states, with select(); or predict with average=True."
        )
    rows, order = list(dict.fromkeys(pairs[:, 0])), np.argsort(times)
    apart = ax is None and len(targets) > 1
    fig, axes = panels(len(rows) if apart else 1, ax, fig)
    for at, (r, s) in enumerate(pairs):
        panel = axes[rows.index(r) if apart else 0]
        name, hue = (f"to {targets[s]}", s) if apart else (f"{sources[r]}->{targets[s]}", at)
        for p, profile in enumerate(profiles):
            middle, *limits = (part[p, order, r, s] for part in _parts(cells))
            shade, style = (
                (colour(p), "-") if len(pairs) == 1 else (colour(hue), dash(p + hue // 8))
            )
            label = name + (f", {profile}" if len(profiles) > 1 else "")
            band(panel, times[order], middle, limits, shade, linestyle=style, label=text(label))
        if apart or len(pairs) == 1:
            title(panel, f"From {sources[r]}" if len(pairs) > 1 else f"{sources[r]}->{targets[s]}")
    return finish(fig, axes, cells.time_name, cells.title)


def draw_occupancy(cells: LabelledValues, ax: Axes | None, fig: Figure | None) -> Figure:
    """Stack the probabilities of the states over time, a panel for each start."""
    is_distribution = "time" in cells.axes and np.allclose(cells.value.sum(axis=-1), 1)
    if not is_distribution or len(cells.axes["time"]) < 2:
        raise SpecificationError(
            "Pass transition_probabilities() at several times, to every state."
        )
    profiles, times, sources, targets = cells.axes.values()
    rows = np.flatnonzero(_worth_drawing(cells).any(axis=1))
    shown, order = [(p, r) for p in range(len(profiles)) for r in rows], np.argsort(times)
    fig, axes = panels(len(shown), ax, fig)
    for panel, (p, r) in zip(axes, shown, strict=True):
        layers = panel.stackplot(
            times[order],
            cells.value[p, order, r].T,
            labels=[text(state) for state in targets],
            colors=[colour(s) for s in range(len(targets))],
            edgecolor="white",
            linewidth=0.5,
        )
        for layer in layers[8:]:
            layer.set_hatch("//")
        panel.set(xlim=(times.min(), times.max()), ylim=(0, 1))
        title(panel, f"From {sources[r]}" + (f", {profiles[p]}" if len(profiles) > 1 else ""))
    return finish(fig, axes, cells.time_name, "Probability of each state")
