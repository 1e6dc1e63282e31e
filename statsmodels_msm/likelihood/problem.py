"""A panel's rows joined to a parametrisation: the likelihood, as fits and checks use it."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from statsmodels_msm.data.cleaning import Wanted, read_panel
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.effects.parametrisation import learn_parametrisation
from statsmodels_msm.effects.variances import integration_cost
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.sampling import SamplingDesign
from statsmodels_msm.likelihood.partition import Partition
from statsmodels_msm.likelihood.samples import Sample, growing_samples
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.likelihood import BlockLikelihood, Likelihood
from statsmodels_msm.optimisation.covariance import observed_covariance
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.on_mesh import MESH_TARGET
from statsmodels_msm.optimisation.scoring import Optimum
from statsmodels_msm.specification.specification import Specification

_LATTICE = 1 / 32  # in log hazard: the steps of a numerical derivative seldom cross it
_WORTH_A_SUBSAMPLE = 12_000  # chains: with fewer, packing it costs more than it saves


class PanelProblem:
    """The likelihood of one panel under one specification."""

    def __init__(self, spec: Specification, panel: Panel, decoding: bool = False) -> None:
        self.spec = spec
        self.panel = panel
        self.sampling = SamplingDesign(panel.weights)
        self.partition = Partition(spec, panel, decoding)
        self.parametrisation = learn_parametrisation(spec, self.partition.summary())
        self.coarsest: BlockLikelihood = self.partition.likelihood(self.parametrisation)
        self._latest = [(b"", self.coarsest)]  # a list, so that copies share it
        self._rescaled: dict[float, PanelProblem] = {}

    @classmethod
    def of(cls, spec: Specification, table: Table) -> "PanelProblem":
        """Read other rows under a specification's rules, learning nothing from them."""
        return cls(spec, read_panel(table, Wanted.of(spec)))

    def under(self, sampling: SamplingDesign) -> "PanelProblem":
        """Return the same rows as a sample of another design, with its weights."""
        problem = self
        if not np.array_equal(sampling.weights, self.panel.weights):
            scale = sampling.summary.weight_scale
            if scale not in self._rescaled:
                panel = replace(self.panel, weights=sampling.weights)
                self._rescaled[scale] = PanelProblem(self.spec, panel)
            problem = self._rescaled[scale]
        problem = copy.copy(problem)
        problem.sampling = sampling
        return problem

    def subsample(self, count: int) -> Objective | None:
        """Return the objective of so many chains, weighted up; or None if that would not help."""
        weights = self.partition.weights
        if len(weights) <= _WORTH_A_SUBSAMPLE or not self.parametrisation.suits_a_subsample:
            return None
        chosen = np.sort(np.random.default_rng(0).choice(len(weights), count, replace=False))
        factor = weights.sum() / weights[chosen].sum()
        part = self.part(chosen, weights[chosen] * factor, self.spec)
        return replace(part, mean_weight=part.mean_weight * factor)

    def samples(self) -> Iterator[Sample]:
        """Yield ever larger samples of the chains, while they are much smaller than the whole."""
        return growing_samples(self.partition)

    def sample(self, count: int) -> Likelihood | None:
        """Return the first of those with about so many chains, if it informs every parameter."""
        for chains, weights, _ in self.samples() if self.parametrisation.suits_a_subsample else ():
            if len(chains) > count / 2:
                return self.part(chains, weights, self.spec).likelihood
        return None

    def part(self, chosen: Ints, weights: Floats, spec: Specification) -> Objective:
        """Return the objective of some chains, on the coarsest mesh of another grid."""
        parametrisation = self.parametrisation
        likelihood = self.partition.subset(chosen, weights, spec).likelihood(parametrisation)
        held = likelihood.reweighted(weights)
        return Objective(held, parametrisation.coordinates, parametrisation.mean_weight)

    def likelihood_at(self, params: Floats) -> tuple[BlockLikelihood, Floats]:
        """Return the likelihood to use at named parameters, and their coefficients.

        The mesh depends on `params` alone, so no call changes a later answer. It is chosen
        at rounded values, so that close parameters nearly always share it, and differences
        of the log-likelihood mean something.
        """
        coefficients = self.parametrisation.to_cells @ params
        if self.coarsest.extrapolates:  # exact only at one point, and no dearer afresh
            return self.coarsest.refined(coefficients, MESH_TARGET)[0], coefficients
        rounded = np.round(coefficients / _LATTICE) * _LATTICE + 0.0
        key, meshed = self._latest[0]
        if key != rounded.tobytes():
            meshed = self.coarsest.refined(rounded, MESH_TARGET / 2)[0]
            self._latest[0] = rounded.tobytes(), meshed
        return meshed.refined(coefficients, MESH_TARGET)[0], coefficients

    def objective_at_fit(self, fit: FitOutput) -> tuple[Objective, Floats]:
        """Return the objective on a mesh that suits a finished fit, and the fit's position."""
        objective = self.parametrisation.objective(self.likelihood_at(fit.params)[0], fit.prior)
        return objective, self.parametrisation.position(fit.params)

    def integrated(self, fit: FitOutput) -> FitOutput:
        """Integrate the random effects out of a fit that was saved without that."""
        objective, position = self.objective_at_fit(fit)
        penalty = objective.penalty(fit.smoothing.lambdas)
        cost = integration_cost(objective.information(position), penalty)
        return replace(fit, integration_cost=cost)

    def subject_loglikes(self, params: Floats) -> Floats:
        """Return each subject's unweighted log-likelihood."""
        likelihood, coefficients = self.likelihood_at(params)
        chains = self.partition.chains
        by_chain = likelihood.by_chain(coefficients)[chains.member_chain]
        return np.bincount(chains.member_subject, by_chain).astype(float)

    def subject_scores(self, likelihood: Likelihood, coefficients: Floats) -> Any:
        """Return each subject's unweighted score by coefficient, perhaps as a sparse array."""
        return likelihood.scores(coefficients, self.partition.chains.membership)


def observed_root(objective: Objective, position: Floats, fit: FitOutput) -> Floats:
    """Return a root of the covariance from the observed information, at a finished fit."""
    penalty = objective.penalty(fit.smoothing.lambdas)
    return observed_covariance(Optimum(objective, penalty, objective.at(position))).root
