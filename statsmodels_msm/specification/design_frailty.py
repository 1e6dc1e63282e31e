"""The place of a frailty in a design: one more column, which holds z, and its loadings.

The group is no covariate. It says only whose likelihoods share a z.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.design_layout import DesignLayout
from statsmodels_msm.specification.predictors import Term

FRAILTY = "(frailty)"  # the key of z among rows' columns. Without it, z is 1


@dataclass(frozen=True)
class Frailty:
    """The term, the table's column of levels, and the design's column of z."""

    term: str
    group: str
    column: int = 0  # until the design is laid out


@dataclass(frozen=True)
class FrailtyLayout(DesignLayout):
    """A layout whose log hazards may gain loadings times a standard normal z."""

    frailty: Frailty | None = None

    @cached_property
    def loadings(self) -> Ints:
        """The positions of the loadings among the parameters."""
        return np.flatnonzero(self.column == (self.frailty.column if self.frailty else -1))

    def is_frailty(self, term: Term) -> bool:
        """Say whether a term is the frailty. It has no factors."""
        return term.params[0] in self.loadings

    def at_frailty(self, params: Floats, z: Any) -> Floats:
        """Return (..., parameters) with the loadings times z: the plain model at that z."""
        found = np.array(params, dtype=float)
        found[..., self.loadings] *= z
        return found

    def refuse_frailty(self, what: str, remedy: str = "Fit the model without it for this.") -> None:
        """Refuse what would ignore a frailty."""
        if self.frailty:
            raise SpecificationError(f"{what} cannot allow for {self.frailty.term}. {remedy}")
