"""How rows show the true states: directly, or through some observation models.

Code elsewhere does not ask which. It loops over the submodels, of which there may be none, or
calls a method here.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.options import Codes, Roles
from statsmodels_msm.specification.submodels import (
    FixedInitial,
    InitialState,
    Misclassification,
    ObservationModel,
    Outcome,
)

_Model = TypeVar("_Model", bound=ObservationModel)


@dataclass(frozen=True)
class ObservationSpec:
    """The submodels that are fitted: wrong records, the first state, and then outcomes."""

    codes: Codes
    submodels: tuple[ObservationModel, ...] = ()
    fixed_initial: Floats | None = None
    typical: Floats = field(default_factory=lambda: np.empty(0))  # each design column's mean

    def learnt(self, scales: dict[Any, float], means: Floats) -> "ObservationSpec":
        """Return it with the outcomes' scales, and the means of the design's columns."""
        submodels = tuple(
            replace(one, outcome_scale=scales[one.name]) if isinstance(one, Outcome) else one
            for one in self.submodels
        )
        return replace(self, submodels=submodels, typical=means) if submodels else self

    def __bool__(self) -> bool:
        return bool(self.submodels) or self.fixed_initial is not None

    def of_type(self, kind: type[_Model]) -> list[_Model]:
        """List the submodels of one class."""
        return [one for one in self.submodels if isinstance(one, kind)]

    @property
    def outcomes(self) -> list[Outcome]:
        """The outcomes."""
        return self.of_type(Outcome)

    @property
    def misclassification(self) -> Misclassification:
        """The model of wrong records. It may allow none."""
        return next(iter(self.of_type(Misclassification)), Misclassification.of(self.codes))

    @property
    def has_initial(self) -> bool:
        """Whether a subject's first row counts, and is not conditioned on."""
        return self.fixed_initial is not None or bool(self.of_type(InitialState))

    @property
    def initial(self) -> InitialState:
        """The model of the first state, for those who need one."""
        if not self.has_initial:
            rule = "This model has no `initial`: it takes each first state as given."
            raise SpecificationError(rule)
        if self.fixed_initial is not None:
            return FixedInitial(codes=self.codes, probabilities=self.fixed_initial)
        return self.of_type(InitialState)[0]

    def require(self, kind: type[ObservationModel], refusal: str) -> None:
        """Refuse a model that lacks a kind of submodel."""
        if not self.of_type(kind):
            raise SpecificationError(refusal)

    @property
    def units(self) -> Floats:
        """The unit of every predictor."""
        return np.array([unit for one in self.submodels for _ in one.states for unit in one.units])

    def taken_as_true(self, certain: Bools) -> Bools:
        """Mark the rows whose codes are right: all, or if some can be wrong, the `certain`."""
        return certain if self.codes.errors else np.ones_like(certain)

    def entering(self, first: Bools) -> Bools:
        """Mark the subjects' `first` rows whose state is drawn from `initial`."""
        return first & self.has_initial

    def must_be_known(self, first: Bools) -> Bools:
        """Mark those whose state must be known. Without submodels, a history just starts later."""
        return first & (bool(self) and not self.has_initial)

    def first_state_advice(self, roles: Roles) -> str:
        """Say what to do if it is not."""
        advice = "Say how subjects start: `initial` takes a dict of probabilities, "
        advice += '"estimate" or a formula.'
        if self.codes.errors and roles.true_state is None:
            advice += ' Or, if first rows are recorded without error, pass true_state="first".'
        return advice

    @property
    def first_states(self) -> Bools:
        """The states in which a history can begin."""
        return self.codes.lasting if self.fixed_initial is None else self.fixed_initial > 0

    @property
    def first_state_digest(self) -> bytes:
        """What a fingerprint of the observations says of first rows."""
        return b"initial" if self.has_initial else b""

    def first_state_notes(self) -> Iterator[str]:
        """Say what is assumed of the first state."""
        if self.fixed_initial is not None:
            pairs = zip(self.codes.graph.states, self.fixed_initial, strict=True)
            fixed = [f"{chance:.3g} for {state}" for state, chance in pairs if chance]
            yield f"The first state has the fixed probabilities {listing(fixed, 20, quote=False)}."
        elif self and not self.has_initial:
            yield "The likelihood is conditional on each subject's first state, which is known."

    def tells_apart(self, old: Ints) -> bool:
        """Say whether records or a fixed first state forbid this exchange of the states' labels."""
        fixed = self.fixed_initial
        if fixed is not None and not np.allclose(fixed[old], fixed):
            return True
        return any(one.fixes_labels for one in self.submodels)

    def likeliest_codes(self, recorded: Ints, decode: Callable[[], Ints]) -> tuple[Ints, str]:
        """Return the rows' own codes, or else decoded states, with a remark on counts of them."""
        if self:
            return decode(), " (States are those of the likeliest paths.)"
        return recorded, ""

    def written_moves(self, entered: Ints, used: Ints) -> Ints:
        """Return the code of each simulated move, in a study that `used` these codes.

        One that knows living states only by their outcomes names none of them.
        """
        codes = self.codes
        if self.outcomes and codes.vague.any() and not codes.known[used].any():
            return np.where(codes.lasting[entered], codes.vague.argmax(), entered)
        return entered

    def truth_columns(
        self, roles: Roles, truth: Ints, marks: dict[Any, Bools], taken: Collection[Any]
    ) -> dict[Any, Any]:
        """Return a simulation's true states, and its `marks` of rows without error, if hidden."""
        if not self:
            return {}
        name = f"true_{roles.state or 'state'}"
        if name in taken or name in marks:
            name += "_"
        return {**marks, name: pd.Index(self.codes.graph.states).take(truth)}


def in_turn(submodels: Iterable[ObservationModel]) -> tuple[ObservationModel, ...]:
    """Give the submodels' predictors their places, one submodel after another."""
    placed: list[ObservationModel] = []
    for submodel in submodels:
        placed.append(replace(submodel, start=sum(one.predictors.size for one in placed)))
    return tuple(placed)


def placeholder_initial(state: Any, *options: Any) -> dict[Any, int] | None:
    """Return an `initial` that lets a planned study be read, if any of these options hides it."""
    return {state: 1} if any(option is not None for option in options) else None
