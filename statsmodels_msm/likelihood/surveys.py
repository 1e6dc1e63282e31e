"""A survey's design over partitions: the deviations whose products add up to a variance."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from statsmodels_msm.data.columns import read_subjects
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.weights import replicate_weights, table_weights
from statsmodels_msm.discretisation.chains import require_one_weight
from statsmodels_msm.fitting.sampling import Replicates, SamplingDesign, SamplingSummary, Strata
from statsmodels_msm.likelihood.levels import LevelPartition
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.partition import Partition
from statsmodels_msm.likelihood.psus import Sampling, Totals, added_by_psu
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.survey import Census, Survey


class SurveySampling(Sampling):
    """Units drawn within strata."""

    def __init__(self, panels: Panels, survey: Survey, census: Census) -> None:
        units = int(census.sizes.sum())
        counts = len(census.sizes), len(survey.replicates or ()), census.df
        super().__init__(panels, SamplingSummary(units, True, 1.0, *counts))
        self.survey = survey
        self.census = census

    @cached_property
    def design(self) -> Parts[SamplingDesign]:
        """One part, made on first need."""
        units = self.panels.each.derive(lambda panel: panel.table.psu[_first_rows(panel)])
        stated = self.summary, self.census.sizes, self.survey.lonely
        return self.panels.weights.derive(_strata, self.panels.by_subject(units), *stated)

    def deviations(self, values: Parts[Floats], rows: Parts[Ints]) -> Parts[Floats]:
        """Return one part, D, such that D'D is the covariance of the total of some values.

        `every` partition gives weighted values, and the row of its table that each belongs to.
        """
        return self._deviations(self.panels.every, values, rows)

    def _deviations(self, panels: Parts[Panel], values: Parts[Floats], rows: Parts[Ints]) -> Any:
        totals = panels.derive(_unit_totals, values, rows).joined(added_by_psu)
        return self.design.derive(lambda design, own: design.deviations(*own), totals)

    def meat(self, scores: Parts[Any]) -> Floats:
        """Return the covariance of the total score, from each subject's unweighted one."""
        return np.asarray(self.score_deviations(scores).ask(lambda own: own.T @ own))

    def score_deviations(self, scores: Parts[Any]) -> Parts[Floats]:
        """Return the deviations of the fitted subjects' unweighted scores."""
        weighted = self.panels.each.derive(lambda panel, own: own * panel.weights[:, None], scores)
        return self.subject_deviations(weighted)

    def subject_deviations(self, values: Parts[Floats]) -> Parts[Floats]:
        """Return the deviations of a weighted row for each fitted subject."""
        each = self.panels.each
        return self._deviations(each, values, each.derive(_first_rows))


class ReplicateSampling(SurveySampling):
    """A sample whose design is known by its replicate weights."""

    @cached_property
    def design(self) -> Parts[SamplingDesign]:
        """One part, made on first need."""
        return self.panels.weights.derive(Replicates, self.summary)

    @property
    def scales(self) -> Floats:
        """What each replicate's squared deviation is multiplied by."""
        return np.broadcast_to(np.array(self.survey.scale), self.summary.replicates)

    def _deviations(self, panels: Parts[Panel], values: Parts[Floats], rows: Parts[Ints]) -> Any:
        changes = panels.derive(_replicate_changes, values, rows, self.panels.spec)
        return changes.joined(added).derive(np.multiply, np.sqrt(self.scales)[:, None])


def sampling_of(
    panels: Panels,
    summary: SamplingSummary = SamplingSummary(),  # noqa: B008
    groups: Parts[Ints] | None = None,
) -> Sampling:
    """Return the design of the model's survey, or else the one that a fit has kept."""
    roles = panels.spec.roles
    if roles.survey is None or roles.census is None:
        return Sampling(panels, summary, groups)
    kind = ReplicateSampling if roles.survey.replicates else SurveySampling
    return kind(panels, roles.survey, roles.census)


def _first_rows(panel: Panel) -> Ints:
    return panel.row[panel.firsts]


def _strata(
    weights: Floats, units: Ints, summary: SamplingSummary, sizes: Ints, lonely: str
) -> Strata:
    return Strata(weights, summary, groups=units, sizes=sizes, lonely=lonely)


def _unit_totals(panel: Panel, values: Floats, rows: Ints) -> Totals:
    psus, place = np.unique(np.asarray(panel.table.psu)[rows], return_inverse=True)
    entries = np.ones(len(rows)), (place, np.arange(len(rows)))
    return Totals(psus, sparse.csr_array(entries, (len(psus), len(rows))) @ values)


def _replicate_factors(panel: Panel, spec: Specification, rows: Ints) -> Floats:
    """Return the replicates over the main weight, for all the table's rows. These need theirs."""
    table = panel.table
    subject = read_subjects(table)[0]
    columns = replicate_weights(table, spec.roles.survey or Survey(), subject)
    table.refuse(
        rows[np.isnan(columns[rows]).any(axis=1)],
        "A row that has a weight needs one in each of the survey's `replicates`.",
        "Fill them in, with 0 where a replicate leaves the subject out.",
    )
    with np.errstate(all="ignore"):  # on rows with no weight, which nothing uses
        return columns / table_weights(table, spec.roles.weights, subject)[:, None]


def _replicate_changes(panel: Panel, values: Floats, rows: Ints, spec: Specification) -> Floats:
    return np.asarray((_replicate_factors(panel, spec, rows)[rows] - 1).T @ values)


def term_replicates(partition: Partition) -> Floats:
    """Return the weights of the likelihood's terms, as (replicates, terms)."""
    panel = partition.panel
    chains = partition.chains
    factors = _replicate_factors(panel, partition.spec, panel.row[panel.opens])
    if isinstance(partition, LevelPartition):
        return _level_replicates(partition, factors)
    require_one_weight(panel, chains.member_row, factors, "The survey's `replicates`")
    rows = chains.member_row
    shape = len(partition.weights), len(factors)
    adding = sparse.csr_array(
        (panel.weights_at(rows), (chains.member_chain, panel.row[rows])), shape
    )
    return np.ascontiguousarray((adding @ factors).T)


def _level_replicates(partition: LevelPartition, factors: Floats) -> Floats:
    panel = partition.panel
    levels = partition.grouping
    by_level = factors[_first_rows(panel)[levels.firsts]]
    rows = panel.row[panel.opens]
    own = by_level[levels.of_subject[panel.subject[panel.opens]]]
    panel.table.refuse(
        rows[~np.isclose(factors[rows], own, atol=0).all(axis=1)],
        "In each of the survey's `replicates`, a level of a frailty must have one weight.",
        "Group the frailty by something that lies within a sampling unit, such as the subject.",
    )
    return np.asarray(by_level.T * partition.weights)
