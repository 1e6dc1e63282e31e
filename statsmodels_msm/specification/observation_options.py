"""Reading `misclassification`, `initial` and `outcomes`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, plain_numbers, require_choice, shown, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.specification import submodels
from statsmodels_msm.specification.graph import Graph, require_formula, split_key
from statsmodels_msm.specification.labels import positions
from statsmodels_msm.specification.options import Codes
from statsmodels_msm.specification.transitions import keyed_formulas

_OUTCOME = 'as in {"fev": {"family": "gaussian", "formula": "1"}}'
_OUTCOME_KEYS = ["family", "formula", "trials"]
_ROUNDING = 1e-6  # in a sum of probabilities that were typed in

# A submodel before it has met the data, with a name and a formula for each of its states.
SubmodelRequest = tuple[submodels.ObservationModel, list[str], list[str]]


def read_errors(graph: Graph, given: Any) -> dict[tuple[int, int], str]:
    """Return the formula of each true state and wrong record of it, in order."""
    found: dict[tuple[int, int], str] = {}
    try:
        keyed = [] if given is None else list(keyed_formulas(given, list(graph.states)))
    except SpecificationError as error:
        message = str(error).replace("`transitions`", "`misclassification`")
        raise SpecificationError(message) from None
    for key, formula in keyed:
        is_worded = isinstance(key, str) and "->" not in key
        for pair in split_key(key.replace(" as ", "->") if is_worded else key):
            true, recorded = graph.find_states(pair, "`misclassification`")
            name = f"{pair[0]} as {pair[1]}"
            if true == recorded or (true, recorded) in found:
                rule = f"In `misclassification`, {name} is a right record or is given twice."
                raise SpecificationError(f"{rule} Remove it.")
            found[true, recorded] = require_formula(formula, name)
    return dict(sorted(found.items()))


def ask_errors(codes: Codes, formulas: list[str]) -> list[SubmodelRequest]:
    """Describe the wrong records, if there are any."""
    for state in set(codes.deaths) & {state for pair in codes.errors for state in pair}:
        raise SpecificationError(
            f"State {shown(codes.graph.states[state])} is in `death`, and an exactly timed death "
            "is recorded without error. Take it out of `misclassification`, or out of `death`."
        )
    submodel = submodels.Misclassification.of(codes)
    return [(submodel, submodel.labels, formulas)] if formulas else []


def ask_initial(codes: Codes, given: Any) -> tuple[list[SubmodelRequest], Floats | None]:
    """Describe an estimated first state, or return its fixed probabilities."""
    if given is None:
        return [], None
    graph = codes.graph
    states = np.flatnonzero(codes.lasting)
    may_be_state = np.isscalar(given) and given not in ("1", "estimate")
    if may_be_state and positions([given], graph.states) != [-1]:
        rule = f"If all start in that state, write initial={{{shown(given)}: 1}}."
        raise SpecificationError(rule)
    if isinstance(given, str) and len(states) > 1:
        labels = [f"initial {label}" for label in graph.labels(states[1:])]
        formula = "1" if given == "estimate" else require_formula(given, "`initial`")
        submodel = submodels.InitialState(codes=codes, states=tuple(states[1:].tolist()))
        return [(submodel, labels, [formula] * len(labels))], None
    if not isinstance(given, Mapping | pd.Series):
        example = f"{{{shown(graph.states[states[0]])}: 1}}"
        raise SpecificationError(
            f"`initial` must be a dict of probabilities, such as {example}; or, with several "
            'states to start in, "estimate" or a formula.'
        )
    given = dict(given)
    fixed = np.zeros(len(graph.states))
    fixed[graph.find_states(given, "`initial`")] = plain_numbers(list(given.values()), "initial")
    total = fixed[states].sum()
    if not ((fixed >= 0).all() and abs(total - 1) <= _ROUNDING and fixed.sum() < 1 + _ROUNDING):
        raise SpecificationError(
            f"`initial` must hold probabilities of {listing(graph.labels(states))} that sum to 1; "
            f"these sum to {total:g}."
        )
    return [], fixed / fixed.sum()


def ask_outcomes(codes: Codes, given: Any) -> Iterator[SubmodelRequest]:
    """Check each outcome, and yield its submodel with a label and a formula for each state."""
    states = tuple(np.flatnonzero(codes.lasting).tolist())
    for name, own in outcome_columns(given).items():
        asked = {"family": own} if isinstance(own, str) else own
        where = f"outcome {shown(name)}"
        if not isinstance(asked, Mapping) or "family" not in asked:
            raise SpecificationError(f"The {where} needs a family, {_OUTCOME}.")
        for key in set(asked).difference(_OUTCOME_KEYS):
            raise unknown("key", key, _OUTCOME_KEYS, where)
        kind = asked["family"]
        if str(kind).lower() == "normal":
            rule = f'For a normal distribution, give the {where} the family "gaussian".'
            raise SpecificationError(rule)
        require_choice(kind, FAMILIES, "family")
        trials = asked.get("trials")
        outcome = submodels.Outcome(codes=codes, kind=kind, name=name, states=states, trials=trials)
        if outcome.family.has_trials != (trials is not None):
            raise SpecificationError(
                'A binomial outcome, and no other, needs "trials": a number (1 for yes or no) or '
                f"a column. Mend the {where}."
            )
        labels = [f"{name}|{label}" for label in codes.graph.labels(codes.lasting)]
        formula = require_formula(asked.get("formula", "1"), where)
        yield outcome, labels, [formula] * len(states)


def outcome_columns(given: Any) -> Mapping[Any, Any]:
    """Return `outcomes` as a mapping from column."""
    if given is not None and not isinstance(given, Mapping):
        raise SpecificationError(f"`outcomes` must be a dict by column, {_OUTCOME}.")
    return given or {}
