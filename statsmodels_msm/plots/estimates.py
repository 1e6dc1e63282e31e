"""Figures of a prediction.

Its table has a row for each `profile`, `time`, `from` and `to`, with `estimate` and perhaps
`lower` and `upper`. `from` and `to` are categorical, and `series` numbers the profiles, whose
labels may repeat.
"""

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.plots.arguments import Figure
from statsmodels_msm.plots.canvas import Canvas, band, colour, statistics, text, title

_MOST_PROFILES = 4  # as there are four dashes to tell them by
_MIXED = ("initial", "living")  # sources that are no states
_EDGE: dict[str, Any] = {"edgecolor": "white", "linewidth": 0.5}  # between stacked layers


def _worth_drawing(table: pd.DataFrame) -> pd.Series:
    """Mark the rows of the (from, to) pairs that are not 0 or 1 by construction."""
    pairs = table["estimate"].fillna(0).groupby([table["from"], table["to"]], observed=True)
    low, high = pairs.transform("min"), pairs.transform("max")
    worth = ~((low == high) & low.isin([0, 1]))
    return worth if worth.any() else ~worth


def _phrases(source: Any, target: Any, wording: str, targets: int) -> tuple[str, str]:
    """Return the label of a target within its source's panel, and that of the pair."""
    joined = wording in ("to", "in", "as") and target != "total"
    own = f"{wording} {target}" if joined else str(target)
    if source in _MIXED:
        return own, own
    pair = {"to": f"{source}->{target}", "as": f"{source} {own}", "of": f"{own}, in state {source}"}
    plain = f"From {source}: {own}" if wording or targets > 1 else f"From {source}"
    return own, pair.get(wording, plain)


def draw_estimate(
    table: pd.DataFrame, name: str, time: str, wording: str, canvas: Canvas
) -> Figure:
    """Draw curves if there are several times, and otherwise points."""
    if "to" not in table:
        return canvas.forest(list(table["name"]), statistics(table), name)
    table = table if "time" in table else table.assign(time=0)
    table = table[_worth_drawing(table)].sort_values(["from", "to", "series", "time"])
    if table["time"].nunique() > 1:
        return _curves(table, name, time, wording, canvas)
    ends = zip(table["from"], table["to"], strict=True)
    pairs = [_phrases(*pair, wording, len(table["to"].cat.categories))[1] for pair in ends]
    if table["series"].nunique() == 1:
        return canvas.forest(pairs, statistics(table), name)
    return canvas.forest(list(table["profile"]), statistics(table), name, groups=pairs)


def _curves(table: pd.DataFrame, name: str, time: str, wording: str, canvas: Canvas) -> Figure:
    pairs = table.groupby(["from", "to"], observed=True)
    profiles = table["series"].nunique()
    if profiles > _MOST_PROFILES and pairs.ngroups > 1:
        raise SpecificationError(
            f"{profiles} profiles are too many to tell apart. Pick up to {_MOST_PROFILES}, "
            "or one pair of states, with select(); or predict with average=True."
        )
    sources = list(table["from"].unique())
    targets = list(table["to"].cat.categories)
    apart = not canvas.axes and len(targets) > 1
    alone = pairs.ngroups == 1
    axes = canvas.panels(len(sources) if apart else 1)
    for at, ((source, target), rows) in enumerate(pairs):
        panel = axes[sources.index(source) if apart else 0]
        within, pair = _phrases(source, target, wording, len(targets))
        hue = targets.index(target) if apart else at
        for series, own in rows.groupby("series"):
            parts = [] if alone else [within if apart else pair]
            if profiles > 1:
                parts.append(str(own["profile"].iloc[0]))
            shade, dash = (series, 0) if alone else (hue, series + hue // 8)
            band(panel, own["time"], statistics(own), shade, dash, ", ".join(parts))
        if (apart or alone) and source not in _MIXED:
            title(panel, pair if alone else f"From {source}")
    return canvas.finish(time, name)


def draw_occupancy(table: pd.DataFrame, time: str, state: str, canvas: Canvas) -> Figure:
    """Stack the probabilities of the states over time, a panel for each start."""
    keys = ["series", "from", "time"]
    usable = "time" in table and table["time"].nunique() > 1
    if usable:
        table = table.drop_duplicates([*keys, "to"])
        usable = np.allclose(table.groupby(keys, observed=True)["estimate"].sum(), 1)
    if not usable:
        raise SpecificationError("Pass transition_probabilities() at several times, to all states.")
    table = table[table["from"].isin(table["from"][_worth_drawing(table)])]
    starts = table.groupby(keys[:2], observed=True)
    axes = canvas.panels(starts.ngroups)
    for panel, ((_, source), own) in zip(axes, starts, strict=True):
        shares = own.pivot(index="time", columns="to", values="estimate")
        times = shares.index.to_numpy()
        labels = [text(state) for state in shares.columns]
        colours = [colour(at) for at in range(len(labels))]
        layers = panel.stackplot(times, shares.to_numpy().T, labels=labels, colors=colours, **_EDGE)
        for layer in layers[8:]:
            layer.set_hatch("//")
        panel.set(xlim=(times[0], times[-1]), ylim=(0, 1))
        parts = [] if source in _MIXED else [f"From {source}"]
        if table["series"].nunique() > 1:
            parts.append(str(own["profile"].iloc[0]))
        title(panel, ", ".join(parts))
    return canvas.finish(time, f"Probability of each {state}")
