"""The weights that a panel's rows put on hidden states, from which each block takes its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statsmodels_msm.data.evaluation import emission_design
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, distinct_rows
from statsmodels_msm.numerics.blocks import Cells, ChainBlock
from statsmodels_msm.numerics.emissions import BlockEmissions, EmissionTerm, log_mask
from statsmodels_msm.optimisation.coordinates import Moments
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Outcome


class SubmodelDesign(NamedTuple):
    """One submodel's design columns, the constant first, on the rows that it describes."""

    columns: Ints
    rows: Ints
    design: Floats
    moments: Moments


class BlockRows(NamedTuple):
    """The rows at which a block's chains open, and then those at which its intervals end."""

    step: Ints  # for each step, the position of the row at its end, or -1
    rows: Ints  # in the panel
    place: Ints  # of each one's chain, in the block
    possible: Bools  # (states, rows)
    occupied: Bools  # the states that the block follows


def submodel_designs(spec: Specification, panel: Panel) -> list[SubmodelDesign]:
    """Evaluate every submodel's design."""
    found = []
    for submodel in spec.observation.submodels:
        rows = np.flatnonzero(panel.informs(submodel))
        columns = spec.design.columns_of(submodel.predictors)
        design = np.empty((len(columns), 0))
        if rows.size:  # as other subjects' may not be
            design = emission_design(panel, spec.design, submodel.predictors, rows)
        moments = Moments.of(design, panel.weights[panel.subject[rows]])
        found.append(SubmodelDesign(columns, rows, design, moments))
    return found


class DirectEmissions:
    """Rows that only say which states are possible, as a block's masks already do."""

    chains_merge = True  # whether identical intervals make identical terms of the likelihood
    slowness = 1  # emissions are weighed in NumPy, which gains less from a second thread

    def __init__(self, spec: Specification) -> None:
        # The states that every block follows, whether or not its own rows allow them.
        self.followed: Bools = spec.codes.lasting[spec.graph.reported] & spec.hidden

    def attach(self, block: ChainBlock, ends: Callable[[], BlockRows]) -> ChainBlock:
        """Return the block with its emissions, of which there are none."""
        return block


class PanelEmissions(DirectEmissions):
    """The terms and the design on every row, and on a blank one after the last."""

    chains_merge = False
    slowness = 3

    def __init__(
        self, spec: Specification, panel: Panel, cells: Cells, designs: list[SubmodelDesign]
    ) -> None:
        super().__init__(spec)
        self.spec = spec
        self.panel = panel
        rows = spec.design.emission_rows
        before = spec.design.width - 1  # the hazards' columns, bar the constant
        self.cells = np.flatnonzero(np.isin(cells.transition, rows))
        self.predictor = np.searchsorted(rows, cells.transition[self.cells]).astype(np.int32)
        self.column = np.maximum(cells.column[self.cells] - before, 0).astype(np.int32)
        self.design = np.zeros((len(spec.design.columns) - before, len(panel.row) + 1))
        self.design[0] = 1
        for one in designs:
            own = one.columns[1:] - before
            self.design[own] = one.moments.mean[1:, None]  # which is harmless where it is not used
            self.design[np.ix_(own, one.rows)] = one.design[1:]
        code = np.append(panel.code, 0)
        columns = {name: np.append(own, 0) for name, own in panel.emission_columns.items()}
        self.terms: list[EmissionTerm] = []
        self.kind = code  # rows of a kind have equal terms, if their designs are equal
        self.measured = np.zeros(len(code), dtype=bool)
        for submodel in spec.observation.submodels:
            informs = np.append(panel.informs(submodel), False)
            self.terms += submodel.log_weights(code, columns, informs)
            if isinstance(submodel, Outcome):
                self.measured |= informs
            else:
                self.kind = np.where(informs, 2 * self.kind + 1, 2 * self.kind)

    def attach(self, block: ChainBlock, ends: Callable[[], BlockRows]) -> ChainBlock:
        """Return the block with the emissions of its own rows."""
        step, rows, place, possible, occupied = ends()
        spec = self.spec
        reported = spec.graph.reported
        closing = np.arange(len(rows)) > place
        # A chain that takes up where another ended has a blank row to open it.
        own = np.where(closing | ~self.panel.opens[rows - 1], rows, -1)
        possible = possible & (spec.codes.lasting[reported, None] | ~self.measured[own])
        prior = log_mask(np.vstack([possible[occupied], possible[~occupied].any(axis=0)]))
        if (fixed := spec.observation.fixed_initial) is not None:
            chances = np.where(fixed > 0, fixed, 1)[reported][occupied]
            prior[:-1] += np.outer(np.log(chances), self.panel.entering[rows])
        design = self.design.take(own, axis=1)
        chosen = own
        which = None
        if not spec.observation.outcomes:  # then few rows are unlike all the others
            some, which = distinct_rows([self.kind[own], *design])
            chosen = own[some]
        emissions = BlockEmissions(
            step,
            self.predictor,
            self.column,
            design,
            design if which is None else self.design.take(chosen, axis=1),
            which,
            [term.take(chosen) for term in self.terms],
            np.flatnonzero(occupied),
            prior,
            place,
            np.where(own < 0, -1, rows),
        )
        return replace(block, cells=np.append(block.cells, self.cells), emissions=emissions)


def panel_emissions(
    spec: Specification, panel: Panel, cells: Cells, designs: list[SubmodelDesign], decoding: bool
) -> DirectEmissions:
    """Return the rows' emissions. For `decoding` every row has one, and deaths are states too."""
    if not (decoding or spec.observation):
        return DirectEmissions(spec)
    emissions = PanelEmissions(spec, panel, cells, designs)
    emissions.followed |= decoding
    return emissions
