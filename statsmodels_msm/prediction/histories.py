"""Forecasts whose `stayed` is a table of the subjects' rows so far.

Where those do not date the entry to the last state, a forecast is the mean of those from each time
of entry, under its posterior. That is worked out afresh for each draw of the parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, warn
from statsmodels_msm.data.cleaning import Wanted, read_panel
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table, as_frame
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.likelihood.entry_times import UnseenEntries
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run
from statsmodels_msm.prediction import engine
from statsmodels_msm.prediction.engine import Integrator
from statsmodels_msm.prediction.initial import InitialDistribution
from statsmodels_msm.prediction.profiles import STAYED
from statsmodels_msm.prediction.renewal import RenewalIntegrator
from statsmodels_msm.prediction.subjects import require_time_as_fitted
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED, ENTERED_AFTER, ENTERED_BY

_SUBJECT = "(subject of the history)"  # a column of profiles
_MOST_DOUBLINGS = 6  # of the nodes: a forecast has corners where a knot meets its end
_SHARES_AT_ONCE = 4_000_000  # nodes times draws


class Histories:
    """The rows so far of the subjects in `exog`."""

    def __init__(self, spec: Specification, params: Floats, given: Any, exog: Table) -> None:
        name = spec.roles.subject
        ids = exog.column(name, "`exog`, to match the table `stayed`")
        table = Table(as_frame(given, "stayed"), name)
        wanted = table.column(name, "`stayed`").isin(ids)
        rule = "Each subject of `exog` needs usable rows in the table `stayed`."
        exog.refuse(np.full(len(ids), not wanted.any()), rule, "Add them.", [name])
        table = Table(table.frame[wanted], name)
        require_time_as_fitted(spec.roles, table)
        unweighted = replace(Wanted.of(spec), roles=replace(spec.roles, weights=None))
        self.panel = panel = read_panel(table, unweighted, decoding=True)
        self.subject = panel.ids.get_indexer(ids)
        exog.refuse(self.subject < 0, rule, "Add them, or leave those subjects out.", [name])
        self.last = panel.lasts - panel.blank[panel.lasts]
        after, by = (_own(panel, name)[self.last] for name in (ENTERED_AFTER, ENTERED_BY))
        self.stayed = panel.time[self.last] - (after + by) / 2
        self.unseen: Bools = after < by
        table.refuse(
            panel.row[self.last[self.unseen & (panel.state[self.last] < 0)]],
            "After an unseen entry, the last row in the table `stayed` must give the state.",
            "Put the state in its place, or start from the subject's last row that gives one.",
        )
        if spec.roles.stay_first is None:
            first = panel.time[panel.firsts]
            clocked = spec.codes.masks[panel.code[self.last]] @ spec.design.stay_states
            _warn_of_late_starts(spec, panel.ids[clocked & (by == first) & (first > spec.span[0])])
        entries = UnseenEntries(spec, panel, np.flatnonzero(self.unseen), params)
        self.nodes = cache(entries.nodes)

    @property
    def columns(self) -> Columns:
        """What each row of `exog` gains. An unseen entry is at its middle, for notes alone."""
        return {STAYED: self.stayed[self.subject], _SUBJECT: self.subject.astype(float)}

    def require_states(self, spec: Specification, initial: InitialDistribution | None) -> None:
        """Refuse a start in a state that a last row rules out."""
        panel = self.panel
        rows = self.last[self.subject]
        remedy = "Give the last rows as `exog`, and their column of states as `initial`."
        if initial is None:
            raise SpecificationError(f"A table as `stayed` needs `initial`. {remedy}")
        possible = spec.codes.compatible_states[panel.state_set[rows]][:, spec.graph.reported]
        wrong = (initial.value.any(axis=1) & ~possible).any(axis=1)
        rule = "`initial` must agree with each subject's last row in the table `stayed`."
        panel.table.refuse(np.unique(panel.row[rows[wrong]]), rule, remedy)

    def integrator(self, whole: RenewalIntegrator) -> Integrator:
        """Return what follows these profiles, which must start at their last rows."""
        subject = whole.columns[_SUBJECT].astype(int)
        late = ~np.isclose(whole.starts, self.panel.time[self.last[subject]], rtol=1e-12, atol=0)
        if late.any():
            raise SpecificationError(
                "With a table as `stayed`, the start must be the time of each subject's last row "
                f"there, and it is not for {listing(self.panel.ids[np.unique(subject[late])])}. "
                "Leave out later rows, or add one for the start. If a missing value has dropped "
                "the last rows, fill it in."
            )
        if not self.unseen[subject].any():
            return whole
        known = whole.spec, whole.quantity, whole.columns, whole.times, whole.path
        return _OverEntries(*known, since=whole.since, histories=self)


def _warn_of_late_starts(spec: Specification, ids: pd.Index) -> None:
    """Name those whose stay dates from a first row that is later than the fitted data's start."""
    if len(ids):
        warn(
            f"In the table `stayed`, the rows of {listing(ids)} begin in their last state, after "
            f"{spec.design.time} = {spec.span[0]:g}, and the first is taken as the entry to it. If "
            "it is not, add their earlier rows; or give `stayed` as the time since their entry.",
            PredictionWarning,
        )


