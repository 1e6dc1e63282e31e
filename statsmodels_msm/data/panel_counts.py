"""What the fitted rows were like, in counts that outlive them."""

from dataclasses import dataclass

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints, as_counts, snapped
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.options import SCHEMES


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
    fingerprint: str
    notes: tuple[str, ...]  # on how the table was read

    @property
    def nobs(self) -> float:
        """The number of subjects with an interval, or the sum of their weights."""
        return int(self.total_weight) if self.total_weight.is_integer() else self.total_weight

    @classmethod
    def of(cls, panel: Panel, observation: ObservationSpec) -> "PanelCounts":
        """Count a panel."""
        ends, size = panel.starts + 1, len(panel.codes.labels)
        code, weights = panel.code[ends], panel.weights[panel.subject[ends]]
        pairs = np.bincount(panel.code[panel.starts] * size + code, weights, size**2)
        schemes = np.bincount(
            code * len(SCHEMES) + panel.scheme[ends], weights, size * len(SCHEMES)
        )
        return cls(
            panel.report,
            len(panel.ids),
            float(panel.weights.sum()),
            bool((snapped(panel.weights) % 1 == 0).all()),
            len(ends),
            as_counts(pairs.reshape(size, -1).astype(float)),
            as_counts(schemes.reshape(size, -1).astype(float)),
            _known_pairs(panel),
            panel.fingerprint(observation),
            tuple(dict.fromkeys(panel.table.notes)),
        )


def _known_pairs(panel: Panel) -> Floats:
    """Count the pairs of known states that follow each other, across any censored rows."""
    known = np.flatnonzero((panel.state >= 0) & ~panel.blank)
    size = len(panel.codes.graph.states)
    begins = ~np.roll(panel.opens, 1)
    joined = np.flatnonzero(np.diff(begins.astype(int).cumsum()[known]) == 0)
    before, after = known[joined], known[joined + 1]
    pairs = panel.state[before] * size + panel.state[after]
    counts = np.bincount(pairs, panel.weights[panel.subject[after]], size**2)
    return counts.reshape(size, size).astype(float)
