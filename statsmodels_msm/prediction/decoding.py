"""The probable true states of a table's rows, on its own index."""

import base64
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import counted, shown, warn
from statsmodels_msm.data.cleaning import Wanted, read_panel, read_states
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.data.times import read_dates, read_plain_times
from statsmodels_msm.exceptions import DataError, PredictionWarning
from statsmodels_msm.likelihood.decoding import Decoding, decode_panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.specification import Specification

SUBJECTS = "subjects"  # the key of those digests, in the `attrs` of a decoded table


def require_time_as_fitted(roles: Roles, table: Table) -> None:
    """Refuse other subjects whose times are of another kind than the fit can count."""
    given = read_dates(table, roles.time, "the formula")
    if given is None:
        usable = roles.time_unit is None or not read_plain_times(table, roles.time).size
    elif given.dtype.kind == "M":
        usable = roles.time_origin is not None
    else:
        usable = roles.time_unit is not None
    if not usable:
        dated = "durations" if roles.time_origin is None else "dates"
        raise DataError(
            f"In the fitted table, column {shown(roles.time)} held "
            f"{dated if roles.time_unit else 'numbers'}. Convert it to those, on the same scale."
        )


def decode_table(
    spec: Specification, table: Table, params: Floats, filtered: bool, phases: bool
) -> pd.DataFrame:
    """Return the likeliest path, and the probability of each state or phase."""
    graph = spec.graph
    require_time_as_fitted(spec.roles, table)
    panel = read_panel(table, Wanted.of(spec), decoding=True)
    found = decode_panel(spec, panel, params, by_phase=phases)
    warn_of_cut_search(panel, found, np.arange(len(panel.row)))
    shares = found.filtered if filtered else found.smoothed
    path = found.paths.so_far if filtered else found.paths.whole
    if not phases:
        shares = np.add.reduceat(shares, graph.entry, axis=1)
    labels = (graph.expanded if phases else graph).states
    values = np.full((len(table.frame), len(labels)), np.nan)
    likeliest = np.full(len(table.frame), -1)
    # A death needs no decoding, even where the fit has no use for its row.
    code = read_states(table, spec.roles, spec.codes)
    dead = np.flatnonzero(np.append(spec.codes.absorbing & spec.codes.known, False)[code])
    state = spec.codes.masks.argmax(axis=1)[code[dead]]
    likeliest[dead] = graph.entry[state] if phases else state
    values[dead] = np.eye(len(labels))[likeliest[dead]]
    values[panel.row[::-1]] = shares[::-1]
    likeliest[panel.row[::-1]] = path[::-1]
    if lost := int(np.sum(likeliest < 0)):
        warn(
            f"The likelihood leaves out {counted(lost, 'row')}, whose states are therefore "
            f"missing. {' '.join(panel.losses())}",
            PredictionWarning,
        )
    frame = pd.DataFrame(values, table.frame.index, pd.Index(labels, dtype=object))
    frame.insert(0, "viterbi", pd.Series(labels).reindex(likeliest).array)
    marks = np.unique(row_marks(table.frame, table.subject))
    frame.attrs[SUBJECTS] = base64.b64encode(marks.tobytes()).decode()
    return frame


def warn_of_cut_search(panel: Panel, found: Decoding, rows: Ints) -> None:
    """Name the subjects of these rows whose path may not be the likeliest."""
    cut = rows[found.paths.cut_short[rows]]
    if cut.size:
        warn(
            f"For {panel.table.subjects(panel.row[cut])}, too many paths of states are about as "
            "likely as each other to search them all, so the one shown may not be the likeliest. "
            "The probabilities are exact.",
            PredictionWarning,
        )


def row_marks(frame: pd.DataFrame, subject: Any) -> Any:
    """Digest each row's label with its subject, so that a table with other labels is noticed."""
    ids = frame[subject]
    ids = ids.astype(float) if ids.dtype.kind in "iuf" else ids.astype(str)
    return pd.util.hash_pandas_object(ids).to_numpy().astype("<u4")
