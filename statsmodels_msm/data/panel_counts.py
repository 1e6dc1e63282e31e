"""What the fitted rows were like, in counts that outlive them."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints, as_counts, snapped
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.schemes import EXACT, SCHEMES
from statsmodels_msm.specification.survey import Census

_ADDED = "subjects", "total_weight", "intervals", "pairs", "schemes", "moves", "doubtful", "digest"


@dataclass(frozen=True)
class PanelCounts:
    """Counts that describe the fitted rows."""

    report: dict[str, int]
    subjects: int
    total_weight: float
    whole_weights: bool
    intervals: int
    pairs: Ints | Floats  # weighted intervals, by the codes at their ends
    schemes: Ints | Floats  # the same, by the code at their end, and their scheme
    moves: Floats | None  # weighted pairs of successive known states. An old file may lack them
    doubtful: float | None  # weighted exact rows that may or may not be moves. Likewise
    fingerprint: str  # of a whole table; empty for one in partitions
    digest: int | None  # the same, in a form that adds up. An old file may lack it
    notes: tuple[str, ...]  # on how the table was read

    @property
    def nobs(self) -> float:
        """The number of subjects with an interval, or the sum of their weights."""
        return int(self.total_weight) if self.total_weight.is_integer() else self.total_weight

    @classmethod
    def of(cls, panels: Parts[Panel], observation: ObservationSpec) -> "PanelCounts":
        """Count the parts of a panel."""
        return reduce(cls._plus, panels.apply(cls._of_part, observation, panels.is_whole))

    def of_survey(self, census: Census) -> "PanelCounts":
        """Add the rows outside its subset. Its weights have a mean of 1, but for rounding."""
        given = self.report["rows given"] + census.outside
        report = {"rows given": 0, "rows outside the survey's subset": census.outside} | self.report
        return replace(
            self, report=report | {"rows given": given}, total_weight=float(self.subjects)
        )

    def _plus(self, other: "PanelCounts") -> "PanelCounts":
        sums = {name: getattr(self, name) + getattr(other, name) for name in _ADDED}
        sums |= {name: as_counts(sums[name]) for name in ("pairs", "schemes")}
        sums["digest"] %= 2**64
        whole = self.whole_weights and other.whole_weights
        return replace(self, report=_added(self.report, other.report), whole_weights=whole, **sums)

    @classmethod
    def _of_part(cls, panel: Panel, observation: ObservationSpec, is_whole: bool) -> "PanelCounts":
        ends = panel.starts + 1
        size = len(panel.codes.labels)
        code = panel.code[ends]
        weights = panel.weights_at(panel.starts)
        whole = bool((snapped(panel.weights) % 1 == 0).all())
        sizes = len(panel.ids), float(panel.weights.sum()), whole, len(ends)
        pairs = as_counts(_crosstab(panel.code[panel.starts], code, weights, size, size))
        schemes = as_counts(_crosstab(code, panel.scheme[ends], weights, size, len(SCHEMES)))
        marked = panel.certain[ends] & panel.certain[panel.starts]
        fallible = panel.codes.fallible[code] & (panel.scheme[ends] == EXACT)
        doubtful = float(weights[fallible & ~marked].sum())
        moves = _known_pairs(panel)
        digests = panel.fingerprint(observation) if is_whole else "", panel.digest(observation)
        notes = tuple(dict.fromkeys(panel.table.notes))
        return cls(panel.report, *sizes, pairs, schemes, moves, doubtful, *digests, notes)


def _added(one: dict[str, int], other: dict[str, int]) -> dict[str, int]:
    """Add two reports. A line that only the second has keeps its place."""
    lines = list(one)
    at = 0
    for line in other:
        if line not in one:
            lines.insert(at, line)
        at = lines.index(line) + 1
    return {line: one.get(line, 0) + other.get(line, 0) for line in lines}


def _known_pairs(panel: Panel) -> Floats:
    """Count the pairs of known states that follow each other, across any censored rows."""
    size = len(panel.codes.graph.states)
    before, after = panel.known_pairs()
    weights = panel.weights_at(before)
    return _crosstab(panel.state[before], panel.state[after], weights, size, size)


def _crosstab(row: Ints, column: Ints, weights: Floats, height: int, width: int) -> Floats:
    totals = np.bincount(row * width + column, weights, height * width)
    return totals.reshape(height, width).astype(float)
