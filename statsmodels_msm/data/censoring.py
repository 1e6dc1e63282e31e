"""Which absorbing states are hidden, and whether a bare censoring code covers them.

The declaration says what such a code stands for: every state with a way out, and no state in
`death`. Any other absorbing state is covered if it can be misrecorded or if, with outcomes, it is
the last stage of a chain. One that several states lead to is a death with no date.
Rows that plainly tell against this get the other reading, as in earlier releases, but never in
silence: the fit asks for a dict.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.cleaning import read_states
from statsmodels_msm.data.columns import read_numbers, read_subjects
from statsmodels_msm.data.table import Table
from statsmodels_msm.data.times import read_time
from statsmodels_msm.numerics.arrays import Bools, Ints
from statsmodels_msm.specification.agreement import anywhere, distinct, total
from statsmodels_msm.specification.options import Codes, Roles

_RARE = 0.02  # of the coded rows: a state recorded so seldom is not recorded whenever it holds


def with_hidden_absorbing(
    table: Table, roles: Roles, codes: Codes, outcomes: Collection[Any], bare: bool, planned: bool
) -> Codes:
    """Settle `bare` codes, and the hidden absorbing states. A `planned` table records no state."""
    graph = codes.graph
    states = np.arange(len(graph.states))
    undeclared = ~codes.lasting & ~np.isin(states, codes.deaths)
    misrecorded = undeclared & np.isin(states, codes.errors)
    if not (undeclared if outcomes else misrecorded).any():
        return codes
    code = read_states(table, roles, codes)
    measured = np.zeros(len(code), dtype=bool)
    for name in outcomes:
        measured |= ~np.isnan(read_numbers(table, name, where="`outcomes`")) & (code >= 0)
    if bare and codes.censored:
        recordable = roles.state is not None and not planned
        revealed = undeclared & ~misrecorded & bool(outcomes)
        undated = revealed & (graph.adjacent.sum(axis=0) > 1) & recordable
        covered = codes.lasting | misrecorded | (revealed & ~undated)
        codes = _covering(codes, covered)
        if recordable and anywhere((code >= len(states)).any()):
            if revealed.any():
                codes = _questioned(table, roles, codes, revealed, code, measured)
            if misrecorded.any():
                table.caution(_doubt(codes, misrecorded))
    hidden = misrecorded | (undeclared & codes.masks[_among_all(code[measured])].any(axis=0))
    hidden |= codes.lasting & ~graph.living
    return replace(codes, hidden_absorbing=tuple(np.flatnonzero(hidden).tolist()))


def _covering(codes: Codes, states: Bools) -> Codes:
    meaning = tuple(np.flatnonzero(states).tolist())
    return replace(codes, meanings=(meaning,) * len(codes.censored))


def _among_all(code: Ints) -> list[int]:
    """List the codes that any part has among these."""
    return distinct(np.unique(code).tolist())


def _questioned(
    table: Table, roles: Roles, codes: Codes, asked: Bools, code: Ints, measured: Bools
) -> Codes:
    """Warn of rows that tell against the meaning. Where a state is taken for a death, say so."""
    states = np.arange(len(asked))
    covered = codes.masks[-1]
    records = np.array(total(tuple(np.bincount(code[code >= 0], minlength=len(codes.labels)))))
    rare = records[states] < _RARE * records[len(states) :].sum()
    has_outcome = np.isin(states, _among_all(code[measured]))
    seems_hidden = np.isin(states, _among_all(code[_before_other_codes(table, roles, code)]))
    seems_hidden |= (records[states] == 0) | (rare & has_outcome)
    if (denied := asked & (covered != seems_hidden)).any():
        codes = _covering(codes, covered ^ denied)
        table.caution(_doubt(codes, denied))
    elif (undated := asked & ~covered).any():
        table.caution(_doubt(codes, undated), quietly=not (rare | has_outcome)[undated].any())
    return codes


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


def _doubt(codes: Codes, doubtful: Bools) -> str:
    graph = codes.graph
    taken = dict.fromkeys(codes.censored, graph.labels(codes.masks[-1]))
    other = dict.fromkeys(codes.censored, graph.labels(codes.masks[-1] ^ doubtful))
    return (
        f"Whether the code {listing(codes.censored)} also stands for "
        f"{listing(graph.labels(doubtful))}, which has no way out and is not in `death`, is not "
        f"declared. It is taken as censored={taken}. Pass that, or censored={other}."
    )
