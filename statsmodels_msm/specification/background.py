"""A known hazard, such as a population's mortality, beside the fitted excess.

It is a second move of the expanded graph, with the same source and target. Its log rate is one
design column, whose factor looks up a table, and whose coefficient of 1 is no parameter.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import starmap
from numbers import Real
from typing import Any

import numpy as np

from statsmodels_msm.specification.expressions import Expression, called
from statsmodels_msm.specification.life_table import (
    LifeTable,
    as_numbers,
    is_banded,
    same_table,
    why_outside,
)

BACKGROUND = "(background)"  # the factor's name
TABLE = "_table"  # among the constants of its code
_MOST_CODES = 8  # consecutive whole numbers, which are then more likely codes than bands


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
        """Say whether another looks up the same rates, by the same rule for each key."""
        return same_table(self.table, other.table) and self._rules == other._rules

    @property
    def _rules(self) -> dict[str, str]:
        return dict(zip(self.table["keys"], map(self._spelt, self.arguments), strict=True))

    def _spelt(self, node: ast.AST) -> str:
        """Spell code by its columns and values, without `I` or `C`, and with sums in order."""
        own = self.expression
        columns = {own.variable(name): name for name in own.columns}
        if isinstance(node, ast.Name) and node.id in columns:
            return f"column {columns[node.id]!r}"
        if isinstance(value := own.constant(node), Real):
            return repr(float(value))
        if isinstance(node, ast.Call) and called(node) in ("I", "C"):
            return self._spelt(node.args[0])
        parts = list(map(self._spelt, ast.iter_child_nodes(node)))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
            parts.sort()
        fields = [one for _, one in ast.iter_fields(node) if isinstance(one, str)]
        return f"{type(node).__name__}({', '.join(fields + parts)})"

    def other_codes(self, at: int, values: Any) -> str | None:
        """Say so if a key's numbers look like codes, and some of these values are none of them."""
        ends = self.table["cells"][at]
        if not is_banded(ends) or not 1 < len(ends) <= _MOST_CODES or (np.diff(ends) != 1).any():
            return None
        numbers = as_numbers(values)
        beyond = numbers[numbers >= ends[-1] + 1]
        if not beyond.size:
            return None
        return (
            f"In `background`, {self.table['by'][at]} takes values that the table lacks "
            f"({beyond.min():g}), which get the rates of {self.table['keys'][at]} = {ends[-1]:g}: "
            "numbers are the lower ends of bands. If they are codes, code both alike."
        )

    def extrapolation(self, variables: Mapping[str, Any], time: str) -> list[str]:
        """Say that of each key that stands still."""
        still = (
            pair for pair in enumerate(self.values(variables)) if pair[0] not in self.moving(time)
        )
        return list(filter(None, starmap(self.other_codes, still)))

    def why_undefined(self, variables: Mapping[str, Any], row: int) -> str:
        """Say why one of these rows has no rate."""
        return why_outside(self.table, self.values(variables), row)
