"""The observation models: wrong records, the first state, and outcomes.

Each has a linear predictor for each of its `states` and parameters, and knows all that depends
on its kind. They take arrays, and no panel. `eta` is (states, each state's parameters, ...).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, ClassVar, NamedTuple

import numpy as np

from statsmodels_msm.numerics import emissions
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.emissions import EmissionTerm, Misclassified, log_mask, softmax
from statsmodels_msm.numerics.families import FAMILIES, Family
from statsmodels_msm.specification.column_types import Columns
from statsmodels_msm.specification.options import Codes

COLLAPSED_SD = "standard deviation goes to zero"
_INFINITE = 9.0  # a logit or a log: about one in ten thousand
_COLLAPSED = 1e-3  # of an outcome's spread: a standard deviation so small fits only equal values
_FEWEST_ROWS = 2  # in a state, to give its outcome a mean and a spread


class NaturalValue(NamedTuple):
    """A parameter as a probability, a mean or a standard deviation."""

    heading: str
    label: str
    values: Floats
    bounds: Any = (0.0, 1.0)


class Explanation(NamedTuple):
    """What a finding says."""

    problem: str
    evidence: str
    advice: str


class OpenPredictor(NamedTuple):
    """A predictor that the data leave open."""

    name: str
    state: Any  # its label
    is_extra: bool  # whether it is one of a family's `extras`
    eta: Floats  # its extremes on the rows that inform it
    in_state: float  # how many of those rows are
    seen: str  # that count, as a clause


@dataclass(frozen=True, kw_only=True)
class ObservationModel:
    """One part of what rows show of the true states."""

    codes: Codes
    kind: str  # as a saved file names it
    name: Any  # as messages do
    states: tuple[int, ...]
    covariates: tuple[str, ...] = ()
    start: int = 0  # the place of its first predictor among all the emissions'

    lost: ClassVar[str]  # what a missing covariate costs
    fixes_labels: ClassVar[bool] = False  # whether it says which state is which
    notes: ClassVar[tuple[str, ...]] = ()  # for a summary
    proviso: ClassVar[str] = ""  # to the rule that moves must be possible

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of each state's parameters after the first."""
        return ()

    @property
    def units(self) -> Floats:
        """The unit of each of a state's predictors, in the fit's coordinates."""
        return np.ones(1)

    @cached_property
    def predictors(self) -> Ints:
        """The places of its predictors, as (states, each state's parameters)."""
        shape = len(self.states), len(self.units)
        return self.start + np.arange(np.prod(shape)).reshape(shape)

    @property
    def trial_columns(self) -> tuple[str, ...]:
        """The column of trials, if there is one."""
        return ()

    @property
    def _phases(self) -> Bools:
        """The states of the expanded graph that stand for each of its `states`."""
        return np.equal.outer(self.states, self.codes.graph.reported)

    def informed_by(self, entering: Bools, fallible: Bools, columns: Columns) -> Bools:
        """Mark its rows, given those that `initial` explains and those that may be wrong."""
        raise NotImplementedError

    def log_weights(self, code: Ints, columns: Columns, informs: Bools) -> list[EmissionTerm]:
        """Return its terms of the likelihood, on these rows."""
        raise NotImplementedError

    def natural(self, eta: Floats) -> Iterator[NaturalValue]:
        """Yield its parameters as a summary shows them."""
        raise NotImplementedError

    def explain(self, predictor: OpenPredictor) -> Explanation | None:
        """Say why a predictor is open, if there is a reason peculiar to this kind."""
        raise NotImplementedError

    def is_at_limit(self, eta: Floats) -> bool:
        """Say whether a probability or a mean has reached an end of its range."""
        return bool(np.abs(eta).max() > _INFINITE)

    def exchanged(self, old: Ints) -> Iterator[tuple[int, int, int]]:
        """Yield each predictor, one that it takes values from if states swap labels, and a sign."""
        by_state = dict(zip(self.states, self.predictors, strict=True))
        for state, own in by_state.items():
            for new, before in zip(own, by_state.get(old[state], ()), strict=False):
                yield new, before, 1


