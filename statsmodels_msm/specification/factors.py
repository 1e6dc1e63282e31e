"""A factor with all that it learnt from the data: levels, centres, a spline's range.

It is learnt once, and after that only evaluated, on pieces, profiles and new rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.categories import level_codes, unboxed
from statsmodels_msm.specification.column_types import Columns, ColumnType, restore
from statsmodels_msm.specification.expressions import Expression
from statsmodels_msm.specification.penalised import Basis

Variables = Mapping[str, Any]


@dataclass(frozen=True)
class Probe:
    """A factor's inputs on made-up rows, which hold no subject's values."""

    types: dict[str, ColumnType]
    columns: Columns
    values: Floats
    expression: Expression | None = None  # that gave them, if the factor's has been rewritten


@dataclass(frozen=True)
class Factor:
    """Numeric columns, a categorical, or a penalised term (with the levels of its `by`)."""

    expression: Expression
    width: int
    levels: tuple[Any, ...] | None = None
    basis: Basis | None = None
    probe: Probe | None = None  # if it uses anything of the caller's that might yet change
    typical: Floats | None = None  # the means of its columns, for states that have no use for it

    @property
    def categorical(self) -> bool:
        """Whether `values` gives level codes."""
        return self.levels is not None and self.basis is None

    @property
    def groups(self) -> tuple[Any, ...]:
        """The levels that have a random effect each: none, for most factors."""
        return self.basis.levels if self.basis else ()

    def values(self, variables: Variables) -> Any:
        """Return (width, rows) numbers, or level codes with -1 where missing."""
        self.require_unchanged()
        value = self.expression.evaluate(variables)
        if self.basis is None:
            return self._plain(value)
        columns = self.basis(*map(unboxed, value.arguments))
        if value.by is None:
            return columns
        by = self._plain(value.by)
        if self.levels is None:
            return columns * by
        member = np.equal.outer(np.arange(len(self.levels)), by)
        member = np.where(by < 0, np.nan, member)
        return (member[:, None, :] * columns).reshape(self.width, -1)

    def _plain(self, value: Any) -> Any:
        if self.levels is not None:
            return level_codes(self.expression.name, value, self.levels)
        return np.atleast_2d(np.asarray(value, dtype=float).T)

    def inputs(self, variables: Variables) -> Floats:
        """Return (any, rows) numbers that fix the columns: for a basis, its arguments and `by`."""
        value = self.expression.evaluate(variables)
        if self.basis is None:
            return np.atleast_2d(self._plain(value))
        by = [] if value.by is None else [self._plain(value.by)]
        return np.vstack([*self.basis.as_numbers(self.expression.name, *value.arguments), *by])

    def level(self, variables: Variables) -> Ints:
        """Return each row's level of a random effect, or -1 for a typical one."""
        return self.inputs(variables)[0].astype(int)

    def rewritten(self, expression: Expression) -> "Factor":
        """Return the factor with other code, which gives the same values from other columns."""
        probe = self.probe and replace(self.probe, expression=self.expression)
        return replace(self, expression=expression, probe=probe)

    def require_unchanged(self) -> None:
        """Refuse to go on if the user's code no longer does what it did."""
        probe = self.probe
        if probe is None:
            return
        try:
            probed = replace(self, expression=probe.expression) if probe.expression else self
            now = probed.inputs(restore(probe.types, probe.columns))
        except ValueError:
            now = np.empty(0)
        if not alike(now, probe.values):
            raise SpecificationError(
                f"The term {self.expression.name} no longer gives the values that it gave when "
                "the model was built: something that it uses has changed. Restore that, or "
                "build the model again."
            )


def alike(one: Floats, other: Floats) -> bool:
    """Say whether two sets of values are equal but for rounding."""
    return one.size == other.size and np.allclose(
        one.ravel(), other.ravel(), rtol=1e-9, atol=1e-13, equal_nan=True
    )
