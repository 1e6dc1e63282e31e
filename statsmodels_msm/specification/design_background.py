"""The place of a background in a design: one more column, whose coefficient is known."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.background import Background
from statsmodels_msm.specification.design_layout import DesignLayout
from statsmodels_msm.specification.life_table import LOG_ZERO
from statsmodels_msm.specification.predictors import Kind

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True)
class BackgroundLayout(DesignLayout):
    """A layout in which some hazards may be an excess over a background."""

    known_column: int | None = None  # the log of the background, if the graph has one

    @property
    def _factor_uses(self) -> list[tuple[int, int]]:
        known = [(own, at) for own in self.graph.background for at in self._known_factors]
        return super()._factor_uses + known

    @property
    def _hazard_columns(self) -> list[int]:
        return [*super()._hazard_columns, self.known_column or 0]

    @property
    def _known_factors(self) -> list[int]:
        parts = () if self.known_column is None else self.columns[self.known_column]
        return [at for at, _ in parts]

    @property
    def background(self) -> Background | None:
        """The known hazard, if there is one and it is not left out."""
        return next((Background(self.factors[at].expression) for at in self._known_factors), None)

    @property
    def _known_coefficient(self) -> float:
        return 1.0 if self._known_factors else LOG_ZERO

    @cached_property
    def known_table(self) -> Floats:
        """What the background adds to `table`, whatever the parameters."""
        table = np.zeros((len(self.graph.origin), self.width))
        table[self.graph.known, self.known_column or 0] = self._known_coefficient
        return table

    @cached_property
    def net(self) -> "Self":
        """The same moves and columns, with a background of zero that needs no covariate."""
        if not self._known_factors:
            return self
        columns = [() if at == self.known_column else own for at, own in enumerate(self.columns)]
        design = replace(self, columns=tuple(columns))
        used = {name for one in design.hazard_factors.values() for name in one.expression.columns}
        return replace(
            design, types={name: self.types[name] for name in self.types if name in used}
        )

    def is_excess(self, predictor: int) -> bool:
        """Say whether a predictor is of a hazard over and above a background."""
        _, kind, place = self.predictors[predictor]
        own = self.graph.origin[place] if kind is Kind.PHASE else place
        return kind in (Kind.TRANSITION, Kind.PHASE) and own in self.graph.background
