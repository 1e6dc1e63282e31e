"""The linear predictors of a model, and the terms of their formulas."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Kind(Enum):
    """What a linear predictor is for."""

    TRANSITION = auto()  # a log hazard
    VISIT = auto()  # the log rate of the visits that a state prompts
    PHASE = auto()  # the intercept of a move out of a phase
    EMISSION = auto()  # a parameter of an observation model, in one state


class Predictor(NamedTuple):
    """One linear predictor."""

    name: str
    kind: Kind
    place: int  # among transitions, states, expanded transitions or the emissions' predictors


@dataclass(frozen=True)
class Term:
    """One term of one predictor's formula, and its parameters."""

    predictor: int  # position in `Design.predictors`. The transitions come first, in their order
    name: str
    factors: tuple[int, ...]
    params: tuple[int, ...]
