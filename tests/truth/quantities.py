"""What a case asks of the predictions, and their true values.

Arrays have the axes: set of parameters, row of `exog`, value of the random effects, from, to.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.truth import histories
from tests.truth.equations import solve

DISCOUNT = 0.03
SHARE_DEAD = 0.1
# Gauss-Hermite nodes for each random effect: enough for 1e-5 at the studies' variances.
NODES = 7
# Starts whose shares are nearer than the first are forgotten, and further than the second are
# not. Between them the manual allows either answer.
FORGOTTEN = 1e-6
REMEMBERED = 0.006


class Values(NamedTuple):
    """Values by set of parameters, profile, `rows` and `columns`; NaN where none exists."""

    values: np.ndarray
    rows: list
    columns: list
    by: str = "from"


class Cohort(NamedTuple):
    """The living in each phase at each age, and whether they must, or may, bring a warning."""

    living: np.ndarray
    must_warn: bool = False
    may_warn: bool = False


class UndecidedError(Exception):
    """The start is so nearly forgotten that there is no one true answer."""


def normal_nodes(dimensions, count):
    """Return points and weights for the mean over independent standard normals."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    weights = np.prod(list(product(weights / weights.sum(), repeat=dimensions)), axis=1)
    return np.array(list(product(points, repeat=dimensions))), weights


class Request:
    """A case's arguments for the predictions of a study's fit."""

    def __init__(self, study):
        self.study = study
        self.case = study.case
        living = study.process.living
        origin = self.case.origin
        self.since = origin + 0.5
        self.start = origin + 1.5
        self.ages = [origin + 2.5, origin + 4.0]
        self.end = origin + 5.5

        rng = np.random.default_rng(self.case.seed)
        self.exog = pd.DataFrame(
            {"x": rng.uniform(-0.8, 0.8, 3), "z": [0, 1, 0], "size": [1.0, 5.0, 2.5]},
            index=["north", "east", "south"],
        )
        self.exog["centre"] = np.array([None, 4, None], object)
        self.exog["now"] = [living[-1], living[0], living[1]]
        self.shares = pd.DataFrame(rng.dirichlet([2] * len(living), 3), self.exog.index, living)
        self.by_age = self.shares.iloc[:2].set_axis(pd.Index(self.ages, name="t"))
        self.utilities = dict(zip(living, [1.0, 0.7, 0.4], strict=False))
        self.targets = [living[-1], study.process.absorbing[-1]]
        self.path = (
            {origin + 2.0: 1, origin + 3.3: 0} if self.case.path else {}
        )  # z, from each time
        self._estimates = {}

    @cached_property
    def truth(self):
        return Truth(self, self.study.results.params.to_frame().T)

    def averaging(self):
        if not self.case.average:
            return {"exog": self.exog}
        if self.case.average == "weights":
            weights = self.exog["size"].to_numpy() if self.case.seed % 2 else "size"
            return {"exog": self.exog, "average": True, "weights": weights}
        return {"exog": self.exog, "average": True}

    def options(self, how, at=None):
        """Return the case's options, with its `initial` for the time `at`, if there is one."""
        given = self.averaging() | how
        if self.case.path:
            given["path"] = pd.DataFrame(self.path.items(), columns=["t", "z"])
        if self.case.initial and at is not None:
            given["initial"] = self._initial(how, at)
        return given

    def _initial(self, how, at):
        """Whatever has labels has them in another order than `exog` and the states."""
        if self.case.initial == "estimate":
            key = repr((how, at))
            if key not in self._estimates:
                given = {"since": self.case.origin, "initial": self.shares.iloc[0].to_dict()} | how
                self._estimates[key] = self.study.results.prevalence(
                    at, self.exog.sort_index(), **given
                )
            return self._estimates[key]
        return {
            "state": "ill",
            "dict": self.shares.iloc[0, ::-1].to_dict(),
            "column": "now",
            "frame": self.shares.sort_index().iloc[:, ::-1],
        }[self.case.initial]


