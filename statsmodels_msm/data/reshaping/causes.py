"""A column of causes of death."""

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.reshaping.tables import other_columns, require, stacked_labels
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.numerics.arrays import Bools, Ints

_MOST_CAUSES = 20  # in a column of numbers: more are times


def read_causes(table: Table, who: Ints, name: Any) -> pd.Series:
    """Return each subject's cause, from whichever of their rows hold it."""
    found = np.full(who.max() + 1, -1)
    if name is None:
        return pd.Series(None, range(len(found)), dtype=object)
    codes, labels = stacked_labels([table.column(name, "`cause`")])
    np.maximum.at(found, who, codes)
    rule = f"A subject has one {shown(name)}."
    agrees = (codes < 0) | (codes == found[who])
    require(table, agrees, rule, "Give all their rows the same, or none.", [name])
    return pd.Series(np.array([*labels, None], dtype=object)[found])


def suspect_causes(table: Table, who: Ints, dead: Any, died: Any, dying: Bools) -> None:
    """Warn if the label for death is the name of a column that tells deaths apart."""
    if dead not in other_columns(table, [died]):
        return
    column = table.frame[dead][dying[who]]
    codes, values = factorize(column)
    # An indicator of death may differ between the rows of a subject, and a cause cannot.
    by_subject = pd.Series(codes[codes >= 0]).groupby(who[dying[who]][codes >= 0])
    if (by_subject.nunique() > 1).any() or column.dtype.kind in "mM":
        return
    if len(values) > 1 and (column.dtype.kind not in "iuf" or len(values) <= _MOST_CAUSES):
        table.caution(
            f"`dead` is a label, so every death gets the state {shown(dead)}. To take the states "
            f"from that column ({listing(values, 4)}), pass cause={shown(dead)}, and as `dead` a "
            "label for a death of unknown cause."
        )
