"""How long subjects had been in their state at their last rows, given all their rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.entries import Entries
from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.likelihood.mixing import NodeMixture
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.summing import whole_of
from statsmodels_msm.numerics.arrays import Floats, Ints, expand, last_of_run
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.specification import Specification

_TARGET = 1e-5  # of the mesh, in a subject's log-likelihood


class EntryNodes(NamedTuple):
    """The times in the state that subjects may have, in the order of the subjects."""

    subject: Ints
    stayed: Floats
    component: Ints  # of the mixture
    mixture: NodeMixture
    parametrisation: Parametrisation

    def shares(self, params: Floats, chosen: Ints) -> Floats:
        """Return the posterior of some nodes, as (nodes, draws)."""
        coefficients = map(self.parametrisation.coefficients, params)
        wanted = self.component[chosen]
        return np.exp([self.mixture.posterior(one)[1][wanted] for one in coefficients]).T


@dataclass(frozen=True)
class UnseenEntries:
    """An unweighted panel, whose `subjects` end in a known state that they entered unseen."""

    spec: Specification
    panel: Panel
    subjects: Ints
    params: Floats  # that the mesh suits

    @cached_property
    def _problem(self) -> PanelProblem:
        return PanelProblem(self.spec, Parts([self.panel]))

    def nodes(self, doublings: int) -> EntryNodes:
        """Return the fit's first nodes, doubled so many times."""
        problem = self._problem
        chains = problem.partition.chains
        entries = cast(Entries, problem.partition.entries)
        counts = entries.windows.first_counts * 2**doublings
        coefficients = problem.parametrisation.coefficients(self.params)
        mixture = cast(NodeMixture, whole_of(problem.coarsest))
        mixture = mixture.with_nodes(counts, coefficients, _TARGET * len(self.panel.ids) ** 0.5)
        nodes = entries.windows.nodes(counts)
        term = entries.window_term[nodes.window]
        last = chains.member_chain[last_of_run(chains.member_subject)][self.subjects]
        own, rank = expand(np.bincount(term)[last])
        subject = self.subjects[own]
        place = np.searchsorted(np.sort(term), last)[own] + rank
        node = np.argsort(term, kind="stable")[place]
        high = entries.windows.high[nodes.window[node]]
        component = np.flatnonzero(mixture.window >= 0)[place]
        stayed = self.panel.time[self.panel.lasts[subject]] - high + nodes.until_high[node]
        return EntryNodes(subject, stayed, component, mixture, problem.parametrisation)
