"""Starts for hidden states, whose likelihood has several maxima and may not care about labels."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from statsmodels_msm._messages import listing, warn
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import IdentificationWarning
from statsmodels_msm.fitting.starting import SAME, MultiStart, StartJob
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.optimisation.coordinates import Moments
from statsmodels_msm.specification.submodels import LogitModel
from statsmodels_msm.starting import labelling
from statsmodels_msm.starting.crude import SHAPES, CrudeStarts, count_moves, crude_log_rates
from statsmodels_msm.starting.labelling import Ranking
from statsmodels_msm.starting.outcomes import OutcomeStarts

_COLLAPSED = -7.0  # the log of a standard deviation, over that of its outcome: a thousandth
_CLOSE = 5.0  # in log-likelihood: another sample could reverse the order of two such maxima


def starting_values(problem: PanelProblem) -> CrudeStarts:
    """Return the starts that a model needs."""
    if problem.spec.observation.outcomes:
        return OutcomeLedStarts(problem)
    return HiddenStarts(problem) if problem.spec.hidden else CrudeStarts(problem)


class HiddenStarts(CrudeStarts):
    """For phases, misclassification and an uncertain first state."""

    multimodal = True

    def __init__(self, problem: PanelProblem, by_outcomes: int = 0) -> None:
        super().__init__(problem)
        graph = self.spec.graph
        self.observations = problem.panels.total(lambda panel: panel.weights[panel.subject].sum())
        more_phases = len(graph.reported) - len(graph.states)
        self.planned = len(SHAPES) if more_phases else 1
        # These counts found the best maximum in the study of docs/validation.md.
        self.count = max(by_outcomes + 8 * min(more_phases, 3), 1)
        if self.spec.codes.errors and graph.reachable[graph.target, graph.source].any():
            self.count = max(self.count, 6)  # a return and a wrong record explain the same rows

    def _submodels(self, at: int, guess: Floats, rng: np.random.Generator) -> Floats:
        observation = self.spec.observation
        means = np.zeros(len(observation.units))
        for submodel in observation.of_type(LogitModel):
            own = submodel.predictors
            means[own] = rng.normal(submodel.start_logit, self._scatter(at), own.shape)
        return means

    def _means(self, position: Floats) -> Floats:
        """Return each of the submodels' predictors at the mean of its covariates."""
        cells = self.problem.parametrisation.coordinates.cells(position)
        return cells[self.constants[self.spec.design.emission_rows]]

    def _error_logits(self, position: Floats) -> Floats:
        return self._means(position)[self.spec.observation.misclassification.predictors[:, 0]]

    def is_implausible(self, position: Floats) -> bool:
        """Say whether a wrong record is likelier than the right one."""
        return bool((self._error_logits(position) > 0).any())

    def notes(self, found: MultiStart | None, position: Floats) -> Iterator[str]:
        """Note wrong records likelier than the right one. Warn if other labels would mend that."""
        logits = self._error_logits(position)
        if wrong := list(compress(self.spec.observation.misclassification.labels, logits > 0)):
            note = (
                f"A wrong record is likelier than the right one ({listing(wrong, quote=False)}), "
                "so states may have swapped labels or merged. Check that each still means what its "
                "name says."
            )
            if labelling.records_are_mirrored(self.spec, logits):
                warn(note, IdentificationWarning)
            yield note
        yield from super().notes(found, position)


