"""A model with a stay clock, as it is for one stay in one state."""

from dataclasses import dataclass, fields, replace

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.column_types import Columns
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.specification import Specification


@dataclass(frozen=True, kw_only=True)
class _OneStateDesign(Design):
    """A design whose rows are all in one state."""

    occupied: Bools

    def matrix(
        self,
        columns: Columns,
        time: Floats,
        wanted: Ints | None = None,
        states: Bools | None = None,
    ) -> Floats:
        states = np.broadcast_to(self.occupied, (len(time), len(self.occupied)))
        return super().matrix(columns, time, wanted, states)


def in_state(spec: Specification, state: int) -> Specification:
    """Return the model for the hazards out of one state. If they use the clock, it is its time."""
    occupied = np.arange(len(spec.graph.states)) == state
    whole = spec.on_stay_clock if spec.design.stay_states[state] else spec
    given = {field.name: getattr(whole.design, field.name) for field in fields(Design)}
    own = replace(whole, design=_OneStateDesign(**given, occupied=occupied))
    vars(own)["timeline"] = whole.timeline_of(occupied)
    return own
