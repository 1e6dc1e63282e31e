"""The linear predictors of a model, and the terms of their formulas."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from statsmodels_msm.specification.graph import Graph


class Kind(Enum):
    """What a linear predictor is for."""

    TRANSITION = auto()  # a log hazard
    PHASE = auto()  # the intercept of a move out of a phase
    EMISSION = auto()  # a parameter of an observation model, in one state


class Predictor(NamedTuple):
    """One linear predictor."""

    name: str
    kind: Kind
    place: int  # among the graph's transitions, the expanded graph's, or the emissions' predictors


@dataclass(frozen=True)
class Term:
    """One term of one predictor's formula, and its parameters."""

    predictor: int  # position in `Design.predictors`. The transitions come first, in their order
    name: str
    factors: tuple[int, ...]
    params: tuple[int, ...]


def list_predictors(graph: Graph, emission_names: tuple[str, ...]) -> list[Predictor]:
    """List every predictor, kind by kind."""
    return [
        *(Predictor(name, Kind.TRANSITION, at) for at, name in enumerate(graph.names)),
        *(Predictor(graph.rate_names[at], Kind.PHASE, at) for at in graph.from_phases),
        *(Predictor(name, Kind.EMISSION, at) for at, name in enumerate(emission_names)),
    ]
