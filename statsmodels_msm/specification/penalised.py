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

from statsmodels_msm._messages import listing
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.categories import level_codes, levels_of
from statsmodels_msm.specification.limits import require_within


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
    def kind(self) -> str:
        """What a figure shows of the term."""
        return "curve" if len(self.ranges) == 1 else "surface"

    def extrapolation(self, *arguments: Floats) -> str | None:
        """Finish the sentence '<term> ...' if these rows go beyond what was learnt."""
        return None

    @property
    def margins(self) -> tuple["Basis", ...]:
        """The basis of each argument, for a term that has several."""
        return (self,)

    def breaks(self, linear: bool) -> Floats | Callable[[Floats], Any] | None:
        """Say where to cut time, when the argument moves with it, perhaps as a `linear` function.

        That is at these values of the argument, wherever this function of it jumps, or nowhere.
        """
        return None

    @property
    def coefficients(self) -> list[tuple[Any, int]]:
        """The label of each coefficient, and the column that it multiplies."""
        return [(column, column) for column in range(self.k)]

    def as_numbers(self, term: str, *arguments: Any) -> tuple[Any, ...]:
        """Return the arguments as numbers."""
        return arguments

    def may_repeat(self, k_levels: int) -> bool:
        """Say whether a factor with so many levels could leave this term nothing to explain."""
        return False


@dataclass(frozen=True)
class LevelBasis(Basis):
    """Random effects: a column for each level, and the identity as their penalty.

    Neither is ever written out. The design holds one column of ones in their place, and each
    row's level picks its coefficient.
    """

    levels: tuple[Any, ...]
    k = 1
    kind = "levels"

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

    @property
    def coefficients(self) -> list[tuple[Any, int]]:
        """Every level's effect multiplies the one column."""
        return [(level, 0) for level in self.levels]

    def as_numbers(self, term: str, *arguments: Any) -> tuple[Any, ...]:
        """Return each row's level, or -1 for a typical one."""
        return (level_codes(term, arguments[0], self.levels, ", or None for a typical level"),)

    def may_repeat(self, k_levels: int) -> bool:
        """Say so if it has a level for every group."""
        return k_levels >= len(self.levels)


@dataclass(frozen=True)
class PenalisedCall:
    """A penalised term on some rows."""

    arguments: tuple[Any, ...]
    by: Any  # multiplies the columns, or gives each level its own; or None
    learn: Callable[..., Basis]  # from the rows' weights and each argument
    needs_every_row: bool = True  # or else it learns only from ranges and levels

    def basis(self, term: str, weights: Floats, unweighted: "PenalisedCall") -> Basis:
        """Learn the basis from these rows. The `unweighted` ones count for its range alone."""
        arguments = np.hstack([np.stack(self.arguments), np.stack(unweighted.arguments)])
        weights = np.append(weights, np.zeros(len(unweighted.arguments[0])))
        finite = np.isfinite(arguments).all(axis=0)
        if not finite.all():
            weights, arguments = weights[finite], arguments[:, finite]
        if not finite.any() or not np.ptp(arguments, axis=1).all():
            raise SpecificationError(f"{term} is a spline in a constant. Remove the term.")
        try:
            return self.learn(weights, *arguments)
        except SpecificationError as error:
            raise SpecificationError(f"In {term}: {error}") from None


class GroupingCall(PenalisedCall):
    """A term whose argument is labels, and which learns from their levels alone."""

    def basis(self, term: str, weights: Floats, unweighted: PenalisedCall) -> Basis:
        """Learn the basis from the levels of these rows."""
        levels = levels_of(self.arguments[0])
        require_within("random effects", len(levels), f"Merge levels of {term}.")
        if len(levels) < 2:
            raise SpecificationError(
                f"{term} needs two levels or more, and the fitted rows have only "
                f"{listing(levels)}. Remove the term."
            )
        return self.learn(levels)
