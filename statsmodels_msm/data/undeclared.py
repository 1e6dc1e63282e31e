"""Warnings of a register's rows, or prompted visits, that a fit has not been told are such."""

from functools import partial

import numpy as np

from statsmodels_msm._messages import counted, listing
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.specification.agreement import anywhere
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.schemes import (
    WHOLE_TABLE,
    is_dated_move,
    is_prompted,
    is_watched,
)

# What reshape.add_events() writes: a line of its report, and a column.
EVENTS_ADDED = "events added"
OBSERVATION = "observation"

_ENOUGH = 20  # entries, and as many visits: among fewer, all moves may be dated by chance


def question_entries(panel: Panel, roles: Roles) -> None:
    """Warn if every move of some kind has an "entry" row, and the fit allows for unseen ones."""
    graph = panel.codes.graph
    report = panel.table.frame.attrs.get("report")
    merged = anywhere(isinstance(report, dict) and report.get(EVENTS_ADDED))
    if roles.scheme in WHOLE_TABLE:
        if merged and roles.scheme == "panel" and panel.table.has(OBSERVATION):
            _question_unread_column(panel)
        return
    declared = np.isin(np.arange(len(graph.target)), graph.dated)
    enterable = graph.living[graph.target] | np.isin(graph.target, graph.target[declared])
    undeclared = np.flatnonzero(enterable & ~declared)
    ends = panel.starts + 1
    entered = panel.code[ends[is_dated_move(panel.scheme[ends])]]
    if not anywhere(panel.codes.masks[entered][:, graph.target[undeclared]].any()):
        return

    earlier, later = panel.known_pairs()
    before = panel.state[earlier]
    after = panel.state[later]
    scheme = panel.scheme[later]
    dated = is_dated_move(scheme)
    looked = ~dated & ~is_watched(scheme)
    passed = panel.during[panel.starts[~is_watched(panel.scheme[ends])]]
    counts = {}
    for at in undeclared.tolist():
        source = graph.source[at]
        target = graph.target[at]
        moved = (before == source) & (after == target)
        visits = looked & (before == source)
        hiding = passed[:, source] & passed[:, target]
        counts[at] = (dated & moved).sum(), (looked & moved).sum(), visits.sum(), hiding.sum()
    panel.table.question(partial(_never_shown, graph, merged), counts)


def _never_shown(graph: Graph, merged: bool, counts: dict[int, Ints]) -> str | None:
    """Notice that, from each move's entries, sightings, chances of one, and chances to hide."""
    suspects = {}
    states = set()
    for at, (entries, shown, visits, hiding) in sorted(counts.items()):
        if entries and not shown:
            suspects[at] = entries
            if hiding and (merged or min(entries, visits) >= _ENOUGH):
                states.add(graph.target[at])
    moves = [at for at in suspects if graph.target[at] in states]
    if not moves:
        return None
    names = [graph.names[at] for at in moves]
    rows = counted(sum(suspects[at] for at in moves), '"entry" row')
    reading = "allows for others between rows"
    if states & set(graph.target[list(graph.dated)]):
        reading = "takes them for moves in `dated`, by way of another state"
    return (
        f"{listing(names, quote=False)} is seen on {rows} and never at a visit, as if a register "
        f"dated every such move. The fit {reading}, which biases the rates. "
        f"If each has a row, pass dated={[*graph.dated_names, *names]}."
    )


def _question_unread_column(panel: Panel) -> None:
    entries = panel.table.frame[OBSERVATION].isin(["entry"]).to_numpy()[panel.row]
    if anywhere((entries & ~panel.codes.absorbing[panel.code]).any()):
        panel.table.caution(
            "The events that add_events() added are taken as visits, which biases the rates. Pass "
            f'observation="{OBSERVATION}", and name their transitions in `dated`.'
        )


def question_visits(panel: Panel, roles: Roles) -> None:
    """Warn if no visit is read as prompted, though the model or the table says that some are."""
    table = panel.table
    if panel.codes.graph.prompting:
        if not anywhere(is_prompted(panel.scheme).any()):
            table.caution(
                'No row is marked "prompted", so the rates in `visit_rates` are zero and every '
                "visit is taken as scheduled. As `observation`, name the column that marks them."
            )
    elif roles.scheme == "panel" and table.has(OBSERVATION):
        marked = table.frame[OBSERVATION].isin(["prompted"]).to_numpy()[panel.row]
        if anywhere(marked.any()):
            table.caution(
                f'The visits that column "{OBSERVATION}" marks "prompted" are taken as scheduled, '
                f'which biases the rates. Pass observation="{OBSERVATION}" and `visit_rates`.'
            )
