"""The place of the stay clock in a design: which factors use it, and in which states."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from statsmodels_msm.numerics.arrays import Bools
from statsmodels_msm.specification.column_types import (
    ColumnType,
)
from statsmodels_msm.specification.design_layout import DesignLayout
from statsmodels_msm.specification.stay import ENTERED, on_stay_clock

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True)
class StayLayout(DesignLayout):
    """A layout whose hazards may depend on the time since entering a state."""

    stay: str | None = None  # the name of the stay clock, if a hazard uses it

    @property
    def constant(self) -> bool:
        """Whether none does, nor on the time of entry."""
        return not self.varies and not self.stay

    @cached_property
    def inputs(self) -> dict[str, ColumnType]:
        """All that hazards need of a row beside its time: `types`, and any time of entry."""
        return self.types | {ENTERED: ColumnType()} if self.stay else self.types

    def inputs_of(self, columns: Bools) -> list[str]:
        """Name the covariates that are part of some design columns."""
        inputs = [self._inputs(self.columns[at]) for at in np.flatnonzero(columns)]
        return [name for name in self.inputs if any(name in used for used in inputs)]

    @cached_property
    def stay_factors(self) -> list[int]:
        """The factors that use the stay clock."""
        found = self.hazard_factors.items()
        return [at for at, one in found if {ENTERED, self.stay} & {*one.expression.columns}]

    @cached_property
    def stay_states(self) -> Bools:
        """Whether each state's hazards use it."""
        none = np.zeros(len(self.graph.states), dtype=bool)
        return np.any([none, *(self.factor_states[at] for at in self.stay_factors)], axis=0)

    def uses_stay(self, transition: int) -> bool:
        """Say whether a transition's hazard does."""
        return any(own == transition and at in self.stay_factors for own, at in self._factor_uses)

    @property
    def homogeneous(self) -> bool:
        """Whether a stay has the same hazards whenever it begins."""
        factors = self.on_stay_clock.hazard_factors.values()
        return not any({ENTERED, self.time} & {*one.expression.columns} for one in factors)

    @cached_property
    def on_stay_clock(self) -> "Self":
        """The same hazards, as functions of the time since entry. `time` names that clock."""
        if self.stay in (None, self.time):
            return self
        stay = str(self.stay)
        factors = list(self.factors)
        for at, one in self.hazard_factors.items():
            factors[at] = one.rewritten(on_stay_clock(one.expression, self.time, stay))
        return replace(self, time=stay, factors=tuple(factors))