@dataclass(frozen=True, kw_only=True)
class LogitModel(ObservationModel):
    """A multinomial logit for a state."""

    start_logit: ClassVar[float] = 0.0  # where a fit begins
    drops_subjects: ClassVar[bool] = False  # whether a history needs each row that informs it
    if_impossible: ClassVar[str]  # advice for a predictor whose probability is zero

    def chances(self, eta: Floats) -> Floats:
        """Return the probabilities."""
        raise NotImplementedError

    def explain(self, predictor: OpenPredictor) -> Explanation | None:
        if not predictor.eta.max() < -_INFINITE:
            return None
        evidence = f"{predictor.seen}, and none needs {predictor.name}."
        advice = self.if_impossible.format(predictor.name)
        return Explanation("probability goes to zero", evidence, advice)


@dataclass(frozen=True, kw_only=True)
class Misclassification(LogitModel):
    """The log odds of each wrong record against the right one. `states` are the true ones."""

    kind: str = "misclassification"
    name: Any = "misclassification"

    lost = "rows"
    fixes_labels = True
    notes = (
        "Hazards and predictions are of the true states. The model's `state_table`, and the "
        "counts in these notes, are of recorded ones.",
    )
    proviso = ", given the earlier rows and the wrong records allowed"
    start_logit = np.log(0.1 / 0.9)  # one record in ten
    if_impossible = "Take {} out of `misclassification`."

    @classmethod
    def of(cls, codes: Codes) -> "Misclassification":
        """Return the model of the errors that the codes allow, if only none."""
        return cls(codes=codes, states=tuple(true for true, _ in codes.errors))

    @property
    def labels(self) -> list[str]:
        """The name of each wrong record."""
        states = self.codes.graph.states
        return [f"{states[true]} as {states[recorded]}" for true, recorded in self.codes.errors]

    def informed_by(self, entering: Bools, fallible: Bools, columns: Columns) -> Bools:
        return fallible

    def log_weights(self, code: Ints, columns: Columns, informs: Bools) -> list[EmissionTerm]:
        terms: list[EmissionTerm] = []
        for true, group in groupby(range(len(self.states)), self.states.__getitem__):
            own = list(group)
            records = [true, *(self.codes.errors[at][1] for at in own)]
            allowed = log_mask(self.codes.masks[:, records].T[:, code] | ~informs)
            terms.append(Misclassified(self._phases[own[0]], self.predictors[own, 0], allowed))
        return terms

    def chances(self, eta: Floats) -> Floats:
        """Return the chance of each record, as (true, recorded, ...)."""
        size = len(self.codes.graph.states)
        logits = np.full((size, size, *eta.shape[2:]), -np.inf)
        logits[range(size), range(size)] = 0
        for (true, recorded), own in zip(self.codes.errors, eta[:, 0], strict=True):
            logits[true, recorded] = own
        return softmax(logits.swapaxes(0, 1))[0].swapaxes(0, 1)

    def natural(self, eta: Floats) -> Iterator[NaturalValue]:
        chances = self.chances(eta)
        for label, pair in zip(self.labels, self.codes.errors, strict=True):
            yield NaturalValue("Probability of a wrong record", label, chances[pair])


@dataclass(frozen=True, kw_only=True)
class InitialState(LogitModel):
    """The log odds of starting in each state, against the first in which a history can go on."""

    kind: str = "initial"
    name: Any = "initial"

    lost = "subjects"
    drops_subjects = True
    if_impossible = "Give `initial` as fixed probabilities."

    def informed_by(self, entering: Bools, fallible: Bools, columns: Columns) -> Bools:
        return entering

    def log_weights(self, code: Ints, columns: Columns, informs: Bools) -> list[EmissionTerm]:
        return [emissions.FirstState(self._phases, self.predictors[:, 0], informs.astype(float))]

    def chances(self, eta: Floats) -> Floats:
        """Return the chance of each first state, as (states, ...)."""
        found = np.zeros((len(self.codes.graph.states), *eta.shape[2:]))
        found[self.codes.lasting] = softmax(emissions.against_first(eta[:, 0]))[0]
        return found

    def natural(self, eta: Floats) -> Iterator[NaturalValue]:
        lasting = self.codes.lasting
        labels = self.codes.graph.labels(lasting)
        for label, chance in zip(labels, self.chances(eta)[lasting], strict=True):
            yield NaturalValue("Probability of the first state", str(label), chance)

    def exchanged(self, old: Ints) -> Iterator[tuple[int, int, int]]:
        yield from super().exchanged(old)
        reference = old[self.codes.lasting.argmax()]
        if reference in self.states:  # the log odds have a new reference
            for new in self.predictors[:, 0]:
                yield new, self.predictors[self.states.index(reference), 0], -1


