"""The multinomial logit behind the observed prevalence, from sums over the partitions."""

from dataclasses import replace
from functools import cached_property
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.data.columns import read_typed
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.sightings import Sightings, read_sightings
from statsmodels_msm.diagnosis.sample import extremes, rounded_ranges
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.psus import Sampling
from statsmodels_msm.likelihood.surveys import SurveySampling
from statsmodels_msm.numerics import logit
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.prediction.engine import design_matrix
from statsmodels_msm.specification.agreement import concluded, together
from statsmodels_msm.specification.column_types import ColumnType, restore
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import Scope
from statsmodels_msm.specification.formulas import Formulas, learn_design, read_formulas
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.usage import column_uses

_COLLINEAR = 1e-9  # of the largest singular value: a smaller one is rounding
_MORE_MISSING = 0.2  # of a state's rows, beyond the share that is missing where a value is used


class Counts(NamedTuple):
    """Of the rows that show a living state."""

    rows: int
    weight: float
    present: Ints  # by state: the rows that may be in it
    alone: Ints  # and those that must be
    incomplete: int  # as in `Sightings`
    maybe_dead: int


class Regression:
    """The rows that a formula describes, and its design as learnt from them."""

    def __init__(self, panels: Panels, formula: Any, caller: Scope, weight_scale: float) -> None:
        if not isinstance(formula, str):
            raise SpecificationError('`formula` must be a right-hand side, such as "age + sex".')
        self.panels = panels
        spec = panels.spec
        names = panels.every.pick([0]).ask(lambda panel: list(panel.table.frame.columns))
        formulas = read_formulas(["`formula`"], [formula], None, names, caller)
        read = together(panels.every, _read, spec, formulas)
        self._seen = read.derive(lambda own: own[0]._replace(weights=own[0].weights / weight_scale))
        self.counts: Counts = added(self._seen.apply(_count))
        if np.isin(self.counts.present, (0, self.counts.rows)).all():
            raise DataError(
                "Fewer than two living states are known at first rows and scheduled visits, so "
                "there are no shares to estimate. Use prevalence(), or give `initial` as a state."
            )
        self.design: Design = concluded(read, _learn, spec, formulas)
        self._matrices = self._seen.derive(_matrix, self.design)
        # Onto orthonormal columns, without any that repeat others.
        stacked = np.vstack(self._matrices.apply(_condensed))
        self._scale = np.linalg.norm(stacked, axis=0).clip(1e-300)
        triangle = np.linalg.qr(stacked / self._scale, "r")
        _, sizes, axes = np.linalg.svd(triangle, full_matrices=False)
        kept = sizes > _COLLINEAR * sizes[0]
        self._axes = axes[kept]
        self._onto = axes[kept].T / sizes[kept] * np.sqrt(self.counts.rows)

    def whitened(self, wanted: Floats) -> Floats:
        """Put other rows of the design on the regression's own columns."""
        own = wanted / self._scale
        if np.abs(own - own @ self._axes.T @ self._axes).max() > 1e-6 * np.abs(own).max():
            raise SpecificationError(
                "The rows of known state cannot give shares for this `time` and `exog`: a term of "
                "`formula` does not vary among them as it would have to. Leave it out."
            )
        return own @ self._onto

    @cached_property
    def _rows(self) -> Parts[logit.Rows]:
        onto = self._onto / self._scale[:, None]
        return self._seen.derive(_rows, self._matrices, onto, np.flatnonzero(self.counts.present))

    @cached_property
    def found(self) -> logit.Logit:
        """The estimates, on those columns."""
        odds = int(np.count_nonzero(self.counts.present)) - 1
        return logit.fit_logit(self._rows, odds * len(self._axes))

    def ranges(self) -> dict[str, tuple[float, float]]:
        """Return those of the numeric covariates."""
        types = self.design.types
        return rounded_ranges(self._seen.apply(lambda seen: extremes(seen.columns, types)))

    def products(self, sampling: Sampling, scores: Parts[Any]) -> tuple[Floats, Floats]:
        """Sum over PSUs their influence times itself, and times their `scores` in the fit."""
        weigh = sampling.design.ask(getattr, "score_weights")
        found = self._seen.derive(_influence, self._rows, self.panels.every, self.found, weigh)
        own = added(found.apply(getitem, 1))
        influence = sampling.totals(self.panels.in_fit(found).derive(getitem, 0))
        across = []
        for mine, theirs in zip(influence, sampling.totals(scores), strict=True):
            own = own + added(mine.apply(lambda one: one.rows.T @ one.rows))
            across += mine.apply(lambda one, other: (other.rows.T @ one.rows).T, theirs)
        return own, added(across)

    def deviations(self, sampling: SurveySampling) -> Parts[Floats]:
        """Return those of the estimates, under a survey's design."""
        influence = self._rows.derive(_weighted_influence, self.found)
        return sampling.deviations(influence, self._seen.derive(getattr, "weighed_at"))