def _own(panel: Panel, name: str) -> Floats:
    """Return a column with the values that closing rows really held."""
    values = panel.columns[name].copy()
    values[~panel.opens] = panel.last_columns[name]
    return values


@dataclass(frozen=True, kw_only=True)
class _OverEntries(Integrator):
    """Profiles that are followed from each node of their entry. `split` picks the rule for that."""

    since: float
    histories: Histories
    doublings: int = 0
    rough_doublings: int = 0  # enough for draws

    @cached_property
    def _spread(self) -> tuple[Ints, Ints, RenewalIntegrator]:
        """Each node's profile, its place among the nodes or -1 for a known entry, and the work."""
        nodes = self.histories.nodes(self.doublings)
        subject = self.columns[_SUBJECT].astype(int)
        first, stop = (np.searchsorted(nodes.subject, subject, side) for side in ("left", "right"))
        owner, rank = expand(np.maximum(stop - first, 1))
        node = np.where((stop > first)[owner], first[owner] + rank, -1)
        columns = take(self.columns, owner)
        columns[ENTERED] += np.where(node < 0, 0, columns[STAYED] - nodes.stayed[node])
        known = self.spec, self.quantity, columns, self.times[owner], self.path
        return owner, node, RenewalIntegrator(*known, split=self.split, since=self.since)

    def values(self, params: Floats) -> Floats:
        """Return the quantity at every time but the first, for (draws, parameters)."""
        owner, node, each = self._spread
        shares = self.histories.nodes(self.doublings).shares(params, node)
        shares[node < 0] = 1
        weighted = each.joined(params) * shares[:, None]
        return np.add.reduceat(weighted, np.flatnonzero(first_of_run(owner)), axis=2)

    def in_parts(self, params: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yield some of the profiles at a time, with their values."""
        count = len(self.times)
        size = len(self._spread[0]) * len(params) * self.times.shape[1]
        for rows in np.array_split(np.arange(count), min(size // _SHARES_AT_ONCE + 1, count)):
            yield rows, self.part(rows).values(params)

    def refined(self, params: Floats, searching: bool = False) -> "_OverEntries":
        """Return the same with the first nodes that agree with twice as many."""
        ruled = replace(self, split=self._spread[2].refined(params, searching).split)
        unseen = self.histories.unseen[self.columns[_SUBJECT].astype(int)]
        probe = ruled.part(np.flatnonzero(unseen))
        probe = probe.part(probe._hardest(params))
        values = probe.values(params[None])
        gaps = []
        for doublings in range(1, _MOST_DOUBLINGS + 1):
            coarse, values = values, replace(probe, doublings=doublings).values(params[None])
            gaps.append(engine.worst(np.abs(coarse - values), values, engine.NEGLIGIBLE))
            if gaps[-1] <= engine.AGREEMENT:
                break
        if gaps[-1] > 2 * engine.AGREEMENT and not searching:
            warn(engine.TOO_ABRUPT.format(gaps[-1]), PredictionWarning)
        rough = np.sum(np.array(gaps) > engine.DRAWN_ERROR)
        return replace(ruled, doublings=len(gaps), rough_doublings=int(rough))

    def coarsened(self, params: Floats) -> "_OverEntries":
        """Return the same for these draws, which need four digits and not six."""
        rough = replace(self, doublings=self.rough_doublings)
        return replace(rough, split=rough._spread[2].coarsened(params).split)
