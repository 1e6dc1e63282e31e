"""What rows record of hidden states: the first state, wrong records, and outcomes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, plain_numbers, require_choice, shown, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.specification.graph import Graph, keyed_formulas, split_key
from statsmodels_msm.specification.labels import positions
from statsmodels_msm.specification.options import Codes

ERRORS, INITIAL = "misclassification", "initial"
_OUTCOME = 'as in {"fev": {"family": "gaussian", "formula": "1"}}'


@dataclass(frozen=True)
class Submodel:
    """One kind of record, with a linear predictor for each of its `states` and parameters."""

    kind: str  # ERRORS, INITIAL, or the name of a family
    name: Any  # an outcome's column
    states: tuple[int, ...]
    covariates: tuple[str, ...] = ()
    trials: Any = None  # a number, or a column
    outcome_scale: float = 1.0  # of the first predictor, in the fit's coordinates

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of each state's parameters beside the first predictor."""
        return FAMILIES[self.kind].extras if self.kind in FAMILIES else ()

    @property
    def units(self) -> Floats:
        """The unit of each of a state's predictors."""
        return np.array([self.outcome_scale] + [1.0] * len(self.extras))


@dataclass(frozen=True)
class ObservationSpec:
    """The sources, whose predictors follow each other in this order."""

    submodels: tuple[Submodel, ...] = ()
    fixed_initial: Floats | None = None
    typical: Floats = field(default_factory=lambda: np.empty(0))  # each design column's mean

    def __bool__(self) -> bool:
        return bool(self.submodels) or self.fixed_initial is not None

    def find(self, kind: str) -> int | None:
        """Return the position of the errors, or of an estimated first state, if there is one."""
        return next((at for at, one in enumerate(self.submodels) if one.kind == kind), None)

    @property
    def outcomes(self) -> dict[int, Submodel]:
        """The outcomes, by position."""
        return {at: one for at, one in enumerate(self.submodels) if one.kind in FAMILIES}

    @property
    def has_initial(self) -> bool:
        """Whether a subject's first row counts, and is not conditioned on."""
        return self.fixed_initial is not None or self.find(INITIAL) is not None

    @cached_property
    def predictors(self) -> list[Ints]:
        """Each source's predictors among the records', as (states, parameters)."""
        found: list[Ints] = []
        count = 0
        for one in self.submodels:
            found.append(
                count + np.arange(len(one.states) * len(one.units)).reshape(len(one.states), -1)
            )
            count += found[-1].size
        return found

    @property
    def units(self) -> Floats:
        """The unit of every predictor."""
        return np.array([u for one in self.submodels for _ in one.states for u in one.units])


class SubmodelRequest(NamedTuple):
    """A source before it has met the data, with the name and formula of each state's predictor."""

    source: Submodel
    labels: list[str]
    formulas: list[str]


def read_errors(graph: Graph, given: Any) -> dict[tuple[int, int], str]:
    """Return the formula of each true state and wrong record of it, in order."""
    found: dict[tuple[int, int], str] = {}
    try:
        keyed = [] if given is None else list(keyed_formulas(given, list(graph.states)))
    except SpecificationError as error:
        raise SpecificationError(
            str(error).replace("`transitions`", "`misclassification`")
        ) from None
    for key, formula in keyed:
        for pair in split_key(
            key.replace(" as ", "->") if isinstance(key, str) and "->" not in key else key
        ):
            true, recorded = graph.find_states(pair, "`misclassification`")
            name = f"{pair[0]} as {pair[1]}"
            if true == recorded or (true, recorded) in found:
                raise SpecificationError(
                    f"In `misclassification`, {name} is a right record or is given twice. Remove "
                    f"it."
                )
            found[true, recorded] = _formula(formula, name)
    return dict(sorted(found.items()))


def _formula(given: Any, name: str) -> str:
    if not isinstance(given, str) or not given.strip():
        raise SpecificationError(
            f'The formula of {name} must be text; got {shown(given)}. Write "1" for a constant. '
            "To fix a value, use `constraints`."
        )
    return given


