"""Counted events, of which every one is in the table: the arguments `dated` and `visit_rates`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.graph import VISIT, Graph, as_list, require_formula
from statsmodels_msm.specification.labels import positions
from statsmodels_msm.specification.options import Codes


def with_dated(graph: Graph, given: Any, death: Any) -> Graph:
    """Read `dated`. A death's date does not say where it came from, so its ways in go together."""
    keys = [] if given is None else as_list(given)
    if isinstance(given, tuple) and -1 not in positions(keys, graph.states):
        keys = [given]  # one pair of states
    dated = [at for key in keys for at in graph.find_transitions(key, "`dated`")]
    deaths = [] if death is None else graph.find_states(death, "`death`")
    fatal = np.isin(graph.target, np.intersect1d(graph.target[dated], deaths))
    return replace(graph, dated=tuple(sorted({*dated, *np.flatnonzero(fatal).tolist()})))


def with_visit_rates(graph: Graph, given: Any) -> tuple[Graph, list[str]]:
    """Read `visit_rates`. Also return the formula of each state that prompts visits."""
    if given is None:
        return graph, []
    if isinstance(given, str):
        if positions([given], graph.states) != [-1] and given != "1":
            rule = f"`visit_rates` as text is a formula, and {shown(given)} is a state."
            raise SpecificationError(f"{rule} For a constant rate there alone, write [{given!r}].")
        given = dict.fromkeys(graph.labels(graph.living), given)
    elif np.isscalar(given):
        raise SpecificationError(
            '`visit_rates` must be a formula, such as "1"; a list of states; or a dict from each '
            f"state to its formula. Got {shown(given)}."
        )
    elif not isinstance(given, Mapping):
        given = dict.fromkeys(as_list(given), "1")
    states = graph.find_states(given, "`visit_rates`")
    if len(set(states)) < len(states):
        raise SpecificationError("A state is given twice in `visit_rates`. Keep one.")
    formulas = dict(zip(states, given.values(), strict=True))
    graph = replace(graph, prompting=tuple(sorted(states)))
    named = zip(graph.prompting, graph.visit_names, strict=True)
    return graph, [require_formula(formulas[state], name) for state, name in named]


def require_usable_visits(codes: Codes, outcomes: list[Any]) -> None:
    """Refuse visits by the dead, and an outcome whose parameters would have the visits' names."""
    graph = codes.graph
    for state in set(graph.prompting) & set(codes.deaths):
        rule = f"State {shown(graph.states[state])} is in `death`, and prompts no visit."
        raise SpecificationError(f"{rule} Leave it out of `visit_rates`.")
    if graph.prompting and VISIT in outcomes:
        rule = f"The parameters of `visit_rates` are named {VISIT}|state, as an outcome's would be."
        raise SpecificationError(f"{rule} Rename the column {shown(VISIT)}.")
