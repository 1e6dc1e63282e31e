"""Intervals joined into chains, the independent terms of the likelihood.

A chain runs from a known state to the next known one, across any censored rows.
Identical chains are evaluated once. What an interval's observation allows is looked
up in a small table of *patterns*.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import entered_earlier
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics import arrays
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.schemes import BY_CODE, Patterns, is_dated_move, is_watched
from statsmodels_msm.specification.specification import Specification

_SAMPLED = 20_000  # durations: enough to show whether many are equal
_NEARLY_ALL = 0.9  # if so many differ, merging would save a tenth at most


@dataclass(frozen=True)
class Chains:
    """The distinct chains, and the subjects who contribute each."""

    starts: Ints  # the row that starts each interval, chain by chain
    pattern: Ints  # of each interval
    opening: Bools  # (states, rows' kinds): what is possible where a chain begins
    length: Ints  # intervals in each chain
    patterns: Patterns
    member_subject: Ints  # of every chain before merging
    member_chain: Ints
    member_row: Ints = field(default_factory=lambda: np.empty(0, int))  # its first, in a survey
    member_weight: Floats | float = 1.0  # over its subject's

    def weights(self, subject_weights: Floats) -> Floats:
        """Add up the weights of each chain's subjects."""
        weights = subject_weights[self.member_subject] * self.member_weight
        return np.bincount(self.member_chain, weights).astype(float)

    @cached_property
    def firsts(self) -> Ints:
        """Each chain's first interval."""
        return np.cumsum(self.length) - self.length

    @cached_property
    def membership(self) -> sparse.csr_array:
        """How often each subject contributes each chain, as (chains, subjects)."""
        where = (self.member_chain, self.member_subject)
        return sparse.csr_array((np.full(len(self.member_chain), self.member_weight), where))

    def begins_in(self, panel: Panel, rows: Ints) -> Bools:
        """Return the states possible at these rows, which begin chains, as (states, rows)."""
        return self.opening[:, _opening_kind(panel, rows)]

    def subset(self, chosen: Ints) -> "Chains":
        """Return some of the chains, as a panel with no subjects of its own."""
        chain, rank = arrays.expand(self.length[chosen])
        at = self.firsts[chosen][chain] + rank
        none = np.empty(0, dtype=int)
        length = self.length[chosen]
        return Chains(
            self.starts[at], self.pattern[at], self.opening, length, self.patterns, none, none
        )


def _opening_kind(panel: Panel, rows: Ints) -> Ints:
    """Return each row's set of states. Those that `initial` narrows come after all the others."""
    own = panel.state_set[rows]
    return np.where(panel.entering[rows], own + len(panel.codes.compatible_states), own)


