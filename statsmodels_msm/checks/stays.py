"""What a fit with a stay clock expects of its own rows.

The past leaves a distribution of the state and of its time of entry. Over an interval each stay is
integrated on its own clock, and the entries within a short step are put at its middle.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_msm.checks.expectations import TINY, Expectations
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import require_first_entries
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, by_rank, expand, rank_in_run
from statsmodels_msm.prediction.engine import Integrator
from statsmodels_msm.prediction.quantities import Quantity, next_state
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.one_state import in_state
from statsmodels_msm.specification.schemes import is_dated_move, is_watched
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED, ENTERED_AFTER, ENTERED_BY

_STEPS = 12  # of an interval, at first: enough for 0.4% of an expected count
_MOST_STEPS = 400
_QUICK = 0.2  # the chance of each move on a round trip within a step: stays then err by 1%
_TRACE = 1e-12  # of chance: it counts only where there is no other
_VALUES_AT_ONCE = 400_000  # rows times steps squared, to bound memory


class Stays(NamedTuple):
    """Stays that may be under way, each with its chance. Their owners are sorted."""

    owner: Ints
    phase: Ints  # the state in the expanded graph
    entered: Floats
    chance: Floats

    def take(self, chosen: Ints) -> "Stays":
        """Return some of them."""
        return Stays._make(part[chosen] for part in self)

    def of(self, owners: Ints) -> "Stays":
        """Return those of these owners, who are then numbered from 0."""
        first, stop = (np.searchsorted(self.owner, owners, side) for side in ("left", "right"))
        owner, rank = expand(stop - first)
        return self.take(first[owner] + rank)._replace(owner=owner)


def _joined(*parts: Stays) -> Stays:
    whole = Stays._make(map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(whole.owner, kind="stable")
    return whole.take(order[whole.chance[order] > 0])


def expectations(spec: Specification, panel: Panel, params: Floats) -> Expectations:
    """Return what a fit expects, with its stay clock if it has one."""
    return (StayExpectations if spec.design.stay else Expectations)(spec, panel, params)


@dataclass(frozen=True)
class StayExpectations(Expectations):
    """A panel under the parameters of a semi-Markov model."""

    def of(
        self, quantity: Quantity, rows: Ints, times: Floats, shares: Floats | None = None
    ) -> Floats:
        """Do likewise for the next state, the state or survival. The last two start at the row."""
        graph = self.spec.graph
        shares = self.filtered[rows] if shares is None else shares
        stays = self._under_way.of(rows)
        stays = _joined(stays._replace(chance=stays.chance * shares[stays.owner, stays.phase]))
        if quantity.one_stay:
            times = np.column_stack([self.panel.time[rows], times])
            left = self._summed(stays, self._left(stays, rows, times), len(rows)).sum(axis=1)
            lasted = 1 - left[..., :1].sum(axis=1, keepdims=True)
            return np.asarray((left[..., 1:] - left[..., :1]) / np.maximum(lasted, TINY))
        parts = self._in_parts(stays, rows, times)
        occupied = np.concatenate([self._follow(*part)[0] for part in parts])
        if len(quantity.targets) == len(graph.states):
            return occupied
        return np.asarray(occupied[:, graph.living].sum(axis=1, keepdims=True))

    @cached_property
    def _under_way(self) -> Stays:
        """The stays at each row that opens an interval, with their chances given their states."""
        panel = self.panel
        spec = self.spec
        graph = spec.graph
        require_first_entries(panel, "A check")
        doubtful = panel.columns[ENTERED_AFTER] < panel.columns[ENTERED_BY]
        doubtful |= (panel.state < 0) & (not spec.hidden)
        doubtful &= panel.opens & np.roll(panel.opens, 1)
        allowed = (panel.codes.masks[panel.code] & graph.living) | spec.hidden
        known = panel.state >= 0
        allowed[known] &= np.eye(len(graph.states), dtype=bool)[panel.state[known]] | spec.hidden
        owner, phase = np.nonzero((allowed & graph.living)[:, graph.reported] & ~doubtful[:, None])
        found = Stays(owner, phase, panel.columns[ENTERED][owner], np.ones(len(owner)))
        for rows in by_rank(rank_in_run(~doubtful))[1:]:
            later = self._next(found.of(rows - 1), rows)
            later = later._replace(chance=later.chance * allowed[rows[later.owner], later.phase])
            total = np.bincount(later.owner, later.chance)[later.owner]
            later = later._replace(owner=rows[later.owner], chance=later.chance / (total + TINY))
            found = _joined(found, later)
        cell = found.owner * len(graph.reported) + found.phase
        return found._replace(chance=found.chance / np.bincount(cell, found.chance)[cell])

    def _next(self, stays: Stays, rows: Ints) -> Stays:
        """Take the stays at the rows before on to these rows, whatever states those show."""
        panel = self.panel
        times = np.column_stack([panel.time[rows - 1], panel.time[rows]])
        watched = is_watched(panel.scheme[rows])
        left = self._left(stays, rows - 1, times)[:, :, -1]
        found = [stays._replace(chance=stays.chance * np.maximum(1 - left.sum(axis=1), TINY))]
        # A watched stay ends only if the row's code rules it out.
        stay, state = np.nonzero(left * watched[stays.owner, None])
        owner = stays.owner[stay]
        chance = _TRACE * stays.chance[stay] * left[stay, state]
        found.append(Stays(owner, self.spec.graph.entry[state], times[owner, 1], chance))
        unseen = np.flatnonzero(~watched)
        done = 0
        for part in self._in_parts(stays.of(unseen), rows[unseen] - 1, times[unseen]):
            begun = self._follow(*part)[1]
            found.append(begun._replace(owner=unseen[done + begun.owner]))
            done += len(part[1])
        later = _joined(*found)
        # A dated move starts a stay, whatever came before.
        moved = is_dated_move(panel.scheme[rows]) & ~watched
        entered = np.where(moved[later.owner], times[later.owner, 1], later.entered)
        return later._replace(entered=entered)

    def _in_parts(
        self, stays: Stays, rows: Ints, times: Floats
    ) -> Iterator[tuple[Stays, Ints, Floats]]:
        size = _VALUES_AT_ONCE // (times.shape[1] + _STEPS) ** 2 + 1
        for first in range(0, len(rows), size):
            some = np.arange(first, min(first + size, len(rows)))
            yield stays.of(some), rows[some], times[some]

    def _follow(
        self, stays: Stays, rows: Ints, times: Floats, least: int = _STEPS
    ) -> tuple[Floats, Stays]:
        """Return (rows, states, later times), and the new stays that last until the end."""
        graph = self.spec.graph
        size = len(graph.states)
        # Steps are short at the ends, where a Weibull hazard is steep.
        edges = (1 - np.cos(np.linspace(0, np.pi, least + 1)[1:-1])) / 2
        inner = times[:, :1] + (times[:, -1:] - times[:, :1]) * edges
        stops = np.hstack([times, inner])
        order = np.argsort(stops, axis=1, kind="stable")
        stops = np.take_along_axis(stops, order, axis=1)
        steps = stops.shape[1] - 1
        moves = self._summed(stays, self._left(stays, rows, stops), len(rows))
        present = self._summed(stays, np.ones(len(stays.owner)), len(rows))

        reached = present > 0
        reached = reached @ graph.adjacent @ graph.reachable & graph.living
        owner, state, step = np.nonzero(reached[:, :, None] & (np.diff(stops) > 0)[:, None])
        middle = (stops[owner, step] + stops[owner, step + 1]) / 2
        new = Stays(owner, graph.entry[state], middle, np.ones(len(owner)))
        onward = np.zeros((len(rows), size, steps, size, steps))
        onward[owner, state, step] = self._left(new, rows, stops)
        within = np.einsum("nrksk->knrs", onward)
        if (quick := np.abs(np.linalg.eigvals(within)).max(initial=0)) > _QUICK:
            return self._more_finely(stays, rows, times, max(least, steps / 2) * quick / _QUICK)
        entries = np.zeros((len(rows), size, steps))
        for at in range(steps):
            arriving = moves[..., at].sum(axis=1) - entries.sum(axis=2)
            again = np.eye(size) - within[at].swapaxes(1, 2)  # as some move on within the step
            entries[..., at] = np.linalg.solve(again, arriving[..., None])[..., 0]
            moves += entries[:, :, at, None, None] * onward[:, :, at]
        occupied = present[..., None] + moves.sum(axis=1) - moves.sum(axis=2)
        occupied = np.concatenate([present[..., None], occupied], axis=2).clip(0, 1)
        wanted = np.argsort(order, axis=1)[:, None, 1 : times.shape[1]]
        lasting = entries * (1 - onward[..., -1].sum(axis=3))
        new = new._replace(chance=np.maximum(lasting[owner, state, step], TINY))
        return np.take_along_axis(occupied, wanted, axis=2), new

    def _more_finely(
        self, stays: Stays, rows: Ints, times: Floats, steps: float
    ) -> tuple[Floats, Stays]:
        """Follow again on twice so many steps, a row at a time."""
        if steps > _MOST_STEPS / 2:
            raise SpecificationError(
                "Subjects go back and forth too often for this check to follow their stay clock. "
                "Use check_prevalence(), which simulates them."
            )
        each = np.arange(len(rows))[:, None]
        found = [self._follow(stays.of(at), rows[at], times[at], int(2 * steps)) for at in each]
        new = (own._replace(owner=own.owner + at) for at, (_, own) in enumerate(found))
        return np.concatenate([occupied for occupied, _ in found]), _joined(*new)

    def _summed(self, stays: Stays, values: Floats, count: int) -> Floats:
        """Add up values of stays by their chances, with owners and states as the first axes."""
        graph = self.spec.graph
        total = np.zeros((count, len(graph.states), *values.shape[1:]))
        np.add.at(total, (stays.owner, graph.reported[stays.phase]), (values.T * stays.chance).T)
        return total

    def _left(self, stays: Stays, rows: Ints, times: Floats) -> Floats:
        """Return (stays, to, later times): the chance that each has ended so, if it had begun."""
        spec = self.spec.unobserved
        quantity = next_state(spec.graph)
        state = spec.graph.reported[stays.phase]
        found = np.zeros((len(state), len(spec.graph.states), times.shape[1] - 1))
        for one in np.unique(state):
            own = np.flatnonzero(state == one)
            entered = stays.entered[own]
            columns = take(self.panel.columns, rows[stays.owner[own]]) | {ENTERED: entered}
            clock = np.maximum(times[stays.owner[own]], entered[:, None])
            if spec.design.stay_states[one]:
                clock -= entered[:, None]
            integrator = Integrator(in_state(spec, one), _only(quantity, spec, one), columns, clock)
            values = integrator.refined(self.params).joined(self.params[None])[..., 0]
            source = np.searchsorted(quantity.rows, stays.phase[own])
            found[own] = values[source, :, np.arange(len(own))]
        return found


def _only(quantity: Quantity, spec: Specification, state: int) -> Quantity:
    """Leave out the stays in other states, whose hazards would only call for a finer mesh."""
    inside = spec.graph.reported[quantity.rows] == state
    return replace(quantity, flows=[flow * inside[:, None, None] for flow in quantity.flows])
