"""Which absorbing states are hidden, and whether a bare censoring code covers them.

Such a code stands for every state in which a history can go on. A state that `death` names is none.
Another absorbing state is one if it can be misrecorded, or if outcomes are its evidence.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.cleaning import read_states
from statsmodels_msm.data.columns import read_numbers, read_subjects
from statsmodels_msm.data.table import Table
from statsmodels_msm.data.times import read_time
from statsmodels_msm.numerics.arrays import Bools, Ints
from statsmodels_msm.specification.options import Codes, Roles

_RARE = 0.02  # of the coded rows: a state recorded so seldom is not recorded whenever it holds


def with_hidden_absorbing(
    table: Table, roles: Roles, codes: Codes, outcomes: Collection[Any], bare: bool, ask: bool
) -> Codes:
    """Settle the hidden absorbing states, and `bare` codes. If told to `ask`, warn of a doubt."""
    states = np.arange(len(codes.graph.states))
    undeclared = ~codes.graph.living & ~np.isin(states, codes.deaths)
    if not undeclared.any():
        return codes
    misrecorded = undeclared & np.isin(states, codes.errors)
    measured = np.zeros(len(table.frame), dtype=bool)
    for name in outcomes:
        table.column(name, "`outcomes`")
        measured |= ~np.isnan(read_numbers(table, name))
    if not (measured.any() or misrecorded.any()):
        return codes
    code = read_states(table, roles, codes)
    measured &= code >= 0
    if bare and codes.censored:
        covered = doubtful = misrecorded
        if measured.any():
            records = np.bincount(code[code >= 0], minlength=len(codes.labels))
            rare = records[states] < _RARE * records[len(states) :].sum()
            lasting = np.isin(states, code[_before_other_codes(table, roles, code)])
            lasting |= rare & np.isin(states, code[measured])
            covered = covered | (undeclared & (lasting | (records[states] == 0)))
            like_a_death = ~rare & ~np.isin(states, code[measured])
            doubtful = undeclared & ~covered & ~like_a_death
        meaning = tuple(np.flatnonzero(codes.graph.living | covered).tolist())
        codes = replace(codes, meanings=(meaning,) * len(codes.censored))
        if ask and doubtful.any() and (code >= len(states)).any():
            table.caution(_doubt(codes, doubtful, covered))
    hidden = misrecorded | (undeclared & codes.masks[np.unique(code[measured])].any(axis=0))
    return replace(codes, hidden_absorbing=tuple(np.flatnonzero(hidden).tolist()))


def _before_other_codes(table: Table, roles: Roles, code: Ints) -> Bools:
    """Mark the rows after which their subject has another code, as no death has."""
    subject = read_subjects(table)[0]
    rows = np.flatnonzero((code >= 0) & (subject >= 0))
    time = read_time(table, roles, subject)
    rows = rows[np.isfinite(time[rows])]
    rows = rows[np.lexsort((time[rows], subject[rows]))]
    before, after = rows[:-1], rows[1:]
    goes_on = (subject[before] == subject[after]) & (time[before] < time[after])
    return np.isin(np.arange(len(code)), before[goes_on & (code[before] != code[after])])


def _doubt(codes: Codes, doubtful: Bools, covered: Bools) -> str:
    graph = codes.graph
    code = shown(codes.censored[0])
    taken = graph.labels(graph.living | covered)
    other = graph.labels(graph.living | (covered ^ doubtful))
    return (
        f"Whether the code {code} also stands for {listing(graph.labels(doubtful))}, which has no "
        f"way out and is not in `death`, is not declared. The fit takes censored={{{code}: "
        f"{taken}}}. Pass that, or censored={{{code}: {other}}}."
    )
