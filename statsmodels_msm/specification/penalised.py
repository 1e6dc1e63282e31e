"""What every penalised term is: columns, penalty matrices, and a way to evaluate new rows.

Such a term's function returns a `PenalisedCall`. The first one learns a `Basis` from the
data, and after that a call only carries the arguments of other rows. No later stage knows
which kind of basis it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from statsmodels_msm.numerics.arrays import Floats


class Basis(ABC):
    """The learnt columns of a penalised term. They sum to one in every row."""

    k: int  # the number of columns
    levels: tuple[Any, ...] = ()  # of a grouping, each with its own coefficient

    @abstractmethod
    def __call__(self, *arguments: Floats) -> Floats:
        """Return the columns on these rows, as (k, rows)."""

    @property
    @abstractmethod
    def penalties(self) -> tuple[Floats, ...]:
        """The matrices D, each penalised as lambda D'D with a lambda of its own."""

    @property
    @abstractmethod
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The least and the greatest value of each argument in the fitted rows."""

    @property
    def is_curve(self) -> bool:
        """Whether the term is a function of one number."""
        return len(self.ranges) == 1 and not self.levels

    def extrapolation(self, *arguments: Floats) -> str | None:
        """Finish the sentence '<term> ...' if these rows go beyond what was learnt."""
        return None


@dataclass(frozen=True)
class LevelBasis(Basis):
    """Random effects: a column for each level, and the identity as their penalty.

    Neither is ever written out. The design holds one column of ones in their place, and each
    row's level picks its coefficient.
    """

    levels: tuple[Any, ...]
    k = 1

    def __call__(self, *arguments: Floats) -> Floats:
        """Return that column."""
        return np.ones((1, len(arguments[0])))

    @property
    def penalties(self) -> tuple[Floats, ...]:
        """One penalty, with no rows to write."""
        return (np.empty((0, len(self.levels))),)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The positions of the levels."""
        return ((0, len(self.levels) - 1),)


@dataclass(frozen=True)
class PenalisedCall:
    """A penalised term on some rows."""

    arguments: tuple[Any, ...]
    by: Any  # multiplies the columns, or gives each level its own; or None
    learn: Callable[..., Basis] | None  # from the rows' weights and each argument; None for levels
