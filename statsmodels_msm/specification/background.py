"""A known hazard, such as a population's mortality, beside the fitted excess.

It is a second move of the expanded graph, with the same source and target. Its log rate is one
design column, whose factor looks up a table, and whose coefficient of 1 is no parameter.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from statsmodels_msm.specification.expressions import Expression
from statsmodels_msm.specification.life_table import LifeTable, same_table, why_outside

BACKGROUND = "(background)"  # the factor's name
TABLE = "_table"  # among the constants of its code


@dataclass(frozen=True)
class Background:
    """The parts of that factor's code."""

    expression: Expression

    @property
    def table(self) -> LifeTable:
        """The rates."""
        found: LifeTable = self.expression.constants[TABLE]
        return found

    @property
    def arguments(self) -> list[ast.expr]:
        """The code of each key."""
        return list(getattr(self.expression.tree, "args", ())[1:])

    def values(self, variables: Mapping[str, Any]) -> list[Any]:
        """Evaluate each key."""
        return [self.expression.part(one, variables) for one in self.arguments]

    def moving(self, time: str) -> list[int]:
        """List the positions of the keys that move with time."""
        return [at for at, one in enumerate(self.arguments) if self.expression.mentions(one, time)]

    @property
    def described(self) -> str:
        """The keys, with their expressions."""
        pairs = zip(self.table["keys"], self.table["by"], strict=True)
        return ", ".join(key if key == by else f"{key} = {by}" for key, by in pairs)

    def is_like(self, other: "Background") -> bool:
        """Say whether another looks up the same rates, with the same columns for each key."""
        return same_table(self.table, other.table) and self._inputs == other._inputs

    @property
    def _inputs(self) -> dict[str, set[str]]:
        own = self.expression
        used = ({n for n in own.columns if own.mentions(one, n)} for one in self.arguments)
        return dict(zip(self.table["keys"], used, strict=True))

    def why_undefined(self, variables: Mapping[str, Any], row: int) -> str:
        """Say why one of these rows has no rate."""
        return why_outside(self.table, self.values(variables), row)
