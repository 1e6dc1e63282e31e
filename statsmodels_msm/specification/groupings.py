"""The group of random(), in lme4's syntax: `a:b` is each pair, and `a / b` is `a` and `a:b`."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.categories import unboxed
from statsmodels_msm.specification.labels import plain

COMBINED = "_combined"  # the name of `combined` in a factor's code, and so in saved files
TYPICAL = "(a typical level)"  # stands for None where that would be read as a missing value

_TOKEN = re.compile(r"""  "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | // | . """, re.X | re.S)
_RANDOM = re.compile(r"random\((.*)\)", re.DOTALL)


def combined(*groups: Any) -> pd.Categorical:
    """Label each row by its levels of all the groups, as "north:3". It is missing if any is."""
    if any(map(np.isscalar, groups)):
        raise SpecificationError("Each side of `:` must be a column, without quotes.")
    found = [pd.factorize(unboxed(group), sort=True) for group in groups]
    codes = np.array([own for own, _ in found])
    names = [[_quoted(level) for level in levels] for _, levels in found]
    known = np.flatnonzero((codes >= 0).all(axis=0))
    present, cell = np.unique(codes[:, known], axis=1, return_inverse=True)
    parts = ([own[at] for own, at in zip(names, one, strict=True)] for one in present.T)
    labels = [TYPICAL if TYPICAL in own else ":".join(own) for own in parts]
    place, levels = pd.factorize(np.array(labels, dtype=object))
    level = np.full(codes.shape[1], -1)
    level[known] = place[cell.ravel()]
    return pd.Categorical.from_codes(level, pd.Index(levels, dtype=object))


def _quoted(level: Any) -> str:
    """Write a level so that no two combinations get one label."""
    text = str(plain(level))
    return repr(text) if ":" in text or text.startswith(("'", '"')) else text


def spelt(factor: str, as_python: bool = False) -> str:
    """Return a factor's name: random(a:b), however it was spaced and bracketed; or its code."""
    before, group, after = _around_group(factor)
    parts = _operands(group, ":")
    if len(parts) < 2 or (as_python and not all(parts)):
        return factor
    return before + (f"{COMBINED}({', '.join(parts)})" if as_python else ":".join(parts)) + after


def nested(factor: str, has_column: Callable[[str], bool]) -> list[str]:
    """Write random(a / b) as random(a) and random(a:b). With a constant, `/` still divides."""
    before, group, after = _around_group(factor)
    parts = _operands(group, "/")
    if len(parts) < 2 or not all(map(has_column, parts)):
        return [spelt(factor)]
    return [spelt(before + ":".join(parts[: at + 1]) + after) for at in range(len(parts))]


def _around_group(factor: str) -> tuple[str, str, str]:
    """Cut a call of random() before and after its group. Any other factor has an empty one."""
    call = _RANDOM.fullmatch(factor)
    arguments = _split(call[1], ",") if call else []
    for at, given in enumerate(arguments):
        keyword = "group=" if given.startswith("group=") else ""
        if keyword or not re.match(r"\w+=(?!=)", given):
            before = "".join(f"{one}, " for one in arguments[:at])
            after = "".join(f", {one}" for one in arguments[at + 1 :])
            return f"random({before}{keyword}", given.removeprefix(keyword), f"{after})"
    return factor, "", ""


def _operands(text: str, sign: str) -> list[str]:
    """List what a sign joins, however the operands are bracketed."""
    parts = _split(text, sign)
    if len(parts) > 1:
        return [operand for part in parts for operand in _operands(part, sign)]
    inner = _operands(text[1:-1], sign) if text.startswith("(") and text.endswith(")") else []
    return inner if len(inner) > 1 else [text]


def _split(text: str, sign: str) -> list[str]:
    """Split at a sign, outside brackets and quotes. Unbalanced text has no parts."""
    parts = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        if token in "([{":
            depth += 1
        elif token in ")]}":
            depth -= 1
        if depth < 0:
            return []
        if token == sign and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]
