"""All that a fit sees of the data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.fitting.sampling import SamplingDesign
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.likelihood import Likelihood
from statsmodels_msm.optimisation.maxima import StartJob
from statsmodels_msm.optimisation.objective import Objective


class Problem(Protocol):
    """A likelihood to be maximised."""

    parametrisation: Parametrisation
    sampling: SamplingDesign

    @property
    def coarsest(self) -> Likelihood:
        """The likelihood on its coarsest mesh, which it can refine."""

    def subject_scores(self, likelihood: Likelihood, coefficients: Floats) -> Any:
        """Return each subject's unweighted score by coefficient, perhaps as a sparse array."""

    def subsample(self, count: int) -> Objective | None:
        """Return the objective of so many terms, weighted up; or None if that would not help."""


class StartingValues(ABC):
    """Where to start, and what to make of the maxima that the starts lead to."""

    count = 1  # of starts, unless the user says
    multimodal = False  # whether even one start is tried roughly first, and judged
    observations: float  # their total weight, by which a log-likelihood is judged hopeless

    @abstractmethod
    def guesses(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield coefficients without end, the likeliest to succeed first."""

    def is_degenerate(self, position: Floats) -> bool:
        """Say whether the likelihood is high here only because it has no bound."""
        return False

    def is_implausible(self, position: Floats) -> bool:
        """Say whether a maximum here is a reason to try more starts."""
        return False

    def relabelled(self, job: StartJob, position: Floats) -> tuple[Floats, list[int]]:
        """Choose among labellings that fit equally well. Also list the states that can swap."""
        return position, []