def _read(
    panel: Panel, spec: Specification, formulas: Formulas
) -> tuple[Sightings, dict[str, ColumnType]]:
    design = spec.design
    uses = column_uses(formulas.expressions.values(), panel.table.frame)
    kinds = {name: design.types.get(name, use) for name, use in uses.items() if name != design.time}
    columns, types = read_typed(panel.table, kinds)
    return read_sightings(panel, spec, columns), types


def _count(seen: Sightings) -> Counts:
    allowed = seen.allowed
    by_state = allowed.sum(axis=0), allowed[allowed.sum(axis=1) == 1].sum(axis=0)
    return Counts(len(allowed), seen.weights.sum(), *by_state, seen.incomplete, seen.maybe_dead)


def _learn(
    read: tuple[Sightings, dict[str, ColumnType]], spec: Specification, formulas: Formulas
) -> Design:
    seen, types = read
    time = spec.design.time
    used = {**restore(types, seen.columns), time: seen.time}
    design = learn_design(spec.graph, formulas, time, types, used, used, seen.weights, ())
    if any(design.basis(term) or design.is_offset(term) for term in design.terms):
        raise SpecificationError(
            "This regression has no penalty and no offset. For a curve in `formula`, write "
            f'cr({time}, df=3, constraints="center").'
        )
    return replace(design, emission_names=())


def _matrix(seen: Sightings, design: Design) -> Floats:
    if not len(seen.time):
        return np.empty((0, len(design.column)))
    return design_matrix(design, seen.columns, seen.time)[design.column].T


def _condensed(matrix: Floats) -> Floats:
    """Return a few rows with the same products. The first stay, as they settle the axes' signs."""
    first, rest = np.split(matrix, [matrix.shape[1]])
    return np.vstack([first, np.linalg.qr(rest, "r")]) if rest.size else first


def _rows(seen: Sightings, matrix: Floats, onto: Floats, present: Ints) -> logit.Rows:
    return logit.Rows(matrix @ onto, seen.allowed[:, present], seen.weights)


def _influence(
    seen: Sightings, rows: logit.Rows, panel: Panel, found: logit.Logit, weigh: Any
) -> tuple[Floats, Floats]:
    """Return the unweighted influence of each subject in the fit, and the others' products.

    A subject who is not in the fit stands alone.
    """
    shape = len(seen.ids), len(seen.subject)
    adding = sparse.csr_array((np.ones(shape[1]), (seen.subject, np.arange(shape[1]))), shape)
    influence = adding @ logit.scores(rows, found.params) @ found.bread
    fitted = seen.ids.get_indexer(panel.ids)
    weights = np.zeros(len(seen.ids))
    weights[seen.subject] = weigh(seen.weights)
    others = np.delete(influence * weights[:, None], fitted, axis=0)
    return influence[fitted], others.T @ others


def _weighted_influence(rows: logit.Rows, found: logit.Logit) -> Floats:
    return logit.scores(rows, found.params) @ found.bread * rows.weights[:, None]


def missing_by_state(panels: Panels) -> list[str]:
    """Name the covariates that go missing in states whose hazards do not use them.

    To leave out those rows would select them by their state.
    """
    spec = panels.spec
    columns = together(panels.every, lambda panel: read_typed(panel.table, spec.design.types)[0])
    lacking = added(columns.apply(lambda own: [n for n in own if not np.isfinite(own[n]).all()]))

    def rows_with(names: list[str]) -> Any:
        return added(together(panels.every, _complete_rows, spec, columns, names).apply(np.asarray))

    if not lacking:
        return []
    rows = rows_with([])
    names = []
    for name in filter(lacking.__contains__, spec.design.types):
        kept = rows_with([name])
        users = spec.design.users[name]
        usual = kept[users].sum() / rows[users].sum() if rows[users].any() else 1
        if (kept < (usual - _MORE_MISSING) * rows)[~users].any():
            names.append(name)
    return names


def _complete_rows(panel: Panel, spec: Specification, columns: Any, names: list[str]) -> Any:
    """Count, by state, the rows that have these columns."""
    return read_sightings(panel, spec, {name: columns[name] for name in names}).allowed.sum(axis=0)
