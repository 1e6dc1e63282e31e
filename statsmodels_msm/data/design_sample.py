"""What centring splines needs: a few rows of the design, and its means."""

from collections.abc import Callable
from functools import partial

import numpy as np

from statsmodels_msm.data.evaluation import design_at, emission_design
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.agreement import pooled, together
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.submodels import ObservationModel

_ROWS_AT_ONCE = 20_000  # bounds the memory that a design takes
_SAMPLE_ROWS = 200  # to show which columns span which
_Sums = tuple[list[Floats], list[Floats], float]  # samples, weighted totals, and their weight


def design_sample(
    panels: Parts[Panel], design: Design, observation: ObservationSpec
) -> tuple[Floats, Floats]:
    """Return both. The hazards' are of intervals' middles, where even log time is finite."""
    sample = np.ones((design.width, 1))
    means = np.append(1, np.zeros(design.width - 1))
    if any(factor.basis for factor in design.hazard_factors.values()):
        sample, means = _pooled(together(panels, _of_hazards, design), _levels(design))
    for submodel in observation.submodels:
        levels = _levels(design, submodel.predictors)
        own, centre = _pooled(together(panels, _of_submodel, design, submodel), levels)
        each = np.arange(max(sample.shape[1], own.shape[1]))
        sample = np.vstack([part.take(each, axis=1, mode="wrap") for part in (sample, own[1:])])
        means = np.append(means, centre[1:])
    return sample, means


def _levels(design: Design, predictors: Ints | None = None) -> list[Ints]:
    """List the columns of each penalised term, among the hazards' or those of some predictors."""
    wanted = np.arange(design.width) if predictors is None else design.columns_of(predictors)
    terms = filter(design.basis, design.terms)
    columns = dict.fromkeys(tuple(np.unique(design.column[list(term.params)])) for term in terms)
    found = (np.flatnonzero(np.isin(wanted, own)) for own in columns)
    return [own for own in found if own.size]


def _of_hazards(panel: Panel, design: Design) -> _Sums:
    def at_middles(rows: Ints) -> Floats:
        return design_at(panel, design, rows, (panel.time[rows] + panel.time[rows + 1]) / 2)

    return _sampled(panel, panel.starts, at_middles, _levels(design))


def _of_submodel(panel: Panel, design: Design, submodel: ObservationModel) -> _Sums:
    evaluate = partial(emission_design, panel, design, submodel.predictors)
    rows = np.flatnonzero(panel.informs(submodel))
    return _sampled(panel, rows, evaluate, _levels(design, submodel.predictors))


def _sampled(
    panel: Panel, rows: Ints, evaluate: Callable[[Ints], Floats], levels: list[Ints]
) -> _Sums:
    weights = panel.weights[panel.subject[rows]]
    totals = []
    samples = []
    for at in range(0, len(rows), _ROWS_AT_ONCE):
        matrix = evaluate(rows[at : at + _ROWS_AT_ONCE])
        totals.append(np.einsum("un,n->u", matrix, weights[at : at + _ROWS_AT_ONCE]))
        samples.append(_thinned(matrix, levels))
    return samples, totals, weights.sum()


def _pooled(sums: Parts[_Sums], levels: list[Ints]) -> tuple[Floats, Floats]:
    def add_up(each: list[_Sums]) -> tuple[Floats, Floats]:
        samples, totals, weight = pooled(each)
        sample = _thinned(np.hstack(samples), levels) if len(each) > 1 else np.hstack(samples)
        return sample, np.sum(totals, axis=0) / weight

    return sums.joined(add_up).apply(lambda both: both)[0]


def _thinned(matrix: Floats, levels: list[Ints]) -> Floats:
    """Keep the extremes of each column, so that no rare level is missed, and of each `by`."""
    spaced = np.linspace(0, matrix.shape[1] - 1, _SAMPLE_ROWS).astype(int)
    largest = np.array([np.abs(matrix[own].sum(axis=0)).argmax() for own in levels], dtype=int)
    chosen = np.concatenate([matrix.argmax(axis=1), matrix.argmin(axis=1), largest, spaced])
    return matrix[:, np.unique(chosen)]
