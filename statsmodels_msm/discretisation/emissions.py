"""A panel's records of hidden states, from which each block takes its own."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from statsmodels_msm.data.evaluation import emission_design
from statsmodels_msm.data.outcomes import trials_of
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, distinct_rows
from statsmodels_msm.numerics.blocks import Cells
from statsmodels_msm.numerics.emissions import (
    BlockEmissions,
    EmissionTerm,
    FirstState,
    Misclassified,
    OutcomeDensity,
)
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.numerics.threads import inner_products
from statsmodels_msm.optimisation.coordinates import Moments
from statsmodels_msm.specification.observation import ERRORS, INITIAL, Submodel
from statsmodels_msm.specification.specification import Specification


class SubmodelDesign(NamedTuple):
    """One submodel's design columns, the constant first, on the rows that it describes."""

    columns: Ints
    rows: Ints
    design: Floats
    moments: Moments


def submodel_designs(spec: Specification, panel: Panel) -> list[SubmodelDesign]:
    """Evaluate every submodel's design."""
    found = []
    observation = spec.observation
    for submodel, predictors in zip(observation.submodels, observation.predictors, strict=True):
        rows = np.flatnonzero(panel.informs(submodel))
        columns = spec.design.columns_of(predictors)
        design = np.empty((len(columns), 0))
        moments = Moments(np.zeros(len(columns)), np.eye(len(columns)))
        if rows.size:  # as other subjects' may not be
            design = emission_design(panel, spec.design, predictors, rows)
            weights = panel.weights[panel.subject[rows]]
            mean = np.average(design, axis=1, weights=weights)
            centred = design - mean[:, None]
            moments = Moments(mean, inner_products(centred * weights, centred) / weights.sum())
        found.append(SubmodelDesign(columns, rows, design, moments))
    return found


def panel_emissions(
    spec: Specification, panel: Panel, cells: Cells, designs: list[SubmodelDesign], decoding: bool
) -> "PanelEmissions | None":
    """Return the rows' emissions, unless they only say which states are possible."""
    needed = decoding or spec.observation
    return PanelEmissions(spec, panel, cells, designs, decoding) if needed else None


class PanelEmissions:
    """The parts and the design on every row, and on a blank one after the last."""

    def __init__(
        self,
        spec: Specification,
        panel: Panel,
        cells: Cells,
        designs: list[SubmodelDesign],
        whole: bool,
    ) -> None:
        self.spec, self.panel, design = spec, panel, spec.design
        self.whole = whole  # whether deaths too are numbered, as decoding needs
        rates, observation = len(spec.graph.origin), spec.observation
        self.cells = np.flatnonzero(cells.transition >= rates)
        self.predictor = (cells.transition[self.cells] - rates).astype(np.int32)
        self.column = np.maximum(cells.column[self.cells] - design.width + 1, 0).astype(np.int32)
        self.design = np.zeros((len(design.columns) - design.width + 1, len(panel.row) + 1))
        self.design[0] = 1
        for one in designs:
            own = one.columns[1:] - design.width + 1
            self.design[own] = one.moments.mean[1:, None]  # which is harmless where it is not used
            self.design[np.ix_(own, one.rows)] = one.design[1:]
        self.parts: list[EmissionTerm] = []
        self.kind = np.append(panel.code, 0)  # with each source's say, as one more binary digit
        self.measured = np.zeros(len(panel.row) + 1, dtype=bool)
        for source, predictors in zip(observation.submodels, observation.predictors, strict=True):
            informs = np.append(panel.informs(source), False)
            self.parts += self._parts(source, predictors, informs)
            self.kind = 2 * self.kind + informs if source.kind not in FAMILIES else self.kind
            self.measured |= informs & (source.kind in FAMILIES)

    def _parts(self, source: Submodel, predictors: Ints, informs: Bools) -> list[EmissionTerm]:
        panel, codes = self.panel, self.spec.codes
        states = np.equal.outer(source.states, self.spec.graph.reported)
        if source.kind == INITIAL:
            return [FirstState(states, predictors[:, 0], informs.astype(float))]
        if source.kind == ERRORS:
            parts: list[EmissionTerm] = []
            for true, group in groupby(range(len(states)), source.states.__getitem__):
                own = list(group)
                options = [true, *(codes.errors[at][1] for at in own)]
                allowed = codes.masks[:, options].T[:, np.append(panel.code, 0)] | ~informs
                parts.append(Misclassified(states[own[0]], predictors[own, 0], _log(allowed)))
            return parts
        given = (
            panel.emission_columns[source.name],
            trials_of(source, panel.emission_columns, len(panel.row)),
        )
        y, trials = (np.where(informs, np.append(own, 0), 0) for own in given)
        y[~informs] = y[informs][:1].sum() * (
            not FAMILIES[source.kind].counted
        )  # any finite density
        family, present = FAMILIES[source.kind], informs.astype(float)
        return [OutcomeDensity(family, states, predictors, source.units, y, trials, present)]

    def of_block(
        self, record: Ints, rows: Ints, place: Ints, possible: Bools, occupied: Bools
    ) -> BlockEmissions:
        """Gather the records at these rows, with the states `possible` at each.

        A chain that takes up where another ended has a blank one to open it.
        """
        panel, graph, fixed = self.panel, self.spec.graph, self.spec.observation.fixed_initial
        counted = np.arange(len(rows)) > place
        own = np.where(counted | ~panel.opens[rows - 1], rows, -1)
        possible = possible & (self.spec.codes.lasting[graph.reported, None] | ~self.measured[own])
        prior = _log(np.vstack([possible[occupied], possible[~occupied].any(axis=0)]))
        if fixed is not None:
            chances = np.where(fixed > 0, fixed, 1)[graph.reported][occupied]
            prior[:-1] += np.outer(np.log(chances), panel.entering[rows])
        design, chosen, which = self.design.take(own, axis=1), own, None
        if not self.spec.observation.outcomes:  # then few records are unlike all the others
            some, which = distinct_rows([self.kind[own], *design])
            chosen = own[some]
        return BlockEmissions(
            record,
            self.predictor,
            self.column,
            design,
            design if which is None else self.design.take(chosen, axis=1),
            which,
            [part.take(chosen) for part in self.parts],
            np.flatnonzero(occupied),
            prior,
            place,
            np.where(own < 0, -1, rows),
        )


def _log(allowed: Bools) -> Floats:
    return np.where(allowed, 0, -np.inf)
