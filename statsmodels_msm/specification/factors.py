"""A factor with all that it learnt from the data: levels, centres, a spline's range.

It is learnt once, and after that only evaluated, on pieces, profiles and new rows.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.expressions import Expression, argument, called, names_in
from statsmodels_msm.specification.labels import in_order, plain, positions
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.penalised import Basis, PenalisedCall

Variables = Mapping[str, Any]


@dataclass(frozen=True)
class Factor:
    """Numeric columns, a categorical, or a penalised term (with the levels of its `by`)."""

    expression: Expression
    width: int
    levels: tuple[Any, ...] | None = None
    basis: Basis | None = None

    @property
    def categorical(self) -> bool:
        """Whether `values` gives level codes."""
        return self.levels is not None and self.basis is None

    def values(self, variables: Variables) -> Any:
        """Return (width, rows) numbers, or level codes with -1 where missing."""
        value = self.expression.evaluate(variables)
        if self.basis is not None:
            return self._penalised(self.basis, value)
        if self.levels is not None:
            return self.codes(value, self.levels)
        return np.atleast_2d(np.asarray(value, dtype=float).T)

    def _penalised(self, basis: Basis, call: PenalisedCall) -> Floats:
        columns = basis(*call.arguments)
        if self.levels is None:
            return columns if call.by is None else columns * np.asarray(call.by, float)
        codes = self.codes(call.by, self.levels)
        member = np.equal.outer(np.arange(len(self.levels)), codes)
        member = np.where(codes < 0, np.nan, member)
        return (member[:, None, :] * columns).reshape(self.width, -1)

    def codes(self, value: Any, levels: tuple[Any, ...]) -> Ints:
        """Return each row's position among the levels, or -1 where missing."""
        codes, seen = _factorize(value)
        found = positions(seen, levels)
        if -1 in found:
            raise DataError(
                f"{self.expression.name} has no level {shown(plain(seen[found.index(-1)]))}"
                f" in the fitted data. Use one of: {listing(levels, most=20)}."
            )
        return np.array([*found, -1])[codes]


def _is_boxed(value: Any) -> bool:
    """Recognise what patsy's C() returns."""
    return hasattr(value, "contrast") and not isinstance(value, pd.Series | pd.DataFrame)


def _factorize(value: Any) -> tuple[Ints, list[Any]]:
    value = value.data if _is_boxed(value) else value
    codes, seen = pd.factorize(value if hasattr(value, "dtype") else np.asarray(value))
    return codes, list(seen)


def _is_categorical(value: Any) -> bool:
    if _is_boxed(value):
        return True
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return not pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_bool_dtype(dtype)


def _levels(value: Any, keep_unused: bool = False) -> tuple[Any, ...]:
    if _is_boxed(value) and value.levels is not None:
        return tuple(plain(level) for level in value.levels)
    value = value.data if _is_boxed(value) else value
    seen = {plain(level) for level in _factorize(value)[1]}
    require_within(
        "parameters",
        len(seen),
        "A term has that many levels. If the column holds numbers, leave out C().",
    )
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        every = [plain(level) for level in value.dtype.categories]
        return tuple(level for level in every if keep_unused or level in seen)
    is_boolean = all(isinstance(level, bool) for level in seen)
    return (False, True) if is_boolean else tuple(in_order(seen))


def learn_factor(
    expression: Expression, variables: Variables, as_given: Variables
) -> tuple[Factor, Any]:
    """Learn a factor from the rows of a panel. Also return its contrast, if any.

    In `variables` a subject's last row repeats the covariates before it, since the
    fit never uses its own. Those count for a spline's range alone, from `as_given`.
    """
    _memorise(expression, expression.tree, variables)
    value = expression.evaluate(variables)
    contrast = value.contrast if _is_boxed(value) else None
    if isinstance(value, PenalisedCall):
        factor = _learn_penalised(expression, value, expression.evaluate(as_given))
    elif _is_categorical(value):
        levels = _levels(value, keep_unused=called(expression.tree) == "piecewise")
        if len(levels) < 2:
            raise SpecificationError(
                f"{expression.name} is constant in the fitted rows: its only level is "
                f"{listing(levels)}. Remove the term."
            )
        factor = Factor(_without_contrast(expression), len(levels), levels)
    else:
        factor = Factor(expression, np.shape(value)[1] if np.ndim(value) == 2 else 1)
    if not isinstance(factor.expression.tree, ast.Name):
        _require_row_by_row(factor, variables)
    return factor, contrast