class Truth:
    """The true answers to a request, at several sets of parameters: the rows of `params`."""

    def __init__(self, request, params):
        self.request = request
        self.study = request.study
        self.case = request.case
        self.process = request.study.process
        self.living = self.process.living
        self.breaks = [*self.process.breaks, *request.path]
        self.covariates = {k: v[:, None] for k, v in histories.columns(request.exog).items()}
        self.typical = {name: column.to_numpy()[:, None, None] for name, column in params.items()}
        self.params = dict(self.typical)
        self.n_sets = len(params)

        groups = self.study.groups
        points, self.node_weights = normal_nodes(len(groups), NODES if self.case.average else 1)
        for group, point in zip(groups, points.T, strict=True):
            for term in group:
                means, sds = self._effects(term, params)
                self.typical[term] = means
                self.params[term] = means + sds * point

    def _effects(self, term, params):
        """Return the mean and sd of each row's effect: its level's posterior, or else the prior."""
        means = np.zeros((len(params), len(self.request.exog), 1))
        sds = np.full((len(self.request.exog), 1), self.study.sd)
        for row, centre in enumerate(self.request.exog["centre"]):
            if centre is not None:
                means[:, row, 0] = params[f"{term}[{centre}]"]
                sds[row] = self.study.posterior_sds[f"{term}[{centre}]"]
        return means, sds

    def generator(self, t):
        covariates = dict(self.covariates)
        for time, z in self.request.path.items():
            covariates["z"] = np.where(t >= time, z, covariates["z"])
        return self.process.generator(self.params, t, covariates)

    def mean(self, values):
        """Average over the random effects, and then over the rows if the case does."""
        shape = (self.n_sets, len(self.request.exog), len(self.node_weights), *values.shape[-2:])
        values = np.einsum("n,srnft->srft", self.node_weights, np.broadcast_to(values, shape))
        if not self.case.average:
            return values
        weights = self.request.exog["size"] if self.case.average == "weights" else np.ones(3)
        return np.einsum("r,srft->sft", weights / weights.sum(), values)[:, None]

    # Where subjects start

    def on_entry(self, shares):
        return np.asarray(shares, float) @ self.process.entering[: len(self.living)]

    def initial(self, at):
        """Return the phases that the case's `initial` gives, with one row as the `from` axis."""
        request = self.request
        if self.case.initial == "estimate":
            p, _ = solve(
                lambda t: self.process.generator(self.typical, t, self.covariates),
                self.on_entry(request.shares.iloc[:1]),
                self.case.origin,
                at,
                self.process.breaks,
            )
            return self.among_living(p)
        shares = {
            "state": [np.equal(self.living, "ill")],
            "dict": request.shares.iloc[:1],
            "column": [np.equal(self.living, state) for state in request.exog["now"]],
            "frame": request.shares,
        }[self.case.initial]
        return self.on_entry(shares)[:, None, None]

    def starts(self, states):
        """Return the phases at `start`, with their labels."""
        if self.case.initial:
            return self.initial(self.request.start), ["initial"]
        return self.process.entering[: len(states)], states

    def among_living(self, p):
        p = p * self.process.alive
        return p / p.sum(axis=-1, keepdims=True)

    def follow(self, states, generator=None, **reward):
        """Return the means of the phases at `end` and of the reward, and the starts' labels."""
        p, labels = self.starts(states)
        times = (self.request.start, self.request.end)
        p, accrued = solve(generator or self.generator, p, *times, self.breaks, **reward)
        return self.mean(p), self.mean(accrued), labels

    # Quantities, named as the package's

    def intensities(self):
        p, labels = self.starts(self.process.states)
        q = p @ self.generator(self.request.ages[0]) @ self.process.within
        return Values(self.mean(q), labels, self.process.states)

    def transition_probabilities(self):
        p, _, labels = self.follow(self.process.states)
        return Values(p @ self.process.within, labels, self.process.states)

    def survival(self):
        p, _, labels = self.follow(self.living)
        return Values(p @ self.process.alive[:, None], labels, ["alive"])

    def survival_quantile(self):
        """Find where the mean survival crosses its level, by Newton's method for each start."""
        p, labels = self.starts(self.living)
        start = self.request.start
        alive = self.process.alive[:, None]
        waits = np.ones((*self.mean(p).shape[:3], 1))
        for row in range(len(labels)):
            wait = waits[:, :, row]
            for _ in range(50):
                later, _ = solve(self.generator, p[..., [row], :], start, start + wait, self.breaks)
                excess = self.mean(later @ alive) - (1 - SHARE_DEAD)
                dying = -self.mean(later @ self.generator(start + wait) @ alive)
                step = (excess / dying)[..., 0]
                wait += np.clip(step, -wait / 2, wait)
                if np.abs(step).max() < 1e-4:  # the error that is left is about its square
                    break
        waits[start + waits > self.request.end] = np.nan
        return Values(waits, labels, [f"{SHARE_DEAD:.0%} dead"])

    def _worth(self, start):
        """Return the reward for time in each living state, and in all."""
        worth = self.process.within[:, : len(self.living)] * list(self.request.utilities.values())
        worth = np.column_stack([worth, worth.sum(axis=1)])
        return lambda t, q: worth * np.exp(-DISCOUNT * (t - start))

    def life_expectancy(self):
        _, years, labels = self.follow(self.living, reward=self._worth(self.request.start))
        return Values(years, labels, [*self.living, "total"])

    @cached_property
    def _same_state(self):
        return self.process.within @ self.process.within.T

    def _staying(self, t):
        return self.generator(t) * self._same_state

    def _entries(self, t, q):
        return (self.generator(t) * (1 - self._same_state)) @ self.process.within

    def stay_survival(self):
        p, _, labels = self.follow(self.living, self._staying)
        return Values(p.sum(axis=-1, keepdims=True), labels, ["stay"])

    def sojourn_time(self):
        always = np.ones((len(self.process.phases), 1))
        _, time, labels = self.follow(self.living, self._staying, reward=lambda t, q: always)
        return Values(time, labels, ["exit"])

    def next_state(self):
        _, chances, labels = self.follow(self.living, self._staying, reward=self._entries)
        return Values(chances, labels, self.process.states)

    def expected_visits(self):
        _, visits, labels = self.follow(self.living, reward=self._entries)
        return Values(visits, labels, self.process.states)

    def _passage(self, target):
        """Return the chance of having reached a state by `end`, and the mean time since then."""
        there = self.process.within[:, [self.process.states.index(target)]]
        p, time_there, labels = self.follow(
            self.process.states,
            lambda t: self.generator(t) * (1 - there),
            reward=lambda t, q: there,
        )
        return p @ there, time_there, labels

    @cached_property
    def _passages(self):
        chances, times, labels = zip(*map(self._passage, self.request.targets), strict=True)
        return np.concatenate(chances, axis=-1), np.concatenate(times, axis=-1), labels[0]

    def first_passage(self):
        chances, _, labels = self._passages
        return Values(chances, labels, self.request.targets)

    def passage_time(self):
        chances, time_there, labels = self._passages
        with np.errstate(invalid="ignore"):
            waits = self.request.end - self.request.start - time_there / chances
        return Values(waits, labels, self.request.targets)

    def initial_probabilities(self):
        chances = histories.first_states(self.process, self.params, self.covariates["z"])
        return Values(self.mean(chances[..., None, :]), ["initial"], self.living)

    def misclassification_matrix(self):
        chances = histories.misrecording(self.process, self.params, self.covariates["z"])
        return Values(self.mean(chances), self.process.states, self.process.states)

    def outcome_means(self):
        means = histories.outcome_means(self.process, self.params, self.covariates["z"])
        return Values(self.mean(means[..., None]), self.living, ["y"])

    # Populations. The living at each age are not rescaled, so that means are among survivors.

    def prevalence(self, cohort):
        living = self.mean(cohort.living) @ self.process.within[:, : len(self.living)]
        shares = living / living.sum(axis=-1, keepdims=True)
        return Values(shares, self.request.ages, self.living, "time")

    def life_table(self, cohort):
        years = []
        for k, age in enumerate(self.request.ages):
            p = cohort.living[..., [k], :]
            _, left = solve(self.generator, p, age, self.request.end, self.breaks, self._worth(age))
            years.append(self.mean(left) / self.mean(p).sum(axis=-1, keepdims=True))
        years = np.concatenate(years, axis=-2)
        return Values(years, self.request.ages, [*self.living, "total"], "time")

    def _aged(self, p, since):
        """Return the survivors of `p` at each age, on the axis before `from`."""
        found = []
        for age in self.request.ages:
            p, _ = solve(self.generator, p, since, age, self.breaks)
            found.append(p * self.process.alive)
            since = age
        return np.stack(found, axis=-3)

    @cached_property
    def cohort_since(self):
        """The cohort that starts at `since`, in the case's `initial` or as the data do."""
        since = self.request.since
        if self.case.initial:
            return Cohort(self._aged(self.initial(since), since)[..., 0, :])
        return self._as_the_data_start(since)

    @cached_property
    def cohort_at_each_age(self):
        """The states that `initial` gives at each age, or else the default cohort."""
        if self.case.initial:
            return Cohort(np.concatenate([self.initial(age) for age in self.request.ages], axis=-2))
        return self.cohort_by_default

    @cached_property
    def cohort_by_age(self):
        return Cohort(self.on_entry(self.request.by_age))

    @cached_property
    def cohort_by_default(self):
        observed = self._as_the_data_start(self.study.table["t"].min())
        together = self.case.entry == "together"
        if self.case.recovery != "full" or (together and self.case.hazards != "constant"):
            return observed
        shares = self._once_forgotten()
        if shares is None:
            return observed
        # It is true to warn that the long run is not that of the cohort that was seen.
        gap = (shares - self.among_living(observed.living)) @ self.process.within
        return Cohort(shares, may_warn=together and np.abs(gap).max() > 0.004)

    def _once_forgotten(self):
        """Go back until every start gives the same shares. Return None if they never do."""
        span = np.ptp(self.study.table["t"].to_numpy())
        since = self.case.origin
        earliest = max(self.process.earliest + 1e-3, since - 16 * span)
        each_state = self.process.entering[: len(self.living)]
        every_phase = np.eye(len(self.process.phases))
        later = self._aged(every_phase, since)
        while True:
            shares = self.among_living(each_state @ later)
            spread = np.ptp(shares, axis=-2).max()
            if spread < FORGOTTEN:
                return shares[..., 0, :]
            if since == earliest:
                break
            earlier = max(since - span, earliest)
            p, _ = solve(self.generator, every_phase, earlier, since, self.breaks)
            later = p[..., None, :, :] @ later
            since = earlier
        if spread < REMEMBERED:
            raise UndecidedError
        return None

    def _as_the_data_start(self, since):
        starts = self.on_entry([self._earliest_entrants(), *np.eye(len(self.living))])
        living = self._aged(starts, since)
        if self.case.entry == "together":
            return Cohort(living[..., 0, :])
        # The threshold is 0.005. The margins leave open how it is applied to an average.
        in_states = living @ self.process.within[:, : len(self.living)]
        means = self.mean(in_states[..., -2, :, :])
        means /= means.sum(axis=-1, keepdims=True)
        shares = in_states / in_states.sum(axis=-1, keepdims=True)
        must_warn = np.abs(means - means[..., :1, :]).max() > 0.006
        may_warn = np.ptp(shares, axis=-2).max() > 0.004
        return Cohort(living[..., 0, :], must_warn, may_warn)

    def _earliest_entrants(self):
        """Return the shares of first states in the earliest tenth, or 30, with any who tie."""
        first = self.study.table.drop_duplicates("id").sort_values("t")
        wanted = max(30, first["count"].sum() / 10)
        last = first.loc[first["count"].cumsum() >= wanted, "t"].iloc[0]
        first = first[first["t"] <= last]
        phases = [histories.decoded(self.study.fitted_factors[who])[0] for who in first["id"]]
        shares = np.average(phases, axis=0, weights=first["count"]) @ self.process.within
        return shares[: len(self.living)]
