"""All that a fit sees of the data."""

from typing import Any, Protocol

from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.fitting.sampling import SamplingSummary
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.likelihood import Likelihood
from statsmodels_msm.optimisation.objective import Objective


class Sample(Protocol):
    """How its subjects were drawn."""

    summary: SamplingSummary

    def meat(self, scores: Any) -> Floats:
        """Sum the outer products of the PSUs' totals, from `subject_scores`."""


class Problem(Protocol):
    """A likelihood to be maximised."""

    parametrisation: Parametrisation

    @property
    def sampling(self) -> Sample:
        """How its subjects were drawn."""

    @property
    def coarsest(self) -> Likelihood:
        """The likelihood on its coarsest mesh, which it can refine."""

    def subject_scores(self, likelihood: Likelihood, coefficients: Floats) -> Any:
        """Return each subject's unweighted score by coefficient, wherever its rows are."""

    def subsample(self, count: int) -> Objective | None:
        """Return the objective of so many terms, weighted up; or None if that would not help."""

    def sample(self, count: int) -> Likelihood | None:
        """Return about so many terms, with the rare kinds among them; or None as above."""
