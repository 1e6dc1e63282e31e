"""A factor with all that it learnt from the data: levels, centres, a spline's range.

It is learnt once, and after that only evaluated, on pieces, profiles and new rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.column_types import Columns, ColumnType, restore
from statsmodels_msm.specification.expressions import Expression
from statsmodels_msm.specification.labels import plain, positions
from statsmodels_msm.specification.penalised import Basis, LevelBasis, PenalisedCall

Variables = Mapping[str, Any]


@dataclass(frozen=True)
class Probe:
    """A factor's values on made-up rows, which hold no subject's values."""

    types: dict[str, ColumnType]
    columns: Columns
    values: Floats

    def variables(self) -> Variables:
        """Return the rows as formulas see them."""
        return restore(self.types, self.columns)


@dataclass(frozen=True)
class Factor:
    """Numeric columns, a categorical, or a penalised term (with the levels of its `by`)."""

    expression: Expression
    width: int
    levels: tuple[Any, ...] | None = None
    basis: Basis | None = None
    probe: Probe | None = None  # if it uses anything of the caller's that might yet change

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
        if self.basis is not None:
            return self._penalised(self.basis, value)
        if self.levels is not None:
            return self.codes(value, self.levels)
        return np.atleast_2d(np.asarray(value, dtype=float).T)

    def level(self, variables: Variables) -> Ints:
        """Return each row's level of a random effect, or -1 for a typical one."""
        return self.codes(self.expression.evaluate(variables).arguments[0], self.groups)

    def require_unchanged(self) -> None:
        """Refuse to go on if the user's code no longer does what it did."""
        probe = self.probe
        if probe is None:
            return
        try:
            now = row_values(replace(self, probe=None), probe.variables())
        except ValueError:
            now = np.empty(0)
        if not alike(now, probe.values):
            raise SpecificationError(
                f"The term {self.expression.name} no longer gives the values that it gave when "
                "the model was built: something that it uses has changed. Restore that, or "
                "build the model again."
            )

    def _penalised(self, basis: Basis, call: PenalisedCall) -> Floats:
        columns = basis(*(one.data if is_boxed(one) else one for one in call.arguments))
        if self.levels is None:
            return columns if call.by is None else columns * np.asarray(call.by, float)
        codes = self.codes(call.by, self.levels)
        member = np.equal.outer(np.arange(len(self.levels)), codes)
        member = np.where(codes < 0, np.nan, member)
        return (member[:, None, :] * columns).reshape(self.width, -1)

    def codes(self, value: Any, levels: tuple[Any, ...]) -> Ints:
        """Return each row's position among the levels, or -1 where missing."""
        codes, seen = factorize(value)
        found = positions(seen, levels)
        if -1 in found:
            raise DataError(
                f"{self.expression.name} has no level {shown(plain(seen[found.index(-1)]))}"
                f" in the fitted data. Use one of: {listing(levels, most=20)}"
                + (", or None for a typical level." if isinstance(self.basis, LevelBasis) else ".")
            )
        return np.array([*found, -1])[codes]


def is_boxed(value: Any) -> bool:
    """Recognise what patsy's C() returns."""
    return hasattr(value, "contrast") and not isinstance(value, pd.Series | pd.DataFrame)


def factorize(value: Any) -> tuple[Ints, list[Any]]:
    """Return the codes and the distinct values of what a factor evaluates to."""
    value = value.data if is_boxed(value) else value
    codes, seen = pd.factorize(value if hasattr(value, "dtype") else np.asarray(value))
    return codes, list(seen)


def alike(one: Floats, other: Floats) -> bool:
    """Say whether two sets of values are equal but for rounding."""
    return one.size == other.size and np.allclose(
        one.ravel(), other.ravel(), rtol=1e-9, atol=1e-13, equal_nan=True
    )


def row_values(factor: Factor, variables: Variables) -> Floats:
    """Return a factor's values; or a penalised one's arguments, which say as much in less."""
    if factor.basis is None:
        return np.atleast_2d(factor.values(variables))
    call = factor.expression.evaluate(variables)
    arguments = [factor.level(variables)] if call.learn is None else call.arguments
    if call.by is None:
        return np.stack(arguments)
    by = call.by if factor.levels is None else factor.codes(call.by, factor.levels)
    return np.stack([*arguments, np.asarray(by, dtype=float)])