@dataclass(frozen=True, kw_only=True)
class FixedInitial(InitialState):
    """Given probabilities of the first state. With no parameters, it is not fitted."""

    states: tuple[int, ...] = ()
    probabilities: Floats

    def chances(self, eta: Floats) -> Floats:
        return np.multiply.outer(self.probabilities, np.ones(eta.shape[2:]))


@dataclass(frozen=True, kw_only=True)
class Outcome(ObservationModel):
    """A measurement whose distribution depends on the state. `name` is its column."""

    trials: Any = None  # a number, or a column
    outcome_scale: float = 1.0

    lost = "outcomes"

    @property
    def family(self) -> Family:
        """The distribution."""
        return FAMILIES[self.kind]

    @property
    def extras(self) -> tuple[str, ...]:
        return self.family.extras

    @property
    def units(self) -> Floats:
        return np.array([self.outcome_scale] + [1.0] * len(self.extras))

    @property
    def trial_columns(self) -> tuple[str, ...]:
        return (self.trials,) if isinstance(self.trials, str) else ()

    def trials_in(self, columns: Columns, count: int) -> Floats:
        """Return the trials in each row. They are 1 for a family that has none."""
        if isinstance(self.trials, str):
            return columns[self.trials]
        return np.full(count, float(self.trials or 1))

    def informed_by(self, entering: Bools, fallible: Bools, columns: Columns) -> Bools:
        return ~np.isnan(columns[self.name])

    def log_weights(self, code: Ints, columns: Columns, informs: Bools) -> list[EmissionTerm]:
        y = columns[self.name]
        trials = self.trials_in(columns, len(y))
        # Other rows count for nothing, but need a finite density.
        filler = 0 if self.family.has_trials else y[informs][:1].sum()
        y = np.where(informs, y, filler)
        trials = np.where(informs, trials, 0)
        layout = self._phases, self.predictors, self.units
        return [emissions.OutcomeDensity(self.family, *layout, y, trials, informs.astype(float))]

    def natural(self, eta: Floats) -> Iterator[NaturalValue]:
        heading = f"{self.name} ({self.kind})"
        what = "probability" if self.family.has_trials else "mean"
        one_trial = np.array(1.0)
        bounds = self.family.range(one_trial)
        for label, own in zip(self.codes.graph.labels(self.codes.lasting), eta, strict=True):
            mean = self.family.mean(one_trial, own[0])
            yield NaturalValue(heading, f"{what} in state {label}", mean, bounds)
            for extra, log in zip(self.extras, own[1:], strict=True):
                name = f"{extra.removeprefix('log_')} in state {label}"
                yield NaturalValue(heading, name, np.exp(log), (0.0, np.inf))

    def explain(self, predictor: OpenPredictor) -> Explanation | None:
        if predictor.in_state < _FEWEST_ROWS:
            advice = "Use fewer hidden states."
            return Explanation("state not observed", f"{predictor.seen}.", advice)
        if predictor.is_extra and np.exp(predictor.eta.min()) < _COLLAPSED * self.outcome_scale:
            evidence = (
                f"The standard deviation of {self.name} in state {predictor.state} has shrunk "
                "onto equal values, as at a detection limit, where the likelihood has no bound."
            )
            advice = f'Use fewer states, or shared={{"log_sd": "{self.name}"}}.'
            return Explanation(COLLAPSED_SD, evidence, advice)
        return None

    def is_at_limit(self, eta: Floats) -> bool:
        bounded = np.isfinite(self.family.range(np.array(1.0))).any()
        return bool(bounded) and super().is_at_limit(eta)
