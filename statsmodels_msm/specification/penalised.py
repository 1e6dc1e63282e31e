"""What every penalised term is: columns, penalty matrices, and a way to evaluate new rows.

Such a term's function returns a `PenalisedCall`. The first one learns a `Basis` from the
data, and after that a call only carries the arguments of other rows. No later stage knows
which kind of basis it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from statsmodels_msm.numerics.arrays import Floats


class Basis(ABC):
    """The learnt columns of a penalised term. They sum to one in every row."""

    k: int  # the number of columns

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

    @abstractmethod
    def extrapolation(self, *arguments: Floats) -> str | None:
        """Finish the sentence '<term> ...' if these rows go beyond what was learnt."""


@dataclass(frozen=True)
class PenalisedCall:
    """A penalised term on some rows."""

    arguments: tuple[Floats, ...]
    by: Any  # multiplies the columns, or gives each level its own; or None
    learn: Callable[..., Basis]  # from all the finite values of each argument
