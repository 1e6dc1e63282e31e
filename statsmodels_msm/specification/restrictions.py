"""Linear restrictions R @ params = q, written by parameter name."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsmodels_msm._messages import require_short, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats


def read_restrictions(given: Any, names: Sequence[str], where: str) -> tuple[Floats, Floats]:
    """Read restrictions in any form that statsmodels' `t_test` takes."""
    # patsy cannot parse a name that starts with a sign or a bracket, so it sees aliases.
    aliases = {name: f"p{at}_" for at, name in enumerate(names)}
    texts = [given] if isinstance(given, str) else given
    original = given
    if isinstance(given, Mapping):
        require_names(given, names, where)
        given = {aliases[name]: value for name, value in given.items()}
    elif isinstance(texts, list | tuple) and all(isinstance(t, str) for t in texts):
        given = [_aliased(text, aliases, where) for text in texts]
    try:
        parsed = patsy.DesignInfo(list(aliases.values())).linear_constraint(given)
    except (patsy.PatsyError, ArithmeticError, LookupError, ValueError, TypeError) as error:
        raise SpecificationError(
            f"Cannot read {original!r} in {where}: {getattr(error, 'message', error)}. "
            f'Write linear equations such as "{names[0]} = 0", or give a matrix with '
            f"{len(names)} columns."
        ) from error
    return np.array(parsed.coefs, dtype=float), parsed.constants.ravel().astype(float)


def _aliased(text: str, aliases: dict[str, str], where: str) -> str:
    longest_first = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True)))
    pattern = rf"(?<![\w.])(?:{longest_first})(?![\w:\[(])"
    result = re.sub(pattern, lambda match: f" {aliases[match[0]]} ", text)
    for word in re.findall(r"[^\s=,*/+]+", result):
        if not re.fullmatch(r"[-()]*(p\d+_|[\d.]+([eE]-?\d*)?)?[-()]*", word):
            raise unknown("parameter", word, aliases, where)
    return result


def require_names(given: Any, names: Sequence[str], where: str) -> None:
    """Refuse any label that is not a parameter's name."""
    known = set(names)
    for name in given:
        if name not in known:
            raise unknown("parameter", name, names, where)


def read_params(given: Any, names: Sequence[str], where: str, partial: bool = False) -> Floats:
    """Read parameter values by position or by name. Those left out are NaN."""
    require_short(given, where.strip("`"))
    by_position = isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex)
    if isinstance(given, Mapping | pd.Series) and not by_position:
        require_names(given.keys(), names, where)
        absent = [name for name in names if name not in given]
        if absent and not partial:
            raise SpecificationError(f"{where} lacks a value for: {', '.join(absent)}.")
        values = np.array([given.get(name, np.nan) for name in names], dtype=float)
        stated = values[[name in given for name in names]]
    else:
        values = stated = np.asarray(given, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(stated).all():
        raise SpecificationError(
            f"{where} must hold {len(names)} finite values, one for every parameter, "
            "tied and fixed ones too; or map names to finite values."
        )
    return values