def build_chains(spec: Specification, panel: Panel, merge: bool) -> Chains:
    """Join the intervals, refuse impossible ones, and perhaps merge identical chains."""
    starts = np.flatnonzero(panel.opens)
    graph = spec.graph
    compatible = spec.codes.compatible_states[:, graph.reported]
    is_known = (compatible.sum(axis=1) == 1)[panel.state_set[starts]]
    if spec.design.stay:  # a chain goes on while its time of entry is unknown
        is_known &= ~entered_earlier(panel, spec.design.stay_states)[starts]
    begins = is_known | ~np.roll(panel.opens, 1)[starts]
    opening = np.vstack([compatible, compatible & spec.observation.first_states[graph.reported]])
    opening &= arrays.first_of_run(graph.reported)
    _require_beginnings(panel, opening)
    rank = arrays.rank_in_run(begins)
    pattern, patterns = _trace(panel, starts, rank, opening)
    impossible = patterns.after.sum(axis=0)[pattern] == 0
    if impossible.any():
        knock_on = np.roll(impossible, 1) & (rank > 0)
        raise _impossible(spec, panel, starts[impossible & ~knock_on])
    firsts = np.flatnonzero(begins)
    length = np.diff(firsts, append=len(starts))
    rows = starts[firsts]
    chain = np.arange(len(firsts))
    every = Chains(starts, pattern, opening.T, length, patterns, panel.subject[rows], chain)
    if spec.roles.survey:
        every = replace(every, member_row=rows)
    if panel.relative is not None:
        require_one_weight(panel, rows, panel.relative[:, None], "A weight")
        every = replace(every, member_weight=panel.relative[panel.row[rows]])
    duration = panel.time[rows + 1] - panel.time[rows]
    some = duration[:: max(len(duration) // _SAMPLED, 1)]
    if not merge or len(np.unique(some)) > _NEARLY_ALL * len(some):
        return every
    alone = np.where(length == 1, -1, chain)  # longer chains are seldom alike
    key = [alone, panel.code[rows], pattern[firsts], duration]
    key += [values[rows] for values in panel.columns.values()]
    if spec.design.varies or spec.design.stay:
        key.append(panel.time[rows])
    chosen, group = arrays.distinct_rows(key)
    kept = every.subset(chosen)
    return replace(
        every, starts=kept.starts, pattern=kept.pattern, length=kept.length, member_chain=group
    )


def require_one_weight(panel: Panel, firsts: Ints, weights: Floats, what: str) -> None:
    """Refuse columns of weights, on the table's rows, that change within a chain."""
    inner = np.setdiff1d(np.flatnonzero(panel.opens), firsts)
    changes = ~np.isclose(weights[panel.row[inner]], weights[panel.row[inner - 1]], atol=0)
    panel.table.refuse(
        panel.row[inner[changes.any(axis=1)]],
        f"{what} can change only at a row where the state is known, as the likelihood splits "
        "nowhere else. It is not known at a censored or fallible record, in a state with phases, "
        "or during a stay whose time of entry is unknown.",
        "Give all of a subject's rows the same weight, such as that of the first.",
    )


def _require_beginnings(panel: Panel, opening: Bools) -> None:
    rows = np.flatnonzero(panel.entering)
    rows = rows[opening.sum(axis=1)[_opening_kind(panel, rows)] == 0]
    if rows.size:
        raise panel.table.broken(
            "A subject's first row must be possible under `initial`.",
            panel.row[rows],
            'Give its state a probability, or pass initial="estimate".',
            lambda at: f"recorded as {shown(panel.codes.labels[panel.code[rows[at]]])}",
        )


def _trace(panel: Panel, starts: Ints, rank: Ints, opening: Bools) -> tuple[Ints, Patterns]:
    """Follow the set of possible states along each chain, one position at a time."""
    codes = panel.codes
    pattern = np.empty(len(starts), dtype=np.int32)
    found: list[Patterns] = []
    numbered: dict[tuple[bytes, int, int], int] = {}
    for position, here in enumerate(arrays.by_rank(rank)):
        rows = starts[here]
        before = pattern[here - 1] if position else _opening_kind(panel, rows)
        shape = (int(before.max()) + 1, len(codes.compatible_states), len(BY_CODE))
        key = before, panel.state_set[rows + 1], panel.scheme[rows + 1]
        which, distinct = pd.factorize(np.ravel_multi_index(key, shape))
        numbers = []
        for earlier, code, scheme in zip(*np.unravel_index(distinct, shape), strict=True):
            possible = found[earlier].after if position else opening[earlier]
            number = numbered.setdefault((possible.tobytes(), code, scheme), len(found))
            if number == len(found):
                seen = codes.compatible_states[code, codes.graph.reported]
                censored = code % len(codes.labels) >= len(codes.graph.states)
                found.append(BY_CODE[scheme].pattern(codes.graph, possible, seen, censored))
            numbers.append(number)
        pattern[here] = np.array(numbers)[which]
    return pattern, Patterns(*(np.array(part).T for part in zip(*found, strict=True)))


def _impossible(spec: Specification, panel: Panel, starts: Ints) -> DataError:
    def detail(at: int) -> str:
        row = starts[at]
        before, after = (shown(panel.codes.labels[c]) for c in panel.code[row : row + 2])
        how = BY_CODE[panel.scheme[row + 1]].how
        return f"from {before} (row {panel.table.label(panel.row[row])}) to {after}{how}"

    graph = spec.graph
    sets = panel.codes.compatible_states[panel.state_set[[starts, starts + 1]]]
    scheme = panel.scheme[starts + 1]
    reached = sets[0] @ graph.reachable
    reached = np.where(is_dated_move(scheme)[:, None], reached @ graph.adjacent, reached)
    by_dated = (reached & sets[1]).any(axis=1) & ~is_watched(scheme)
    if graph.dated and by_dated.any():
        starts = starts[by_dated]
        dated = listing(graph.dated_names, quote=False)
        return panel.table.broken(
            f'Every move in `dated` ({dated}) needs a row of its own, marked "entry" in the '
            "column that `observation` names, and these rows cannot follow the earlier ones "
            "without such a move.",
            panel.row[starts + 1],
            "Add the missing move or mend the times: a move comes before a visit at its time, so "
            "make it a little later if it followed one. If the register misses some, leave that "
            'transition out of `dated`, and its "entry" rows out of the table.',
            detail,
        )
    provisos = "".join(one.proviso for one in spec.observation.submodels)
    again = is_dated_move(scheme) & (panel.code[starts] == panel.code[starts + 1])
    recurrence = " If an event recurs with no way back, keep each subject's first, or number them."
    return panel.table.broken(
        f"Every observed move must be possible along the `transitions`{provisos}.",
        panel.row[starts + 1],
        "Add the transition that is lacking, or mend the state or its time. If states can be "
        "recorded wrongly, allow for that record in `misclassification`."
        + (recurrence if graph.dated and again.any() else ""),
        detail,
    )