def ask_errors(codes: Codes, formulas: list[str]) -> list[SubmodelRequest]:
    """Describe the wrong records, if there are any."""
    states = codes.graph.states
    for state in set(codes.deaths) & {state for pair in codes.errors for state in pair}:
        raise SpecificationError(
            f"State {shown(states[state])} is in `death`, and an exactly timed death is recorded "
            "without error. Take it out of `misclassification`, or out of `death`."
        )
    labels = [f"{states[true]} as {states[recorded]}" for true, recorded in codes.errors]
    source = Submodel(ERRORS, ERRORS, tuple(true for true, _ in codes.errors))
    return [SubmodelRequest(source, labels, formulas)] if labels else []


def ask_initial(codes: Codes, given: Any) -> tuple[list[SubmodelRequest], Floats | None]:
    """Describe an estimated first state, or return its fixed probabilities."""
    graph, states = codes.graph, np.flatnonzero(codes.lasting)
    if given is None:
        return [], None
    if (
        np.isscalar(given)
        and given not in ("1", "estimate")
        and positions([given], graph.states) != [-1]
    ):
        raise SpecificationError(
            f"If all start in that state, write initial={{{shown(given)}: 1}}."
        )
    if isinstance(given, str) and len(states) > 1:
        labels = [f"initial {label}" for label in graph.labels(states[1:])]
        formula = "1" if given == "estimate" else _formula(given, "`initial`")
        source = Submodel(INITIAL, INITIAL, tuple(states[1:].tolist()))
        return [SubmodelRequest(source, labels, [formula] * len(labels))], None
    if not isinstance(given, Mapping | pd.Series):
        raise SpecificationError(
            f"`initial` must be a dict of probabilities, such as "
            f"{{{shown(graph.states[states[0]])}: 1}}; "
            'or, with several states to start in, "estimate" or a formula.'
        )
    fixed, given = np.zeros(len(graph.states)), dict(given)
    fixed[graph.find_states(given, "`initial`")] = plain_numbers(list(given.values()), INITIAL)
    if not ((fixed >= 0).all() and abs(fixed[states].sum() - 1) <= 1e-6 and fixed.sum() < 1 + 1e-6):
        raise SpecificationError(
            f"`initial` must hold probabilities of {listing(graph.labels(states))} that sum to 1; "
            f"these sum to {fixed[states].sum():g}."
        )
    return [], fixed / fixed.sum()


def ask_outcomes(codes: Codes, given: Any) -> list[SubmodelRequest]:
    """Describe each outcome."""
    found, states = [], tuple(np.flatnonzero(codes.lasting).tolist())
    for name, asked in outcome_columns(given).items():
        asked, where = (
            {"family": asked} if isinstance(asked, str) else asked,
            f"outcome {shown(name)}",
        )
        if not isinstance(asked, Mapping) or "family" not in asked:
            raise SpecificationError(f"The {where} needs a family, {_OUTCOME}.")
        for key in set(asked) - {"family", "formula", "trials"}:
            raise unknown("key", key, ["family", "formula", "trials"], where)
        if str(asked["family"]).lower() == "normal":
            raise SpecificationError(
                f'For a normal distribution, give the {where} the family "gaussian".'
            )
        require_choice(asked["family"], FAMILIES, "family")
        if FAMILIES[asked["family"]].counted != (asked.get("trials") is not None):
            raise SpecificationError(
                f'A binomial outcome, and no other, needs "trials": a number (1 for yes or no) '
                f"or a "
                f"column. Mend the {where}."
            )
        labels = [f"{name}|{codes.graph.states[state]}" for state in states]
        source = Submodel(asked["family"], name, states, trials=asked.get("trials"))
        found.append(
            SubmodelRequest(
                source, labels, [_formula(asked.get("formula", "1"), where)] * len(states)
            )
        )
    return found


def outcome_columns(given: Any) -> Mapping[Any, Any]:
    """Return `outcomes` as a mapping from column."""
    if given is not None and not isinstance(given, Mapping):
        raise SpecificationError(f"`outcomes` must be a dict by column, {_OUTCOME}.")
    return given or {}