class OutcomeLedStarts(HiddenStarts):
    """For states that outcomes reveal."""

    def __init__(self, problem: PanelProblem) -> None:
        self.states = np.flatnonzero(problem.spec.codes.lasting)
        super().__init__(problem, min(5 * len(self.states), 24) if len(self.states) > 1 else 0)
        self.outcomes = problem.panels.roughly(OutcomeStarts, problem.parametrisation)
        by_partition = problem.panels.each.apply(labelling.outcome_moments, self.spec)
        self.moments = [Moments.pooled(own) for own in zip(*by_partition, strict=True)]
        self.planned = max(self.planned, len(self.outcomes.orders))

    def _log_rates(self) -> Floats:
        return _log_rates_unseen(self.problem.panels)

    def _submodels(self, at: int, guess: Floats, rng: np.random.Generator) -> Floats:
        means = super()._submodels(at, guess, rng)
        self.outcomes.fill(guess, means, at if at < self.planned else None, rng)
        return means

    def is_degenerate(self, position: Floats) -> bool:
        """Say whether a Gaussian state has shrunk onto a few equal values."""
        means = self._means(position)
        outcomes = self.spec.observation.outcomes
        log_sds = (means[one.predictors[:, 1:]] - np.log(one.outcome_scale) for one in outcomes)
        return any((own < _COLLAPSED).any() for own in log_sds)

    def _ranking(self, position: Floats) -> Ranking:
        return Ranking.of(self.spec, self.moments, self._means(position))

    def _order(self, old: Ints) -> Ints:
        """Turn an exchange of states into an order of the hidden ones."""
        return np.searchsorted(self.states, old[self.states])

    def are_labelled_alike(self, one: Floats, other: Floats) -> bool:
        """Say whether the outcomes put the states in one order."""
        return np.array_equal(self._ranking(one).rising, self._ranking(other).rising)

    def relabelled(self, job: StartJob, position: Floats) -> tuple[Floats, list[int]]:
        """Of the labellings that fit equally well, choose the one whose outcomes rise."""
        parametrisation = self.problem.parametrisation
        penalty = job.objective.penalty(job.lambdas)

        def height(at: Floats) -> float:
            return job.objective.at(at, with_outer=False).loglike - penalty.value(at)

        ranking = self._ranking(position)
        value = height(position)
        params = parametrisation.coordinates.named(position)
        each = np.arange(len(self.spec.graph.states))
        equals: list[tuple[Ints, Floats]] = [(each, position)]
        for old in labelling.exchanges(self.spec, ranking.rising):
            if (matrix := labelling.renaming(self.spec, old)) is not None:
                other = parametrisation.position(matrix @ params)
                if abs(height(other) - value) < SAME * parametrisation.mean_weight:
                    equals.append((old, other))
        moved = np.any([old != each for old, _ in equals], axis=0)
        best = min(equals, key=lambda one: ranking.key(self._order(one[0])))
        return best[1], each[moved].tolist()

    def notes(self, found: MultiStart | None, position: Floats) -> Iterator[str]:
        """Also say how outcomes label the states, and warn if the labels may be mirrored."""
        yield from super().notes(found, position)
        if not found:
            return
        graph = self.spec.graph
        best, *others = found.maxima
        ranking = self._ranking(position)
        least = best.value - _CLOSE * self.problem.parametrisation.mean_weight
        rivals = [self._ranking(one.position) for one in others if one.value > least]
        if found.swappable:
            states = listing(graph.labels(np.array(found.swappable)), quote=False)
            yield (
                f"States {states} can swap labels at the same likelihood. They are put in rising "
                f"order of {ranking.decided_by}."
            )
        if (mirrored := self._mirrored(found.swappable, rivals, ranking)).size:
            note = (
                f"States {listing(graph.labels(mirrored), quote=False)} may have swapped labels: "
                f"they are not in rising order of {ranking.decided_by}, and little but their "
                "formulas says which is which. Check outcome_means(). To choose, give each state's "
                "outcome in `start_params`; or give the states the same terms."
            )
            warn(note, IdentificationWarning)
            yield note
        elif not found.swappable and any((one.rising != ranking.rising).any() for one in rivals):
            yield (
                "A maximum that is nearly as high has the states in another order of "
                f"{ranking.decided_by}, so they may have swapped labels."
            )

    def _mirrored(self, swappable: list[int], rivals: list[Ranking], ranking: Ranking) -> Ints:
        """Return the states that are out of order, though no record says which is which."""
        seen = np.concatenate(self.problem.panels.each.apply(lambda panel: np.unique(panel.code)))
        for old in labelling.exchanges(self.spec, ranking.rising):
            moved = np.flatnonzero(old != np.arange(len(old)))
            order = self._order(old)
            if set(moved) <= set(swappable) or ranking.key(order)[0] >= ranking.ranks.tolist():
                continue
            rivalled = any((order[rival.rising] == ranking.rising).all() for rival in rivals)
            if rivalled or not (labelling.anchored(self.spec, seen, old) or self._is_pinned(moved)):
                return moved
        return np.empty(0, dtype=int)

    def _is_pinned(self, states: Ints) -> bool:
        """Say whether `constraints` fix an outcome's level or spread in any of these states."""
        design = self.spec.design
        pinned = self.spec.parameters.fixed & (design.column == 0)
        return any(
            pinned[design.params_of(outcome.predictors[np.isin(outcome.states, states)])].any()
            for outcome in self.spec.observation.outcomes
        )


def _count_histories(panel: Panel) -> tuple[int, int, float, float]:
    """Count the intervals, and those from a known state. Weigh the histories, and the subjects."""
    starts = panel.starts
    firsts = starts[~np.roll(panel.opens, 1)[starts]]
    known = np.count_nonzero(panel.codes.known[panel.code[starts]])
    return len(starts), int(known), panel.weights[panel.subject[firsts]].sum(), panel.weights.sum()


def _log_rates_unseen(panels: Panels) -> Floats:
    """Return crude log rates, though most states may be unknown."""
    codes = panels.spec.codes
    intervals, known, of_histories, of_subjects = panels.total(_count_histories)
    if known > intervals / 2:
        return crude_log_rates(panels)
    # No count shows these moves: say one to every other history, and deaths alike from all.
    moves, exposure = count_moves(panels)
    histories = of_histories / of_subjects * panels.subjects.sum() + 1
    events = np.where(codes.lasting, histories / 2, moves.sum(axis=0) + 0.5)
    return np.log(events[codes.graph.target] / exposure.sum())
