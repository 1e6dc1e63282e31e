"""The levels of what a factor evaluates to: labels, a Categorical, or either inside patsy's C()."""

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, require_count, shown
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.specification.labels import in_order, plain, positions
from statsmodels_msm.specification.limits import LIMITS


def is_boxed(value: Any) -> bool:
    """Recognise what patsy's C() returns."""
    return hasattr(value, "contrast") and not isinstance(value, pd.Series | pd.DataFrame)


def unboxed(value: Any) -> Any:
    """Return a column that has a dtype, out of C() if it is in one."""
    value = value.data if is_boxed(value) else value
    return value if hasattr(value, "dtype") else np.asarray(value)


def is_categorical(value: Any) -> bool:
    """Say whether values are labels or conditions, or are marked by C()."""
    return is_boxed(value) or unboxed(value).dtype.kind not in "iufc"


def factorize(value: Any) -> tuple[Ints, list[Any]]:
    """Return the codes and the distinct values."""
    codes, seen = pd.factorize(unboxed(value))
    return codes, list(seen)


def levels_of(value: Any, keep_unused: bool = False) -> tuple[Any, ...]:
    """Return the levels, in the order that was declared, or else sorted."""
    if is_boxed(value) and value.levels is not None:
        require_count(len(value.levels), 0, "len(levels)", most=LIMITS["random effects"])
        return tuple(map(plain, value.levels))
    seen = set(map(plain, factorize(value)[1]))
    dtype = unboxed(value).dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return tuple(one for one in map(plain, dtype.categories) if keep_unused or one in seen)
    is_boolean = all(isinstance(level, bool) for level in seen)
    return (False, True) if is_boolean else tuple(in_order(seen))


def level_codes(term: str, value: Any, levels: tuple[Any, ...], besides: str = "") -> Ints:
    """Return each row's position among the levels, or -1 where missing."""
    codes, seen = factorize(value)
    found = positions(seen, levels)
    if -1 in found:
        rule = f"{term} has no level {shown(plain(seen[found.index(-1)]))} in the fitted data."
        raise DataError(f"{rule} Use one of: {listing(levels, most=20)}{besides}.")
    return np.array([*found, -1])[codes]
