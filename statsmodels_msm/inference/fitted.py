"""A fit with what it was fitted to: its criteria, with any random effects integrated out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.specification.predictors import Kind
from statsmodels_msm.specification.schemes import PROMPTED
from statsmodels_msm.specification.specification import Specification

_CONDITIONAL = (
    "Coefficients are conditional on the random effects. A variance's p-value is from the REML "
    "likelihood ratio, by Laplace's approximation."
)


@dataclass(frozen=True)
class FittedModel:
    """All that results know once their rows are gone. `fitted_model` picks the class."""

    spec: Specification
    counts: PanelCounts
    fit: FitOutput

    cautions: ClassVar[tuple[str, ...]] = ()  # against comparing it with others
    more_criteria: ClassVar[tuple[str, ...]] = ()  # the columns that it adds to compare()
    has_bic: ClassVar[bool] = True

    @property
    def llf_marginal(self) -> float:
        """The log-likelihood with the effects integrated out, less any other penalty."""
        return self.fit.llf_penalized

    @property
    def llf_tested(self) -> float:
        """The same without those penalties, as a likelihood ratio takes it."""
        return self.fit.llf

    @property
    def df_marginal(self) -> float:
        """The edf, with one for each variance in place of its effects."""
        return self.fit.edf

    @property
    def is_shrunk(self) -> bool:
        """Whether the estimates maximise a penalised likelihood."""
        return bool(self.spec.penalties or self.fit.prior.params.size)

    @property
    def counts_by_edf(self) -> bool:
        """Whether `df_marginal` need not be whole."""
        return self.is_shrunk

    @property
    def aic(self) -> float:
        """The paper's AIC, but with any random effects integrated out."""
        return -2 * self.llf_marginal + 2 * self.df_marginal

    @property
    def bic(self) -> float:
        """The BIC, which counts subjects."""
        count = self.counts.nobs / self.fit.weight_scale
        return float(-2 * self.llf_marginal + np.log(count) * self.df_marginal)

    def more_figures(self) -> dict[str, float]:
        """Return the log-likelihoods that it adds to the head of a summary."""
        return {}

    def notes(self) -> list[str]:
        """Return what it adds to the foot."""
        return []

    def smoothing_path(self) -> pd.DataFrame:
        """Tabulate every set of lambdas that was fitted."""
        smoothing = self.fit.smoothing
        columns = [*self.spec.lambda_names, "aic", "edf", "reml", "converged"]
        path = pd.DataFrame(smoothing.path, columns=columns, copy=True).astype({"converged": bool})
        return path if "reml" in smoothing.chosen_by else path.drop(columns="reml")

    def moves_by_level(self) -> dict[str, float]:
        """Return the observed moves for each level of each random term, where rows show them."""
        spec = self.spec
        moves = self.counts.moves
        if moves is None or spec.observation.outcomes:
            return {}
        graph = spec.graph
        found = {}
        for j, term in spec.variances.items():
            total = 0.0
            for shared in spec.terms_of(spec.penalties[j].smooth):
                _, kind, state = spec.design.predictor_of(shared)
                if kind is Kind.VISIT:
                    total += float(spec.codes.masks[:, state] @ self.counts.schemes[:, PROMPTED])
                    continue
                # A pair of states shows a move if that lies on a shortest way between them.
                before = graph.distance[:, graph.source[shared.predictor], None]
                after = graph.distance[graph.target[shared.predictor]]
                total += moves[before + 1 + after == graph.distance].sum()
            found[spec.design.label(term)] = total / self.fit.weight_scale / len(term.params)
        return found

    def completed(self, problem: Callable[[], PanelProblem]) -> FitOutput:
        """Return the fit, with what an old file lacks worked out from its rows."""
        return self.fit


class _Marginal(FittedModel):
    """A fit whose random effects are integrated out, by Laplace's method."""

    more_criteria = ("minus2ll_marginal", "df_marginal")

    @property
    def llf_marginal(self) -> float:
        return self.fit.llf_penalized - self.fit.integration_cost / 2

    @property
    def llf_tested(self) -> float:
        fit = self.fit
        squares = sum(
            fit.smoothing.lambdas[j] * np.sum(fit.params[list(term.params)] ** 2)
            for j, term in self.spec.variances.items()
        )
        return float(fit.llf - (squares + fit.integration_cost) / 2)

    @property
    def df_marginal(self) -> float:
        return self.fit.edf - self.fit.random_edf(self.spec) + len(self.spec.variances)

    @property
    def counts_by_edf(self) -> bool:
        return bool(self.spec.curves or self.fit.prior.params.size)

    def more_figures(self) -> dict[str, float]:
        return {"Marginal log-lik.": self.llf_marginal}

    def notes(self) -> list[str]:
        return [
            _CONDITIONAL,
            "AIC and BIC use the marginal log-likelihood, with the random effects integrated out, "
            f"on {self.df_marginal:.4g} degrees of freedom. The unpenalised AIC is conditional.",
        ]

    def smoothing_path(self) -> pd.DataFrame:
        path = super().smoothing_path()
        chosen = (path[self.spec.lambda_names] == self.fit.smoothing.lambdas).all(axis=1)
        path.loc[chosen & path["aic"].isna(), "aic"] = self.aic  # an old file's path has none
        return path


class _Conditional(FittedModel):
    """A fit with random effects, from a file that lacks their integral."""

    cautions = (
        "This fit was saved without its rows by an earlier release, so its AIC, BIC and likelihood "
        "ratios cannot integrate the random effects out. They count them by edf, which is unfair "
        "to them. Fit again to compare models.",
    )

    def notes(self) -> list[str]:
        return [_CONDITIONAL, *self.cautions]

    def completed(self, problem: Callable[[], PanelProblem]) -> FitOutput:
        return problem().integrated(self.fit)


class _UnderDesign(FittedModel):
    """A fit to a survey, whose weighted likelihood is not that of its subjects."""

    more_criteria = ("edf_design",)
    has_bic = False

    @property
    def aic(self) -> float:
        """Lumley and Scott's (2015), in which each parameter counts by its design effect."""
        return -2 * self.llf_marginal + 2 * self.fit.edf_design

    @property
    def bic(self) -> float:
        raise SpecificationError(
            "A survey has no BIC, which counts independent subjects. Use `aic`, which allows for "
            "the design, or compare_lr_test()."
        )

    def notes(self) -> list[str]:
        return [
            "AIC is Lumley and Scott's: the parameters count by their design effects, as "
            f"{self.fit.edf_design:.2f}."
        ]


def fitted_model(spec: Specification, counts: PanelCounts, fit: FitOutput) -> FittedModel:
    """Join a fit to what it was fitted to."""
    if fit.by_design:
        return _UnderDesign(spec, counts, fit)
    if not spec.variances:
        return FittedModel(spec, counts, fit)
    kind = _Conditional if np.isnan(fit.integration_cost) else _Marginal
    return kind(spec, counts, fit)
