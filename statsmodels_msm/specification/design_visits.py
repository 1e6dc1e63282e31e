"""The place of visit rates in a design. They are the study's, and predictions leave them out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from statsmodels_msm.specification.design_stay import StayLayout

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True)
class VisitLayout(StayLayout):
    """A layout with rates of prompted visits beside the hazards."""

    @cached_property
    def unobserved(self) -> "Self":
        """The same parameters and columns. Those of visits do nothing, and need no covariate."""
        if self.graph.unobserved is self.graph:
            return self
        design = replace(self, graph=self.graph.unobserved)
        factors = design.hazard_factors
        columns = [
            parts if at >= self.width or factors.keys() >= dict(parts).keys() else ()
            for at, parts in enumerate(self.columns)
        ]
        used = {name for one in factors.values() for name in one.expression.columns}
        types = {name: own for name, own in self.types.items() if name in used}
        stay = self.stay if design.stay_factors else None
        return replace(design, columns=tuple(columns), types=types, stay=stay)
