"""Histories with their entries put in at nodes, as made-up rows that pack like any others."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm._messages import listing
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import unseen_entries
from statsmodels_msm.discretisation.chains import Chains
from statsmodels_msm.discretisation.histories import Legs, trace_histories
from statsmodels_msm.discretisation.windows import Nodes, find_windows
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, distinct_rows, expand
from statsmodels_msm.numerics.mixture import Components
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.schemes import Patterns, is_watched
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED

_SHORTEST = 64 * np.finfo(float).eps  # of the time at which a leg lies: less could not be cut


@dataclass(frozen=True)
class _MadeUp(Panel):
    """Two rows for each leg. Their `time` may be the stay clock itself."""

    support: Bools
    clock_at_entry: Floats

    @cached_property
    def during(self) -> Bools:
        return self.support

    @property
    def entered(self) -> Floats:
        return self.clock_at_entry


class Factors(NamedTuple):
    """Chains of some rows, and the model on the clock of those rows."""

    spec: Specification
    panel: Panel
    chains: Chains


class Mixed(NamedTuple):
    """The components of all chains."""

    components: Components
    counts: Ints  # of nodes in each window
    window: Ints  # of each component's node, or -1
    shares: Floats  # of their terms, if all times of entry were as likely


class Entries:
    """A panel's chains, of which the `unseen` ones need an integral over a time of entry."""

    def __init__(self, spec: Specification, panel: Panel, chains: Chains, unseen: Bools) -> None:
        self.spec = spec
        self.panel = panel
        self.plain = np.flatnonzero(~unseen)
        self.plain_chains = chains.subset(self.plain)
        self.opening = chains.opening
        legs, chain = trace_histories(spec, panel, chains.subset(np.flatnonzero(unseen)))
        self.legs = legs
        self.history_term = np.flatnonzero(unseen)[chain]
        self.windows = find_windows(spec, panel, legs)
        self.window_term = self.history_term[self.windows.history]
        # Each run of legs from a known state is one factor, or one for each node if it uses that.
        self.firsts = np.flatnonzero(legs.before.sum(axis=1) == 1)
        self.length = np.diff(self.firsts, append=len(legs.row))
        by_node = legs.to_node | np.isnan(legs.entered) & legs.support @ spec.design.stay_states
        self.by_node = np.logical_or.reduceat(by_node, self.firsts)
        self.on_stay_clock = np.logical_or.reduceat(legs.support @ _staying(spec), self.firsts)

    def mixed(self, counts: Ints | None = None) -> tuple[Mixed, list[Factors]]:
        """Put so many nodes in each window. Factors are numbered through the list, in order."""
        counts = self.windows.first_counts if counts is None else counts
        nodes = self.windows.nodes(counts)
        at_nodes = self.windows.history[nodes.window]
        never = np.setdiff1d(np.arange(len(self.history_term)), at_nodes)
        history = np.append(at_nodes, never)
        run_history = self.legs.history[self.firsts]
        runs = np.bincount(run_history)
        component, rank = expand(runs[history])
        run = (np.cumsum(runs) - runs)[history[component]] + rank
        node = np.where(self.by_node[run], component, -1)
        key = (self.on_stay_clock[run] * len(self.firsts) + run) * (len(history) + 1) + node + 1
        _, chosen, factor = np.unique(key, return_index=True, return_inverse=True)
        factors = [Factors(self.spec, self.panel, self.plain_chains)]
        factors += self._factors(run[chosen], node[chosen], nodes)

        plain = np.arange(len(self.plain))
        places = np.append(len(history) + plain, component), np.append(plain, len(plain) + factor)
        uses = sparse.csr_array((np.ones(len(places[0])), places))
        term = np.append(self.history_term[history], self.plain)
        others = len(term) - len(at_nodes)
        log_prior = np.pad(np.log(nodes.weight), (0, others))
        shares = np.append(nodes.weight / self.windows.length[nodes.window], np.ones(others))
        shares /= np.bincount(term, shares)[term]
        order = np.argsort(term, kind="stable")
        components = Components(term[order], log_prior[order], uses[order])
        window = np.append(nodes.window, np.full(others, -1))
        return Mixed(components, counts, window[order], shares[order]), factors

    def _factors(self, run: Ints, node: Ints, nodes: Nodes) -> Iterator[Factors]:
        """Yield those in the model's time, and then those on the stay clock."""
        for on_stay_clock in np.unique(self.on_stay_clock[run]).tolist():
            own = self.on_stay_clock[run] == on_stay_clock
            length = self.length[run[own]]
            factor, rank = expand(length)
            leg = self.firsts[run[own]][factor] + rank
            legs = self.legs.take(leg)
            times = self._times(legs, node[own][factor], nodes, on_stay_clock)
            pattern, patterns = self._patterns
            none = np.empty(0, dtype=int)
            starts = 2 * np.arange(len(leg))
            yield Factors(
                self.spec.on_stay_clock if on_stay_clock else self.spec,
                _made_up(self.panel, legs, *times, on_stay_clock),
                Chains(starts, pattern[leg], self.opening, length, patterns, none, none),
            )

    def _times(
        self, legs: Legs, node: Ints, nodes: Nodes, on_stay_clock: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Return legs' times of entry, and their starts and ends on one of the clocks."""
        start = self.panel.time[legs.row]
        end = self.panel.time[legs.end_row]
        # Factors that use no node are given their own starts for one.
        low, high = (
            np.where(node < 0, start, np.append(edge[nodes.window], 0)[node])
            for edge in (self.windows.low, self.windows.high)
        )
        since_low = np.append(nodes.since_low, 0)[node]
        until_high = np.append(nodes.until_high, 0)[node]
        at_node = np.maximum(low + since_low, low + _SHORTEST * np.abs(low))
        unknown = np.isnan(legs.entered)
        if not on_stay_clock:
            latest = np.minimum(at_node, high - _SHORTEST * np.abs(high))
            entered = np.where(unknown, latest, legs.entered)
            start = np.where(legs.from_node, latest, start)
            return entered, start, np.where(legs.to_node, at_node, end)
        start, end = (
            np.where(unknown, time - high + until_high, time - legs.entered)
            for time in (start, end)
        )
        start[legs.from_node] = 0
        until_node = np.maximum(low - legs.entered + since_low, start * (1 + _SHORTEST))
        entered = np.where(unknown, at_node, legs.entered)
        return entered, start, np.where(legs.to_node, until_node, end)

    @cached_property
    def _patterns(self) -> tuple[Ints, Patterns]:
        """Each leg's pattern, and the table of those."""
        legs = self.legs
        stays = is_watched(self.panel.scheme[legs.end_row]) | (legs.support.sum(axis=1) == 1)
        masks = legs.after.T, legs.support.T, legs.kept.T, legs.movers.T
        chosen, pattern = distinct_rows([*np.vstack(masks), stays, legs.ending])
        return pattern, Patterns._make(part[..., chosen] for part in (*masks, stays, legs.ending))


def find_entries(spec: Specification, panel: Panel, chains: Chains) -> Entries | None:
    """Return None if the chains need no time of entry that was not seen."""
    if not spec.design.stay or not chains.length.size:
        return None
    needed = unseen_entries(panel, spec.design.stay_states)[chains.starts]
    unseen = np.logical_or.reduceat(needed, chains.firsts)
    return Entries(spec, panel, chains, unseen) if unseen.any() else None


def require_integrable(spec: Specification, panel: Panel, decoding: bool) -> None:
    """Refuse unseen entries beside anything else that is unseen."""
    others = {
        "Decoding states": decoding,
        "A model with `misclassification`, `initial` or `outcomes`": spec.observation,
        "A model with `phases` as well": spec.graph.phases,
        "A model with random effects": spec.design.random_terms,
        "A model with a frailty": spec.design.frailty,
    }
    what = [name for name, present in others.items() if present]
    if spec.design.stay and what:
        marked = spec.design.stay_states
        panel.table.refuse(
            panel.row[unseen_entries(panel, marked)],
            f"{what[0]} needs the exact time of each entry to a state whose hazards use `stay` "
            f"({listing(spec.graph.labels(marked))}).",
            'If the times are those of the moves, pass observation="exact". If not, use `phases` '
            "in place of `stay`.",
        )


def _staying(spec: Specification) -> Bools:
    """Mark the states whose hazards are integrated over the time since entry."""
    design = spec.design
    states = np.zeros(len(design.stay_states), dtype=bool)
    for at in design.stay_factors:
        if spec.continuous and design.time in design.factors[at].expression.columns:
            states |= design.factor_states[at]
    return states


def _made_up(
    panel: Panel, legs: Legs, entered: Floats, start: Floats, end: Floats, on_stay_clock: bool
) -> Panel:
    rows = legs.row.repeat(2)
    entered = entered.repeat(2)
    own = {field.name: getattr(panel, field.name) for field in fields(Panel)}
    own |= {name: own[name][rows] for name in ("row", "subject", "scheme")}
    own |= {name: np.zeros(len(rows), dtype=bool) for name in ("certain", "entering")}
    own["time"] = np.column_stack([start, end]).ravel()
    own["code"] = legs.before.argmax(axis=1).repeat(2)
    own["opens"] = np.arange(len(rows)) % 2 == 0
    own["columns"] = take(panel.columns, rows) | {ENTERED: entered}
    clock_at_entry = np.zeros(len(rows)) if on_stay_clock else entered
    return _MadeUp(**own, support=legs.support.repeat(2, axis=0), clock_at_entry=clock_at_entry)
