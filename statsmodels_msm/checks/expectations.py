"""What a fit expects of its own rows, given all that was seen before each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.likelihood.decoding import decode_panel, filtered_states
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.engine import Integrator
from statsmodels_msm.prediction.quantities import Quantity, next_state
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.specification import Specification

TINY = 1e-300  # added to a divisor, so that nothing of nothing is 0
LEAST_CHANCE = 1e-15  # one minus a probability is rounding below this
ROUNDING = 1e-9  # of a sum of weights: what may be left of it when all have been taken away
_LEAST_HAZARD = 1e-6  # over an interval, below which the share of it at risk is lost to rounding


@dataclass(frozen=True)
class Expectations:
    """A panel under some parameters."""

    spec: Specification
    panel: Panel
    params: Floats

    @cached_property
    def filtered(self) -> Floats:
        """Each row's probabilities of the expanded states, or NaN if the filter does not tell."""
        if self.spec.graph.counts_events and (self.panel.state[self.panel.starts] < 0).any():
            return decode_panel(self.spec, self.panel, self.params).filtered  # silence tells too
        return filtered_states(self.spec, self.panel, self.params)

    def of(
        self, quantity: Quantity, rows: Ints, times: Floats, shares: Floats | None = None
    ) -> Floats:
        """Return a quantity as (rows, to, times), from each row's first time to its others.

        Subjects keep that row's covariates, and start with `shares` or else the filtered ones.
        """
        return self.under(self.spec.unobserved, quantity, rows, times, shares)

    def under(
        self,
        spec: Specification,
        quantity: Quantity,
        rows: Ints,
        times: Floats,
        shares: Floats | None,
    ) -> Floats:
        """Do so under the rates of a model that may have those of visits too."""
        shares = self.filtered[rows] if shares is None else shares
        integrator = Integrator(spec, quantity, take(self.panel.columns, rows), times)
        values = integrator.refined(self.params).joined(self.params[None])[..., 0]
        return np.asarray(np.einsum("nr,rsnt->nst", shares[:, quantity.rows], values))

    def exits(self, rows: Ints, times: Floats, shares: Floats | None = None) -> Floats:
        """Return the hazard of each next state likewise, integrated over each step of time."""
        return expected_events(self.of(next_state(self.spec.graph), rows, times, shares))


def expected_events(reached: Floats) -> Floats:
    """Turn cumulative incidences (rows, events, times) into each step's integrated hazards."""
    events = np.maximum(np.diff(reached, axis=2, prepend=0), 0)
    total = events.sum(axis=1, keepdims=True)
    free = np.maximum(1 - total.cumsum(axis=2), LEAST_CHANCE)
    hazard = -np.diff(np.log(free), axis=2, prepend=0)
    return np.asarray(events * (hazard / (total + TINY)))


def share_at_risk(events: Floats) -> Floats:
    """Return the share of those hazards that comes before an event which is sure to happen."""
    whole = events.sum(axis=(1, 2), keepdims=True) + _LEAST_HAZARD
    return np.asarray(1 / whole - 1 / np.expm1(whole))


def normalised(rows: Floats) -> Floats:
    """Make each row sum to one, unless it is all zeros."""
    total = rows.sum(axis=1, keepdims=True)
    return rows / np.where(total > 0, total, 1)