def _memorise(expression: Expression, node: ast.AST, variables: Variables) -> None:
    """Show the data to patsy's stateful transforms, innermost first."""
    for child in ast.iter_child_nodes(node):
        _memorise(expression, child, variables)
    if isinstance(node, ast.Call):
        key = ast.unparse(node.func).removesuffix(".transform")
        if key in expression.transforms:
            code = ast.unparse(node).replace(".transform", ".memorize_chunk", 1)
            expression.evaluate(variables, f"({code}, {key}.memorize_finish())")
            state = vars(expression.transforms[key])
            for name, value in state.items():  # long doubles differ between machines
                if isinstance(value, np.ndarray) and value.dtype == np.longdouble:
                    state[name] = value.astype(float)


def _without_contrast(expression: Expression) -> Expression:
    """Reduce C(x, ...) to x: the design keeps the contrast, as plain numbers."""
    tree = expression.tree
    if not isinstance(tree, ast.Call) or called(tree) != "C":
        return expression
    inner = argument(tree, 0, "data")
    kept = {k: v for k, v in expression.constants.items() if k in names_in(inner)}
    return replace(expression, code=ast.unparse(inner), constants=kept)


def _learn_penalised(expression: Expression, call: PenalisedCall, given: PenalisedCall) -> Factor:
    arguments = [np.append(*pair) for pair in zip(call.arguments, given.arguments, strict=True)]
    arguments = [x[np.isfinite(x)] for x in arguments]
    if any(not x.size or x.min() == x.max() for x in arguments):
        raise SpecificationError(f"{expression.name} is a spline in a constant. Remove the term.")
    basis = call.learn(*arguments)
    if call.by is None or pd.api.types.is_numeric_dtype(getattr(call.by, "dtype", None)):
        return Factor(expression, basis.k, None, basis)
    levels = _levels(call.by)
    require_within("parameters", basis.k * len(levels), "`by` has too many levels.")
    return Factor(expression, basis.k * len(levels), levels, basis)


def _require_row_by_row(factor: Factor, variables: Variables) -> None:
    """Refuse a term whose value in one row depends on the other rows."""
    own = {name: variables[name] for name in factor.expression.columns}
    count = len(next(iter(own.values())))
    rows = np.unique(np.linspace(0, count - 1, 200).astype(int))
    problem = SpecificationError(
        f"The term {factor.expression.name} depends on more than one row's own columns, "
        "so it would change between the fit and a prediction. Use center(x) or "
        "standardize(x), or store the values as a column of the table."
    )
    # A spline's argument says as much as its basis, and is far smaller.
    together = np.atleast_2d(_probe(factor, own))
    if together.shape[1] != count:
        raise problem
    sample = np.nan_to_num(together[0, rows])
    for row in {0, count - 1, rows[sample.argmin()], rows[sample.argmax()]}:
        try:
            alone = _probe(factor, {name: own[name][[row]] for name in own})
        except ValueError as error:
            raise problem from error
        same = np.size(alone) == len(together) and np.allclose(
            np.ravel(alone), together[:, row], rtol=1e-9, atol=1e-13, equal_nan=True
        )
        if not same:
            raise problem


def _probe(factor: Factor, variables: Variables) -> Any:
    if factor.basis is None:
        return factor.values(variables)
    call = factor.expression.evaluate(variables)
    if call.by is None:
        return np.stack(call.arguments)
    by = call.by if factor.levels is None else factor.codes(call.by, factor.levels)
    return np.stack([*call.arguments, np.asarray(by, dtype=float)])
