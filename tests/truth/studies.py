"""A seeded random model for a case, a table simulated from it, and the package's fit to that."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov
from tests.truth import histories, individuals
from tests.truth.process import Process, one

SUBJECTS = 200
CENTRES = 6
FOLLOW_UP = 6
BANDS = np.array([-50, 1.7, 4.3])
RANDOM = "random(centre)"
ENTRY, PROMPTED = -1, -2  # in place of the number of a scheduled visit


def window(t, opens, closes):
    t = np.asarray(t)
    return np.where((t > opens) & (t < closes), 1.0, 0.0)


def hinge(t, knot):
    return np.clip(np.asarray(t) - knot, 0, 2)


def known_rate(since, z):
    return 0.02 * np.searchsorted(BANDS, since, side="right") * (1 + z)


def _since(zero):
    return f"t - {zero}" if zero >= 0 else f"t + {-zero}"


def _formula(terms):
    return " + ".join(name.split("[T.")[0] for name in terms) or "1"


def _terms_in_time(case, rng):
    """Return terms as (name, function, coefficient), the times of their breaks, and their zero."""
    origin = case.origin
    if case.hazards == "smooth":
        zero = origin - 2
        gompertz = (f"gompertz({_since(origin)})", lambda t, x: t - origin, rng.normal(0, 0.05))
        weibull = (f"weibull({_since(zero)})", lambda t, x: np.log(t - zero), rng.normal(0, 0.2))
        if rng.random() < 0.5:
            return [gompertz, gompertz], [], -np.inf
        return [gompertz, weibull], [], zero
    if case.hazards == "abrupt":
        opens, knot = (origin + rng.uniform(1, 5, 2)).round(2).tolist()
        closes = round(opens + rng.uniform(0.05, 0.4), 2)
        short = (f"window(t, {opens}, {closes})", lambda t, x: window(t, opens, closes), 1.0)
        if rng.random() < 0.5:
            name = f"piecewise(t, [{knot}])[T.{knot:g} up]"
            step = (name, lambda t, x: window(t, knot, np.inf), 0.4)
            return [short, step], [opens, closes, knot], -np.inf
        kink = (f"hinge(t, {knot})", lambda t, x: hinge(t, knot), rng.normal(0, 0.3))
        return [short, kink], [opens, closes, knot, knot + 2], -np.inf
    return [], [], -np.inf


def random_process(case, rng):
    """Return a process, and its parameters by name bar the random effects."""
    living = ["well", "ill", "frail"][: 3 if case.recovery == "partial" else rng.integers(2, 4)]
    absorbing = ["dead", "moved"][: rng.integers(1, 3)]
    onward = list(pairwise(living))
    back = {"full": onward, "partial": onward[:1], "none": []}[case.recovery]
    rates = dict.fromkeys(onward, 0.3) | {(s, r): 0.4 for r, s in back}
    rates |= {(state, "dead"): 0.06 * (1 + k) for k, state in enumerate(living)}
    rates |= {("ill", state): 0.08 for state in absorbing[1:]}
    pairs = list(rates)

    in_time, breaks, earliest = _terms_in_time(case, rng)
    placed = [(pairs[rng.integers(len(pairs))], ("x", lambda t, x: x["x"], rng.normal(0, 0.4)))]
    placed += [(pair, ("z", lambda t, x: x["z"], 0.7)) for pair in [onward[0], ("ill", "dead")]]
    placed += [
        (pairs[k], term) for k, term in zip(rng.permutation(len(pairs)), in_time, strict=False)
    ]
    moves = {pair: {} for pair in pairs}
    params = {}
    for (r, s), (name, term, coefficient) in placed:
        moves[r, s][name] = term
        params[f"{r}->{s}:{name}"] = coefficient
    if case.random:
        moves["well", "ill"][RANDOM] = one
        moves["ill", "dead"][RANDOM] = one

    phased = [living[rng.integers(2)]] if case.phases else []
    process = Process(living, absorbing, moves, phased, breaks, earliest)
    if case.background:
        process.background = lambda t, x: known_rate(t - case.origin, x["z"])
        process.breaks = [*breaks, *(case.origin + BANDS[1:])]
    if case.dated:
        process.dated = [("well", "ill")]
    if case.prompted:  # at rates that use a covariate of their own. A third state prompts none
        own = [("v", lambda t, x: x["v"], 0.4), *in_time[-1:]]
        process.visits = {"well": {}, "ill": {name: term for name, term, _ in own}}
        params |= {"visit|well:Intercept": -2.3, "visit|ill:Intercept": -1.0}
        params |= {f"visit|ill:{name}": coefficient for name, _, coefficient in own}
        if case.random == "shared":
            process.visits["ill"][RANDOM] = one
    for (r, s), rate in rates.items():
        for phase in process.phases_of(r):
            params[f"{phase}->{s}:Intercept"] = rng.normal(np.log(rate), 0.3)
    for state in phased:
        params[f"{state}[1]->{state}[2]:Intercept"] = np.log(0.5)
    return process, params


class Study:
    """A case's `process`, its `true` parameters, a `table` drawn from them, and its `results`."""

    def __init__(self, case, changes=None):
        self.case = case
        rng = np.random.default_rng(case.seed)
        self.process, self.true = random_process(case, rng)
        self.true |= self._parameters_of_records() | (changes or {})
        # Each group of random terms has one effect for each centre.
        terms = [f"well->ill:{RANDOM}", f"ill->dead:{RANDOM}"]
        if case.prompted and case.random == "shared":
            terms.append(f"visit|ill:{RANDOM}")
        self.groups = {False: [], "shared": [terms], "separate": [terms[:1], terms[1:]]}[
            case.random
        ]
        self.sd = round(rng.uniform(0.3, 0.6), 2)
        self.table = self._simulate(rng)

    def _parameters_of_records(self):
        living = self.process.living
        params = {}
        if self.case.hidden == "misrecorded":
            for r, s in pairwise(living):
                params |= {f"{r} as {s}:Intercept": -2.0, f"{r} as {s}:z": 0.5}
                params |= {f"{s} as {r}:Intercept": -2.5, f"{s} as {r}:z": 0.0}
        if self.case.hidden == "outcomes":
            for k, state in enumerate(living):
                params |= {f"y|{state}:Intercept": 3.0 * k, f"y|{state}:z": 0.5}
                params[f"y|{state}:log_sd"] = 0.0
        return params

    def _simulate(self, rng):
        case = self.case
        process = self.process
        people = pd.DataFrame({"id": range(SUBJECTS), "t": float(case.origin)})
        people["x"] = rng.uniform(-1, 1, SUBJECTS)
        people["z"] = rng.integers(2, size=SUBJECTS)
        people["v"] = np.sin(people["id"])
        people["centre"] = people["id"] % CENTRES
        people["count"] = rng.integers(1, 4, SUBJECTS) if case.counts else 1
        first = np.zeros(SUBJECTS, int)
        if case.entry == "staggered":  # with ties, and later entrants in worse health
            delay = rng.integers(30, size=SUBJECTS) / 10
            people["t"] += delay
            first = rng.binomial(len(process.living) - 1, 0.25 + 0.15 * delay)
        params = dict(self.true)
        for group in self.groups:
            params |= dict.fromkeys(group, rng.normal(0, self.sd, CENTRES)[people["centre"]])

        entry = people["t"].to_numpy()
        covariates = histories.columns(people)
        times, phases = individuals.simulate(
            lambda t: process.generator(params, t, covariates),
            process.entering.argmax(axis=1)[first],
            entry,
            entry + FOLLOW_UP,
            rng,
        )
        dead = process.alive[phases] == 0
        died = np.where(dead, times, np.inf).min(axis=0)
        state_of = np.array(process.states)[process.within.argmax(axis=1)]
        rows = [people.assign(t=died, state=state_of[phases[-1]], visit=ENTRY)[dead[-1]]]
        for visit, wait in enumerate(
            [0, *np.arange(1, 5) * 1.2 + rng.normal(0, 0.1, 4), FOLLOW_UP]
        ):
            t = entry + wait
            state = state_of[individuals.phase_at(times, phases, t)]
            rows.append(people.assign(t=t, state=state, visit=visit)[t < died])
        for t, before, after in zip(times[1:], phases, phases[1:], strict=False):
            for r, s in process.dated:
                moved = (state_of[before] == r) & (state_of[after] == s)
                rows.append(people.assign(t=t, state=s, visit=ENTRY)[moved])

        def visiting(t):
            phase = individuals.phase_at(times, phases, t)
            return process.visit_rates(params, t, covariates)[people.index, phase, phase]

        visits = individuals.occurrences(visiting, 4, entry, entry + FOLLOW_UP, rng)
        for t, came in visits if process.visits else ():
            state = state_of[individuals.phase_at(times, phases, t)]
            rows.append(people.assign(t=t, state=state, visit=PROMPTED)[came])
        table = pd.concat(rows).sort_values(["id", "t"], ignore_index=True)
        table["how"] = table["visit"].map({ENTRY: "entry", PROMPTED: "prompted"}).fillna("panel")
        return self._record(table, rng)

    def _record(self, table, rng):
        """Replace true states by what is seen of them."""
        process = self.process
        alive = table["state"].isin(process.living) & (table["visit"] != ENTRY)
        if self.case.hidden == "misrecorded":
            true = table["state"].map(process.states.index)
            chances = histories.misrecording(process, self.true, table["z"].to_numpy())
            seen = np.array(process.states)[individuals.choose(chances[table.index, true], rng)]
            known = (table["visit"] == 0) & (self.case.entry == "together")
            table["state"] = table["state"].where(known | ~alive, seen)
        if self.case.hidden == "outcomes":
            means = histories.outcome_means(process, self.true, table["z"].to_numpy())
            true = table.loc[alive, "state"].map(process.living.index)
            table.loc[alive, "y"] = rng.normal(means[true.index, true])
            table["y"] = table["y"].mask((table["visit"] > 0) & (rng.random(len(table)) < 0.1))
            table.loc[alive, "state"] = "alive"
        table.loc[(table["visit"] == 2) & (table["id"] % 3 == 0), "state"] = "alive"
        if self.arguments.get("initial") == "z":  # where those who are seen once count
            table = table[(table["visit"] == 0) | (table["id"] % 25 != 24)]
        return table.drop(columns="visit")

    @cached_property
    def arguments(self):
        """Those of `from_formula`."""
        case = self.case
        process = self.process
        moves = list(process.moves.items())[:: -1 if case.backwards else 1]
        formulas = {f"{r}->{s}": _formula(terms) for (r, s), terms in moves}
        given = {"subject": "id", "transitions": formulas, "grid": "continuous"}
        given |= {"death": process.absorbing, "censored": "alive"}
        if case.background:
            table = pd.DataFrame({"since": BANDS.repeat(2), "z": [0, 1] * len(BANDS)})
            given["background"] = {
                "table": table.assign(rate=known_rate(table["since"], table["z"])),
                "by": {"since": _since(case.origin), "z": "z"},
                "transitions": [f"{state}->dead" for state in process.living],
            }
        if case.dated or case.prompted:
            given |= {"observation": "how", "dated": process.dated}
        if case.prompted:
            given["visit_rates"] = {state: _formula(own) for state, own in process.visits.items()}
        if case.counts:
            given["weights"] = "count"
        if case.random == "shared":
            given["shared"] = {RANDOM: [term.partition(":")[0] for term in self.groups[0]]}
        if case.phases:
            given["phases"] = dict.fromkeys(process.phased, 2)
        if case.hidden == "misrecorded":
            neighbours = list(pairwise(process.living))
            given["misclassification"] = dict.fromkeys(
                neighbours + [p[::-1] for p in neighbours], "z"
            )
        if case.hidden == "outcomes":
            given["outcomes"] = {"y": {"family": "gaussian", "formula": "z"}}
        if case.hidden and case.entry == "staggered":
            given["initial"] = "z"
        elif case.hidden == "outcomes":
            given["initial"] = {"well": 1.0}
        elif case.hidden:
            given["true_state"] = "first"
        return given

    @cached_property
    def results(self):
        """A quick fit. Priors let so small a study determine everything, whatever its seed."""
        model = MultiStateMarkov.from_formula("state ~ t", self.table, **self.arguments)
        prior = {name: (value, 0.3) for name, value in self.true.items()}
        if self.arguments.get("initial") == "z":
            for state in model.states[1 : len(self.process.living)]:
                prior |= {f"initial {state}:{term}": (0, 1) for term in ["Intercept", "z"]}
        smoothing = self.sd**-2 if self.groups else None
        return model.fit(self.true, prior=prior, smoothing=smoothing, starts=1, cov_type="oim")

    @cached_property
    def params(self):
        return self.results.params.to_dict()

    @cached_property
    def posterior_sds(self):
        """Those of the centres' effects, given the other parameters."""
        covariance = self.results.cov_params()
        random = covariance.index.str.contains(RANDOM, regex=False)
        between = covariance.loc[~random, random]
        explained = between * np.linalg.solve(covariance.loc[~random, ~random], between)
        return np.sqrt(np.diag(covariance)[random] - explained.sum())

    def at_centres(self, table):
        """Return the fitted parameters, with each row's own centre's effects."""
        terms = [term for group in self.groups for term in group]
        return self.params | {
            term: np.array([self.params[f"{term}[{centre}]"] for centre in table["centre"]])
            for term in terms
        }

    def factors(self, table, params=None):
        """Return the factors of each subject's likelihood, by default at the fitted parameters."""
        params = params or self.at_centres(table)
        return histories.factors(self.process, params, table, self.arguments)

    @cached_property
    def fitted_factors(self):
        return self.factors(self.table)
