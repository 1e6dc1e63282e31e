"""Signs that the waves of a survey do not code a covariate in one way."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.specification.labels import as_number, folded, in_order

_FEWEST = 5  # rows: a rarer value may be absent from a wave by chance
_COMMON = 0.05  # of a wave's rows, likewise
_LARGEST_CODE = 9  # categories are coded by single digits
_STEADY = 1.25  # a ratio of two waves' medians that real change explains
_OTHER_UNIT = 2  # and one that it does not, if the other waves are steady
_SURELY_OTHER_UNIT = 30  # or whatever they do, as from days to months


def compare_codings(table: Table, name: Any, columns: list[Any]) -> None:
    """Warn of the first pair of waves that seem to differ in their codes or their unit."""
    waves = {column: _tally(table.frame[column]) for column in columns if column is not None}
    waves = {column: tally for column, tally in waves.items() if len(tally) > 1}
    pair = _other_codes(waves) or _other_unit(waves)
    if pair:
        holds = [f"{shown(one)} holds {listing(in_order(waves[one].index), 4)}" for one in pair]
        table.caution(
            f"In `varying`, the waves of {shown(name)} seem to be coded differently: "
            f"{', and '.join(holds)}. They are stacked as they are, so recode one to match."
        )


def _tally(column: pd.Series) -> pd.Series:
    """Count each value, as a number if it spells one."""
    codes, values = factorize(column)
    keys = [folded(one) if as_number(one) is None else as_number(one) for one in values]
    counts = np.bincount(codes[codes >= 0], minlength=len(keys))
    return pd.Series(counts).groupby(pd.Index(keys, dtype=object), sort=False).sum()


def _share_of_text(tally: pd.Series) -> float:
    return float(np.mean([isinstance(value, str) for value in tally.index]))


def _other_codes(waves: dict[Any, pd.Series]) -> tuple[Any, Any] | None:
    common = {
        name: frozenset(tally.index[tally >= max(_FEWEST, _COMMON * tally.sum())])
        for name, tally in waves.items()
    }
    drifting = len(set(common.values())) > 2  # as bands of age do
    for one, other in pairwise(waves):
        if {_share_of_text(waves[one]), _share_of_text(waves[other])} == {0, 1}:
            return one, other
        gone = common[one] - set(waves[other].index)
        new = common[other] - set(waves[one].index)
        are_codes = all(isinstance(v, str) or abs(v) <= _LARGEST_CODE for v in gone | new)
        if gone and new and are_codes and not drifting:
            return one, other
    return None


def _other_unit(waves: dict[Any, pd.Series]) -> tuple[Any, Any] | None:
    medians = {
        name: np.median(np.repeat(tally.index.to_numpy(float), tally))
        for name, tally in waves.items()
        if not _share_of_text(tally) and len(tally) > _LARGEST_CODE and tally.index.min() > 0
    }
    ratios = {
        (one, other): max(medians[one] / medians[other], medians[other] / medians[one])
        for one, other in pairwise(medians)
    }
    if not ratios:
        return None
    pair = max(ratios, key=lambda pair: ratios[pair])
    middles = np.sort(list(medians.values()))
    steady = np.min(middles[1:] / middles[:-1]) < _STEADY
    return pair if ratios[pair] > (_OTHER_UNIT if steady else _SURELY_OTHER_UNIT) else None
