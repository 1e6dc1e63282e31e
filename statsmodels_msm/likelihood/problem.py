"""A table's rows joined to a parametrisation: the likelihood, as fits and checks use it."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_msm._messages import warn
from statsmodels_msm.data.cleaning import Wanted, read_panel
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.effects.parametrisation import learn_parametrisation
from statsmodels_msm.effects.variances import integration_cost
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.parametrisation import DesignSummary, Parametrisation
from statsmodels_msm.likelihood.frailty import Posterior, posterior_of
from statsmodels_msm.likelihood.levels import LevelPartition
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.partition import Partition
from statsmodels_msm.likelihood.psus import Sampling
from statsmodels_msm.likelihood.samples import Sample, growing_samples, simple_sample
from statsmodels_msm.likelihood.summing import in_one_part, parts_of, shares_of, summed
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.likelihood import BlockLikelihood, Likelihood
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.optimisation.covariance import observed_covariance
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.on_mesh import MESH_TARGET
from statsmodels_msm.optimisation.scoring import Optimum
from statsmodels_msm.specification.agreement import together
from statsmodels_msm.specification.specification import Specification

_LATTICE = 1 / 32  # in log hazard: the steps of a numerical derivative seldom cross it
_FINER_FOR_NODES = 5  # so that -2 log L at given parameters is right to 0.001
_INEXACT = 0.01  # in log-likelihood: over three times the mesh's target
_WORTH_A_SUBSAMPLE = 12_000  # chains: with fewer, packing it costs more than it saves


class PanelProblem:
    """The likelihood of a table's panels under one specification."""

    def __init__(
        self, spec: Specification, panels: Parts[Panel] | Panels, decoding: bool = False
    ) -> None:
        self.spec = spec
        self.panels = panels if isinstance(panels, Panels) else Panels(spec, panels)
        self.sampling = Sampling(self.panels)
        kind = LevelPartition if spec.design.frailty else Partition
        self.partitions: Parts[Partition] = together(
            self.panels.each, partial(kind, spec), decoding
        )
        summary = DesignSummary.pooled(self.partitions.apply(kind.summary))
        self.parametrisation = learn_parametrisation(spec, summary)
        self.partitions.keep(self.parametrisation)
        shares = shares_of(self.panels.subjects)
        self.coarsest = summed(
            self.partitions.derive(kind.likelihood, self.parametrisation, shares)
        )
        self._latest: list[tuple[bytes, Likelihood]] = [(b"", self.coarsest)]  # copies share it
        self._rescaled: dict[float, PanelProblem] = {}

    @classmethod
    def of(cls, spec: Specification, table: Table) -> "PanelProblem":
        """Read other rows under a specification's rules, learning nothing from them."""
        return cls(spec, Parts([read_panel(table, Wanted.of(spec))]))

    @property
    def panel(self) -> Panel:
        """The rows of a pandas table. What reads them is refused for one in partitions."""
        return self.panels.whole()

    @property
    def partition(self) -> Partition:
        """Their chains, likewise."""
        self.panels.whole()
        partition: Partition = self.partitions.held[0]
        return partition

    def under(self, sampling: Sampling) -> "PanelProblem":
        """Return the same rows as a sample of another design, with its weights."""
        scale = sampling.summary.weight_scale
        if scale != 1 and scale not in self._rescaled:
            self._rescaled[scale] = self.divided(scale)
        problem = copy.copy(self._rescaled.get(scale, self))
        problem.sampling = sampling
        return problem

    def divided(self, scale: float) -> "PanelProblem":
        """Return the same rows, with their weights over a scale."""
        return PanelProblem(
            self.spec, self.panels.changed(partial(Panel.divided, scale=scale), self.spec)
        )

    def subsample(self, count: int) -> Objective | None:
        """Return the objective of so many chains, weighted up; or None if that would not help."""
        weights = self.coarsest.weights
        if len(weights) <= _WORTH_A_SUBSAMPLE or not self.parametrisation.suits_a_subsample:
            return None
        drawn = simple_sample(self.partitions, count)
        factor = weights.sum() / sum(drawn.apply(lambda own: own.weights.sum()))
        part = self.part(drawn.derive(lambda own: Sample(own.chains, own.weights * factor)))
        return Objective(in_one_part(part.likelihood), part.coordinates, part.mean_weight * factor)

    def samples(self) -> Iterator[Parts[Sample]]:
        """Yield ever larger samples of the chains, while they are much smaller than the whole."""
        return self._samples(by_design=False)

    def _samples(self, by_design: bool) -> Iterator[Parts[Sample]]:
        if not self.spec.design.frailty:  # whose terms are not chains
            yield from growing_samples(self.partitions, len(self.coarsest.weights), by_design)

    def sample(self, count: int) -> Likelihood | None:
        """Return about so many chains, if they can stand in for every smooth."""
        spec = self.spec
        if not (
            self.parametrisation.suits_a_subsample
            and all(map(spec.design.on_hazard, spec.smooth_terms))
        ):
            return None
        for sample in self._samples(by_design=True):
            if sum(sample.apply(lambda own: len(own.chains))) > count / 2:
                return in_one_part(self.part(sample).likelihood)
        return None

    def part(self, sample: Parts[Sample], spec: Specification | None = None) -> Objective:
        """Return the objective of some chains on the coarsest mesh, perhaps of another grid."""
        parametrisation = self.parametrisation
        held = summed(self.partitions.derive(_held, sample, spec or self.spec, parametrisation))
        return Objective(held, parametrisation.coordinates, parametrisation.mean_weight)

    def likelihood_at(self, params: Floats) -> tuple[Likelihood, Floats]:
        """Return the likelihood to use at named parameters, and their coefficients.

        The mesh depends on `params` alone, so no call changes a later answer. It is chosen
        at rounded values, so that close parameters nearly always share it, and differences
        of the log-likelihood mean something.
        """
        coefficients = self.parametrisation.coefficients(params)
        return self._refined(coefficients)[0], coefficients

    def _refined(self, coefficients: Floats) -> tuple[Likelihood, float]:
        """Return that likelihood, and its error."""
        design = self.spec.design
        target = MESH_TARGET / _FINER_FOR_NODES if design.stay or design.frailty else MESH_TARGET
        if self.coarsest.extrapolates:  # exact only at one point, and no dearer afresh
            return self.coarsest.refined(coefficients, target)
        rounded = np.round(coefficients / _LATTICE) * _LATTICE + 0.0
        key, meshed = self._latest[0]
        if key != rounded.tobytes():
            meshed = self.coarsest.refined(rounded, target / 2)[0]
            self._latest[0] = rounded.tobytes(), meshed
        return meshed.refined(coefficients, target)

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

    def subject_loglikes(self, params: Floats) -> Parts[Floats]:
        """Return each subject's unweighted log-likelihood. Warn if no mesh is fine enough."""
        coefficients = self.parametrisation.coefficients(params)
        likelihood, error = self._refined(coefficients)
        if error > _INEXACT * max(self.parametrisation.mean_weight, 1):
            warn(
                f"The log-likelihood at these parameters may be wrong by {error:.2g} or more: "
                "their hazards are too high or too steep for the finest grid.",
                ConvergenceWarning,
            )
        return parts_of(likelihood).derive(_subject_loglikes, self.partitions, coefficients)

    def weighted_loglikes(self, params: Floats) -> Parts[Floats]:
        """Return the same, times the subjects' weights."""
        unweighted = self.subject_loglikes(params)
        return unweighted.derive(lambda own, panel: own * panel.weights, self.panels.each)

    def posterior(self, params: Floats) -> Posterior:
        """Return the distribution of each level's frailty, given its subjects' histories."""
        likelihood, coefficients = self.likelihood_at(params)
        return posterior_of(parts_of(likelihood), self.units, coefficients)

    @property
    def units(self) -> pd.Index:
        """The labels of what has a likelihood of its own: subjects, or the levels of a frailty."""
        if not self.spec.design.frailty:
            return self.panels.ids
        first, *others = self.partitions.apply(attrgetter("grouping.labels"))
        return first.append(others) if others else first

    def by_unit(self, by_subject: Parts[Any]) -> Parts[Any]:
        """Add up the subjects' shares of their `units`' log-likelihoods or scores."""
        if not self.spec.design.frailty:
            return by_subject
        return by_subject.derive(lambda own, of: (of.membership > 0) @ own, self.partitions)

    def subject_scores(self, likelihood: Likelihood, coefficients: Floats) -> Parts[Any]:
        """Return each subject's unweighted score by coefficient, perhaps as a sparse array."""
        return parts_of(likelihood).derive(_subject_scores, self.partitions, coefficients)


def _held(
    partition: Partition, sample: Sample, spec: Specification, parametrisation: Parametrisation
) -> BlockLikelihood:
    likelihood = partition.subset(sample.chains, sample.weights, spec).likelihood(parametrisation)
    return likelihood.reweighted(sample.weights)


def _subject_loglikes(own: BlockLikelihood, partition: Partition, coefficients: Floats) -> Floats:
    return np.asarray(own.by_chain(coefficients) @ partition.membership)


def _subject_scores(own: BlockLikelihood, partition: Partition, coefficients: Floats) -> Any:
    return own.scores(coefficients, partition.membership)


def observed_root(objective: Objective, position: Floats, fit: FitOutput) -> Floats:
    """Return a root of the covariance from the observed information, at a finished fit."""
    penalty = objective.penalty(fit.smoothing.lambdas)
    return observed_covariance(Optimum(objective, penalty, objective.at(position))).root
