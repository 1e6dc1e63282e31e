"""Figures of the states: the diagram, occupancy over time, and subjects' histories."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from statsmodels_msm._messages import require_choice, require_count, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.plots.canvas import GREY, PALETTE, colour, finish, panels, text
from statsmodels_msm.plots.estimates import draw_occupancy
from statsmodels_msm.specification.graph import Graph, as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from statsmodels_msm.model import MultiStateMarkov
    from statsmodels_msm.prediction.estimate import Estimate
    from statsmodels_msm.results import MultiStateMarkovResults

_MARGIN = np.array([0.8, 0.6])
_GAP = 1.9  # inches between neighbouring states


def plot_occupancy(
    probabilities: Estimate, *, ax: Axes | None = None, fig: Figure | None = None
) -> Figure:
    """Stack the probabilities of the states over time, for each starting state.

    Parameters
    ----------
    probabilities : Estimate
        From `transition_probabilities`, at several times. Use its ``select(from_=...)``
        for one starting state.
    ax, fig : optional
        Axes for a single panel, or a figure to add panels to.

    Returns
    -------
    Figure
    """
    return draw_occupancy(probabilities._cells, ax, fig)


def plot_states(
    fitted: MultiStateMarkov | MultiStateMarkovResults,
    labels: str = "counts",
    *,
    time: float | None = None,
    exog: Any = None,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the states, and an arrow for each transition.

    Parameters
    ----------
    fitted : model or results
        Rates need results.
    labels : {"counts", "rates"}
        Mark each arrow with the intervals seen to go from its start to its end, or with
        its fitted hazard.
    time, exog : optional
        Where rates are taken, as for `intensities`.
    ax, fig : optional
        Where to draw.

    Returns
    -------
    Figure
    """
    require_choice(labels, ("counts", "rates"), "labels")
    graph = fitted._spec.graph
    if labels == "counts":
        marks = [f"{n:,}" for n in fitted._counts.pairs[graph.source, graph.target]]
    else:
        rates = (
            fitted.intensities(time, exog, draws=0)._cells.value
            if hasattr(fitted, "_fit")
            else None
        )
        if rates is None or rates.shape[:2] != (1, 1):
            raise SpecificationError("Rates need the results of a fit, one time and one profile.")
        shown = rates[0, 0, graph.source, graph.target]
        marks = [f"{q:.2g}" if q > 1e-6 * shown.max() else "0" for q in shown]
    places = _layout(graph)
    low, high = places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN
    fig, (ax,) = panels(1, ax, fig, tuple(high - low))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    _draw_graph(ax, graph, places, marks)
    return fig


def _layout(graph: Graph) -> Floats:
    """Put a ladder of living states in a row over the absorbing ones; else use a ring."""
    size, living = len(graph.states), graph.living
    rung, inner = np.cumsum(living), living[graph.target]
    if (np.abs(rung[graph.source] - rung[graph.target])[inner] > 1).any():
        angle = np.pi / 2 + np.pi / size - 2 * np.pi * np.arange(size) / size
        radius = max(_GAP / (2 * np.sin(np.pi / size)), 0.085 * len(graph.names))
        return radius * np.column_stack([np.cos(angle), np.sin(angle)])
    places = np.zeros((size, 2))
    places[living, 0] = _GAP * (np.arange(living.sum()) - (living.sum() - 1) / 2)
    places[~living, 0] = 1.4 * _GAP * (np.arange((~living).sum()) - ((~living).sum() - 1) / 2)
    places[~living, 1] = -1 - 0.3 * living.sum()
    return places


def _draw_graph(ax: Axes, graph: Graph, places: Floats, marks: list[str]) -> None:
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
        for place, state, living in zip(places, graph.states, graph.living, strict=True)
    ]
    bends = 0.2 * graph.adjacent[graph.target, graph.source]
    start, end = places[graph.source], places[graph.target]
    bends = bends * np.minimum(_GAP / np.linalg.norm(end - start, axis=1), 1)
    spots = _label_spots(start, end, bends)
    for at, (r, s) in enumerate(zip(graph.source, graph.target, strict=True)):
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


def plot_trajectories(
    fitted: MultiStateMarkov | MultiStateMarkovResults,
    subjects: Any = 12,
    *,
    rng: Any = 0,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the observed states of some subjects, one subject to a line.

    Parameters
    ----------
    fitted : model or results
        It must still have its data.
    subjects : int or list
        How many to pick at random, or their ids.
    rng : int or Generator
        The seed of that choice.
    ax, fig : optional
        Where to draw.

    Returns
    -------
    Figure
    """
    panel, codes = fitted._prepared.panel, fitted._spec.codes
    if isinstance(subjects, int | np.integer):
        require_count(subjects, 1, "subjects")
        chosen = np.random.default_rng(rng).permutation(len(panel.ids))[:subjects]
        chosen = chosen[np.argsort(panel.time[panel.firsts[chosen]], kind="stable")]
    else:
        chosen = panel.ids.get_indexer(as_list(subjects))
        if (chosen < 0).any():
            raise unknown(
                "subject", as_list(subjects)[chosen.argmin()], panel.ids[:1000], "`subjects`"
            )
    fig, axes = panels(
        1, ax, fig, (7.5, max(1.2 + 0.28 * len(chosen), 0.3 * len(codes.labels) + 1))
    )
    line = np.full(len(panel.ids), -1)
    line[chosen] = np.arange(len(chosen))
    ends = panel.time[panel.firsts[chosen]], panel.time[panel.lasts[chosen]]
    axes[0].hlines(line[chosen], *ends, color="#BBBBBB", linewidth=1)
    for code, label in enumerate(codes.labels):
        rows = (panel.code == code) & (line[panel.subject] >= 0)
        if rows.any():
            marker = (
                "X" if codes.absorbing[code] else "os^Dvph<"[code % 8] if codes.known[code] else "o"
            )
            face = colour(code) if codes.known[code] else "white"
            axes[0].plot(
                panel.time[rows],
                line[panel.subject[rows]],
                marker,
                mfc=face,
                mec=GREY,
                mew=0.6,
                markersize=7,
                label=text(label),
            )
    axes[0].set_yticks(line[chosen], [text(subject) for subject in panel.ids[chosen]])
    axes[0].set_ylim(len(chosen) - 0.4, -0.6)
    roles = fitted._spec.roles
    return finish(fig, axes, roles.time, roles.subject, legend=roles.state)
