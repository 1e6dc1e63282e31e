"""The remedies that predictions, simulations, checks, figures and summaries offer all work.

A row holds a slip, words of what is then said, and a call for each remedy. Those of
test_remedies.py are not repeated.
"""

import copy
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from statsmodels.iolib.summary import Summary

from statsmodels_msm import graphics, pool, simulate
from statsmodels_msm.exceptions import IdentificationWarning
from statsmodels_msm.prediction import engine
from statsmodels_msm.simulation import paths
from statsmodels_msm.specification.limits import LIMITS
from tests.test_remedies import MOVES, PAIR, WRONG, build, dated, edited, fit, gap, rows

ONWARD = ["a->b", "b->dead"]
FIVE = {"x": np.linspace(-1, 1, 5)}
HALVES = {"a": 0.5, "b": 0.5}
SURE = WRONG | {"true_state": "first"}
DOUBT = {"b as a:Intercept": (-2, 1)}
CENTRES = {"a->b": "random(centre)", "b->a": "1", "b->dead": "1"}
CROSSED = CENTRES | {"a->b": "random(centre) + random(g)"}


@cache
def study(*moves, **options):
    """Return 150 subjects who move at a rate of 0.37."""
    death = "dead" if "dead" in moves[-1] else None
    rates = [-1] * sum(2 if "<" in move else 1 for move in moves)
    data = simulate(list(moves), rates, visits=range(5), n=150, death=death, rng=3, **options)
    return data.assign(x=np.sin(data["id"]))


@cache
def plain(*moves):
    death = "dead" if "dead" in moves[-1] else None
    return build(data=study(*moves), transitions=list(moves), death=death).fit()


def watched(terms="1", data=None, **options):
    data = study(*ONWARD, observation="exact") if data is None else data
    moves = {"a->b": "1", "b->dead": terms}
    return build(data=data, **{"transitions": moves, "observation": "exact"} | options)


@cache
def onsets():
    """Return exact histories, with the time of entry to the current state."""
    data = study(*ONWARD, observation="exact")
    onset = data["time"].where(data["state"] == "b").groupby(data["id"]).transform("min")
    return data.assign(entered=onset.where(data["state"] != "a", 0))


@cache
def clocked():
    return watched("I(time - entered)", onsets()).fit()


def with_phases(**options):
    """Fit two phases, with priors for what so few subjects cannot tell."""
    model = build(phases={"b": 2}, **options)
    names = [name for name in model.exog_names if name.startswith("b[")]
    return model.fit(starts=1, prior=dict.fromkeys(names, (-1, 1)))


@cache
def phased():
    return with_phases(data=onsets(), transitions=ONWARD, observation="exact")


def by_history():
    """Fit a state for each of the two ways into b."""
    moves = ["a->early", "a->late", "early->dead", "late->dead"]
    way = np.where(onsets()["entered"] < 1, "early", "late")
    state = onsets()["state"].mask(onsets()["state"] == "b", way)
    return watched(data=onsets().assign(state=state), transitions=moves).fit()


@cache
def marker():
    """Return a fit to rows that record no state."""
    plan = {"censored": {"?": ["a", "b"]}, "outcomes": {"y": "gaussian"}, "death": "dead"}
    data = simulate(ONWARD, [-1, -1, 0, -1, 4, -1], visits=range(4), n=60, **plan)
    return build(data=data, transitions=ONWARD, initial={"a": 1}, **plan).fit(starts=1)


@cache
def mixed():
    """Return a fit to a progressive process, whose subjects enter in either state."""
    data = simulate(ONWARD, [-1, -1], visits=range(4), n=100, death="dead", initial=HALVES)
    return build(data=data, transitions=ONWARD).fit()


@cache
def centres():
    return build(transitions=CENTRES).fit(smoothing=10)


def strangers(count):
    """Return subjects whose new levels of two terms are chained to each other."""
    who = rows()["id"]
    return edited(centre=100 + who // 2, g=100 + (who + 1) // 2)[who <= count]


@cache
def rare(terms="time"):
    """Return a fit whose few moves all come early."""
    time = np.r_[np.linspace(0.1, 1, 6), [10] * 20]
    data = pd.DataFrame({"id": np.arange(26).repeat(2), "time": np.c_[0 * time, time].ravel()})
    data["state"] = np.where(data["time"].between(0.05, 1), "dead", "a")
    return build(data=data, transitions={"a->dead": terms}, grid="continuous").fit()


@cache
def spared():
    """Return a fit in which one group has no deaths."""
    survived = rows().groupby("id")["state"].transform("last") != "dead"
    with pytest.warns(IdentificationWarning):
        return build("safe", edited(safe=survived & (rows()["ill"] == 1))).fit()


def as_old(results):
    """Return results as an older file without data gives them: with no summary of the subjects."""
    old = copy.deepcopy(results)
    old.remove_data()
    old._sample_summary = None
    return old


def under(patch, slip, offer, *remedies):
    """Make every call under a patch, which brings a distant limit within cheap reach."""
    return patch(slip), offer, *map(patch, remedies)


def limit(what, most):
    return mock.patch.dict(LIMITS, {what: most})


def of(made, slip, offer, *remedies):
    """Give every call the same thing."""
    calls = [lambda call=call: call(made()) for call in (slip, *remedies)]
    return calls[0], offer, *calls[1:]


def by_x():
    return fit("x")


def by_time():
    return fit("time")


def alive(exog=None, terms=None, start=0, end=1, **options):
    return fit(terms).survival(start, end, exog, **{"draws": 0} | options)


def shares(*values, **index):
    return pd.DataFrame(list(values), columns=["a", "b"], **index)


def lasts(**options):
    return rows()[rows()["state"] != "dead"].groupby("id", **options)


def planned(terms="1", params=(0,), **options):
    return simulate({"a->b": terms}, list(params), **{"visits": [0, 1], "n": 3} | options)


def pooled(*models):
    return pool([one.fit() for one in models])


def relabelled(*levels):
    return build("g", edited(g=pd.Categorical(rows()["g"], levels)))


def merged(data):
    return build("C(g)", data.assign(g=data["g"].clip(upper=1)))


def curves(exog=FIVE, **options):
    return by_x().transition_probabilities(0, [1, 2], exog, draws=0, **options)


def onset_only(filled):
    """Return a fit with a covariate that the first state does not use."""
    data = study(*ONWARD, observation="exact")
    return watched("x", data if filled else data.assign(x=data["x"].mask(data["state"] == "a")))


@cache
def falling(terms="weibull(time)", origin=0):
    """Return a fit to deaths whose hazard is 2 / time**2."""
    plan = {"visits": [1, 9], "n": 200, "death": "dead"}
    data = simulate({"a->dead": "np.log(time)"}, [0.7, -2], **plan)
    data["time"] -= origin
    return build(data=data, transitions={"a->dead": terms}, grid="continuous").fit()


def all_at_once(terms):
    """Fit deaths that all fall at one time."""
    data = pd.DataFrame({"id": np.arange(11).repeat(2), "time": [0, 1] * 6 + [0, 10] * 5})
    data["state"] = np.where(data["time"] == 1, "dead", "a")
    return build(data=data, transitions={"a->dead": terms}, grid="continuous").fit()


def marked():
    """Return a model in which some subjects are watched, and all their rows marked as right."""
    exact = study(*MOVES, observation="exact").assign(how="exact", sure=True)
    visits = misrecorded().assign(id=1000 + misrecorded()["id"], how="panel")
    data = pd.concat([exact, visits.assign(sure=visits["time"] == 0)], ignore_index=True)
    return build(data=data, observation="how", true_state="sure", **WRONG)


def skewed(basis):
    """Summarise a curve in a covariate with one distant value."""
    exog = {"x": np.append(np.linspace(0, 1, 399), 8)}
    plan = {"visits": [0, 50], "exog": exog, "death": "dead"}
    data = simulate({"a->dead": "np.sin(6 * np.minimum(x, 1))"}, [0, 2], **plan)
    model = build(data=data, transitions={"a->dead": f"pspline(x, {basis})"})
    return model.fit(smoothing="reml").summary()


def wave():
    """Return a model of deaths whose hazard swings widely, early in a long follow-up."""
    plan = {"visits": [0, 40], "n": 1500, "death": "dead"}
    data = simulate({"a->dead": "np.sin(3 * time)"}, [-2, 2.5], **plan)
    return build(data=data, transitions={"a->dead": "pspline(time, k=5)"}, grid="continuous")


@cache
def misrecorded():
    """Return visits at which b is sometimes recorded as a."""
    data = simulate(MOVES, [-2, -2, -2, -1], visits=range(7), n=200, death="dead", **SURE)
    return data.drop(columns="true_state")


@cache
def stays():
    """Return visits to subjects whose stays in a state have two phases."""
    return simulate(["a<->b"], [-1, 0, 0.5, -3], visits=range(12), n=150, phases={"b": 2})


# fmt: off
REMEDIES = {
    # arithmetic
    "regressions": of(
        fit, lambda f: f.observed_prevalence(2) - f.observed_prevalence(2, formula="1"),
        "same `formula`",
        lambda f: f.observed_prevalence(1, formula="1") - f.observed_prevalence(2, formula="1")),
    "ratio": of(lambda: fit("x").survival(0, 1, PAIR),
                lambda e: e.select(profile=0) / (e.select(profile=1) - e.select(profile=0)),
                "Give a difference",
                lambda e: e.select(profile=0) - 50 * (e.select(profile=1) - e.select(profile=0))),
    "labels": of(lambda: alive(end=[1, 2]), lambda e: e - alive(end=[1, 2, 3]), "Use select()",
                 lambda e: e - alive(end=[1, 2, 3]).select(time=[1, 2]),
                 lambda e: e - alive(end=[1, 2, 3]).select(time=3)),
    # doubtful predictions
    "vague": (lambda: rare().intensities(9), "A bootstrap or a simpler hazard",
              lambda: rare().intensities(9, draws=rare().bootstrap(10)),
              lambda: rare("1").intensities(9)),
    "far value": (lambda: alive({"x": 50}, "x"), "unit and coding", lambda: alive({"x": 0.5}, "x")),
    "far time": (lambda: by_time().intensities(62, draws=0), "from its origin",
                 lambda: by_time().intensities(2, draws=0)),
    "clock": of(clocked, lambda f: f.survival(0, 1, {"entered": 0}), "one stay at a time",
                lambda f: f.sojourn_time(0, 1, {"entered": 0}),
                lambda f: f.next_state(0, 1, {"entered": 0}), lambda f: phased().survival(0, 1)),
    "abrupt": under(mock.patch.multiple(engine, AGREEMENT=1e-12, _MOST_STEPS=1, _MOST_PARTS=1),
                    lambda: alive(terms="time", end=4), "Choose an earlier `end`",
                    lambda: alive(terms="time", end=1e-4), lambda: alive(end=4)),
    "crossed": of(lambda: build(transitions=CROSSED).fit(smoothing=0.02),
                  lambda f: f.loglike_new(strangers(12)), "Score fewer levels",
                  lambda f: f.loglike_new(strangers(2))),
    "unidentified": of(spared, lambda f: f.life_expectancy(exog={"safe": True}), "See diagnose()",
                       lambda f: f.diagnose().loc["b->dead:safe[T.True]", "advice"]),
    "old limits": (lambda: as_old(spared()).survival(0, 1, {"safe": False}), "fit the model again",
                   lambda: spared().survival(0, 1, {"safe": False})),
    "old entrants": (lambda: as_old(plain(*ONWARD)).prevalence(1), "Give `initial`, with `since`",
                     lambda: as_old(plain(*ONWARD)).prevalence(1, initial="a", since=0),
                     lambda: plain(*ONWARD).prevalence(1)),
    # options
    "idle step": of(fit, lambda f: f.observed_prevalence(2, step=1), "Leave it out",
                    lambda f: f.observed_prevalence(2)),
    "many values": under(
        limit("values in one prediction", 500),
        lambda: alive(FIVE, "x", draws=60), "Pass draws=0",
        lambda: alive(FIVE, "x"), lambda: alive(FIVE, "x", draws=9),
        lambda: alive(FIVE, "x", draws=60, average=True), lambda: alive({"x": 0}, "x", draws=60)),
    "many draws": (lambda: alive(draws=10**9), "fewer draws", lambda: alive(draws=10)),
    "other refits": of(lambda: fit().bootstrap(3), lambda b: alive(draws=b, method="delta"),
                       "method='simulation'", lambda b: alive(draws=b, method="simulation")),
    "no step": (lambda: alive(terms="time", step=1e-6), "leave it out",
                lambda: alive(terms="time")),
    "late step": (lambda: alive(terms="weibull(time)", step=0.1), "start later",
                  lambda: alive(terms="weibull(time)", start=0.1, step=0.1)),
    "origin": of(lambda: fit("weibull(time)"), lambda f: f.intensities(0), "a later time",
                 lambda f: f.intensities(1)),
    "undefined": (lambda: alive({"z": 0}, "np.log(z)"), "other values",
                  lambda: alive({"z": 1}, "np.log(z)")),
    "immortal": of(lambda: plain("a<->b"), lambda f: f.life_expectancy(), "a finite `end`",
                   lambda f: f.life_expectancy(0, 5)),
    "no deaths": of(lambda: plain("a<->b"), lambda f: f.survival_quantile(), "stay_survival()",
                    lambda f: f.stay_survival(0, 1)),
    "unreached": of(lambda: plain(*ONWARD), lambda f: f.first_passage(to="a"), "another `to`",
                    lambda f: f.first_passage(to="b")),
    # periods
    "both ends": (lambda: alive(horizon=1), "not both", alive, lambda: alive(end=None, horizon=1)),
    "no end": (lambda: alive(end=None), "Give `end`", alive),
    "ends": (lambda: alive(start=[0, 1], end=[2, 3, 4]), "one `end`, or one for each",
             lambda: alive(start=[0, 1], end=2), lambda: alive(start=[0, 1], end=[2, 3])),
    "early end": (lambda: alive(start=2), "give `horizon`",
                  lambda: alive(start=2, end=None, horizon=1)),
    "negative end": (lambda: alive(end=-1), "a later time", alive),
    "early row": (lambda: alive({"t": [0, 2]}, start="t"), "Leave those rows out, or end later",
                  lambda: alive({"t": [0]}, start="t"),
                  lambda: alive({"t": [0, 2]}, start="t", end=3)),
    "no start": (lambda: alive({"t": [0, np.nan]}, start="t"), "Give it a value, or leave",
                 lambda: alive({"t": [0, 0]}, start="t"), lambda: alive({"t": [0]}, start="t")),
    "date": of(lambda: build(data=dated(), time_unit="years", time_origin="first").fit(),
               lambda f: f.survival("t", 2, {"t": dated()["time"][:2]}), "`time_unit` since",
               lambda f: f.survival("t", 2, {"t": [0, 1]})),
    "other dates": of(fit, lambda f: f.loglike_new(dated()), "Convert it",
                      lambda f: f.loglike_new(dated().assign(time=rows()["time"]))),
    # profiles
    "no value": (lambda: alive({"x": [0, None]}, "x"), "Give it a value, or leave",
                 lambda: alive(PAIR, "x"), lambda: alive({"x": [0]}, "x")),
    "no value to average": (lambda: alive({"x": [0, None]}, "x", average=True), "Fill it in",
                            lambda: alive(PAIR, "x", average=True)),
    "no value on a path": (lambda: alive(terms="x", path={"time": [0], "x": [None]}), "a value",
                           lambda: alive(terms="x", path={"time": [0], "x": [1]})),
    "no profile": (lambda: alive({"x": []}, "x"), "one row for each", lambda: alive(PAIR, "x")),
    "new level": of(lambda: build(data=edited(centre=rows()["centre"].map("c{}".format)),
                                  transitions=CENTRES).fit(smoothing=10),
                    lambda f: f.survival(0, 1, {"centre": "new"}), "give None",
                    lambda f: f.survival(0, 1, {"centre": None})),
    # initial
    "code": (lambda: alive({"s": ["a", "?"]}, initial="s"), "or use decode()",
             lambda: alive({"s": ["a"]}, initial="s"),
             lambda: alive(lasts().tail(1), initial=fit().decode())),
    "no state": (lambda: alive({"s": ["a", None]}, initial="s"), "Leave those rows out",
                 lambda: alive({"s": ["a"]}, initial="s")),
    "new index": (lambda: alive(lasts(as_index=False).last(), initial=fit().decode()), "tail(1)",
                  lambda: alive(lasts().tail(1), initial=fit().decode())),
    "row of counts": (lambda: alive(initial=shares([1, 0], [3, 1])), "Divide by the sum, or leave",
                      lambda: alive(initial=shares([1, 0], [0.75, 0.25])),
                      lambda: alive(initial=shares([1, 0]))),
    "counts": (lambda: alive(initial={"a": 3, "b": 1}), "Divide counts",
               lambda: alive(initial={"a": 0.75, "b": 0.25})),
    "ages": of(lambda: shares([1, 0], [0, 1]), lambda s: fit().life_table([0, 1], initial=s),
               "rename_axis('time')",
               lambda s: fit().life_table([0, 1], initial=s.rename_axis("time"))),
    "no shares": of(
        fit, lambda f: alive(initial=f.transition_probabilities(0, 1)), "from one start",
        lambda f: alive(initial=f.prevalence(1, since=0)),
        lambda f: alive(initial=f.observed_prevalence(1)),
        lambda f: alive(initial=f.transition_probabilities(0, 1).select(from_="a")),
        lambda f: marker().survival(0, 1, initial=marker().initial_probabilities())),
    "other draws": of(
        fit, lambda f: f.survival(1, 2, initial=f.observed_prevalence(1, rng=1)), "draws=0",
        lambda f: f.survival(1, 2, initial=f.observed_prevalence(1, rng=1), rng=1),
        lambda f: f.survival(1, 2, initial=f.observed_prevalence(1, rng=1, draws=0))),
    "other profiles": of(lambda: by_x().observed_prevalence(0, PAIR, draws=0),
                         lambda e: alive(FIVE, "x", initial=e), "from the same `exog`",
                         lambda e: alive(PAIR, "x", initial=e),
                         lambda e: alive(FIVE, "x", initial=e.select(profile=1))),
    "other times": of(lambda: fit().observed_prevalence([1, 2]), lambda e: alive(initial=e),
                      "Use its select()", lambda e: alive(initial=e.select(time=1))),
    "survivors": of(
        lambda: {"exog": PAIR, "average": True, "draws": 0},
        lambda o: by_x().life_table(2, initial=by_x().prevalence(2, since=0, **o), **o),
        "the cohort's own `since`", lambda o: by_x().life_table(2, since=0, initial="a", **o)),
    # prevalence
    "long run": of(fit, lambda f: f.prevalence(1), "give `since`",
                   lambda f: f.prevalence(1, since=0)),
    "first states": of(mixed, lambda f: f.prevalence(1), "give `initial` and `since`",
                       lambda f: f.prevalence(1, initial=HALVES, since=0)),
    "last survivors": of(lambda: plain(*ONWARD), lambda f: f.prevalence(), "a `time`",
                         lambda f: f.prevalence(1)),
    "two starts": of(lambda: fit().observed_prevalence([1, 2]),
                     lambda e: fit().prevalence(3, initial=e), "or give `since`",
                     lambda e: fit().prevalence(3, initial=e.select(time=1)),
                     lambda e: fit().prevalence(3, initial=e, since=1)),
    "no formula": of(fit, lambda f: f.observed_prevalence(1, formula=["x"]), '"age + sex"',
                     lambda f: f.observed_prevalence(1, {"x": 0, "z": 2}, "x + z")),
    "empty cell": of(fit, lambda f: f.observed_prevalence(0, formula="I(time > 0)"),
                     "Simplify `formula`", lambda f: f.observed_prevalence(0, formula="time")),
    "constant term": of(fit, lambda f: f.observed_prevalence(4.5, formula="time + I(time // 4.2)"),
                        "Leave it out", lambda f: f.observed_prevalence(4.5, formula="time")),
    "levels": of(centres, lambda f: f.observed_prevalence(1, {"centre": 1}), "with C(centre)",
                 lambda f: f.observed_prevalence(1, {"centre": 1}, "time + C(centre)")),
    "one state": of(lambda: plain("a->dead"), lambda f: f.observed_prevalence(1), "prevalence()",
                    lambda f: f.prevalence(1), lambda f: f.life_table(1, initial="a")),
    # simulation
    "unneeded": (lambda: onset_only(False).fit().simulate(), "fill in those rows",
                 lambda: onset_only(True).fit().simulate()),
    "simulated clock": (lambda: clocked().simulate(), "or `phases`", lambda: phased().simulate(),
                        lambda: by_history().simulate()),
    "spike": under(mock.patch.multiple(paths, _PROBES=np.full(3, 1e-9), _MARGINS=[1e-6]),
                   lambda: planned("np.exp(-(50 * time - 20) ** 2)", [0, 4], n=99), "I((a < t) &",
                   lambda: planned("I((0.38 < time) & (time < 0.42))", [0, 4], n=99)),
    "plain rates": under(mock.patch.object(paths, "_MOST_ROUNDS", 100),
                         lambda: simulate(["a<->b"], [9, 9], visits=[0, 1], n=1), "the log scale",
                         lambda: simulate(["a<->b"], np.log([9, 9]), visits=[0, 1], n=1)),
    "planned gap": (lambda: planned("x", [0, 0], exog={"x": [0, 1, None]}), "each subject a value",
                    lambda: planned("x", [0, 0], exog={"x": [0, 1, 2]})),
    "how many": (lambda: planned(n=None), "by `n`, by the rows of `visits` or", planned,
                 lambda: planned(n=None, visits=[[0, 1]] * 3), lambda: planned(n=None, exog=PAIR)),
    "many subjects": (lambda: planned(n=10**7), "in parts", lambda: [planned(), planned(rng=1)]),
    "many visits": under(limit("pieces", 100), lambda: planned(visits=range(9), n=12),
                         "fewer visits, or fewer", lambda: planned(n=12),
                         lambda: planned(visits=range(9), n=2)),
    # checks
    "no records": of(marker, lambda f: f.check_moves(), "simulate(), or use check_survival()",
                     lambda f: f.simulate()["y"], lambda f: f.check_survival()),
    "hidden past": of(lambda: build(data=misrecorded(), **SURE), lambda m: m.fit().check_markov(),
                      "with `phases` by AIC",
                      lambda m: with_phases(data=misrecorded(), **SURE).aic),
    "wrong records": (lambda: build(data=misrecorded()).fit().check_markov(), "`misclassification`",
                      lambda: build(data=misrecorded(), **SURE).fit(starts=1)),
    "long stays": of(lambda: {"data": stays(), "transitions": ["a<->b"], "death": None},
                     lambda o: build(**o).fit().check_markov(), "try phases={'b': 2}",
                     lambda o: build(**o, phases={"b": 2}).fit(starts=1)),
    "no group": (lambda: build(data=gap("x")).fit().check_moves("x", nrep=0), "Fill it in",
                 lambda: fit().check_moves("x", nrep=0)),
    "no column": of(fit, lambda f: f.check_moves("age"), '"time" or "interval"',
                    lambda f: f.check_moves("time", nrep=0),
                    lambda f: f.check_moves("interval", nrep=0)),
    "doubtful moves": of(lambda: watched(**SURE).fit(starts=1, prior=DOUBT),
                         lambda f: f.check_moves(),
                         "check_prevalence()", lambda f: f.check_prevalence(nrep=2)),
    "many counts": under(
        limit("simulated counts in one check", 40),
        lambda: fit().check_prevalence([1, 2], by="ill", nrep=4), "fewer `times`",
        lambda: fit().check_prevalence([1], by="ill", nrep=4),
        lambda: fit().check_prevalence([1, 2], nrep=4),
        lambda: fit().check_prevalence([1, 2], by="ill", nrep=2)),
    "no survival": of(lambda: plain("a<->b"), lambda f: f.check_survival(), "check_prevalence()",
                      lambda f: f.check_prevalence(nrep=2)),
    "hidden end": of(lambda: build(data=study("a<->b"), transitions=["a->b"], death=None, **SURE),
                     lambda m: m.fit().check_survival(), "check_prevalence() or check_moves()",
                     lambda m: m.fit().check_prevalence(nrep=2),
                     lambda m: m.fit().check_moves(nrep=0)),
    # figures
    "one panel": (lambda: graphics.plot_hazards(fit(), ax=Figure().add_subplot()), "`fig` alone",
                  lambda: graphics.plot_hazards(fit(), fig=Figure())),
    "many panels": (lambda: graphics.plot_occupancy(curves({"x": np.linspace(0, 1, 40)})), "fewer",
                    lambda: graphics.plot_occupancy(curves({"x": 0}))),
    "many points": of(lambda: alive(pd.DataFrame({"x": np.linspace(0, 1, 80)}), "x"),
                      lambda e: e.plot(), "Choose 1 to 150", lambda e: e.select(profile=0).plot()),
    "many curves": (lambda: curves().plot(), "Pick up to 4",
                    lambda: curves().select(profile=range(4)).plot(),
                    lambda: curves().select(from_="a", to="b").plot(),
                    lambda: curves(average=True).plot()),
    "no stack": (lambda: graphics.plot_occupancy(alive()), "transition_probabilities()",
                 lambda: graphics.plot_occupancy(fit().transition_probabilities(0, [1, 2]))),
    "one id": (lambda: graphics.plot_decoding(fit(), 17), "ids as a list",
               lambda: graphics.plot_decoding(fit(), [17])),
    "pooled smooth": of(lambda: pool([build("pspline(time, k=5)", grid=0.5).fit(smoothing=9)] * 2),
                        graphics.plot_smooth, "one of `fits`, or use plot_hazards()",
                        lambda p: graphics.plot_smooth(p.fits[0]), graphics.plot_hazards),
    # pooled fits
    "single": of(lambda: pool([fit()] * 2), lambda p: p.aic, "see `fits`", lambda p: p.fits[0].aic),
    "pooled refits": of(lambda: pool([fit()] * 2),
                        lambda p: p.survival(0, 1, draws=fit().bootstrap(2)), "default `draws`",
                        lambda p: p.survival(0, 1), lambda p: p.life_table(1, since=0)),
    "level order": (lambda: pooled(relabelled(0, 1, 2), relabelled(2, 1, 0)), "the same levels",
                    lambda: pooled(relabelled(2, 1, 0), relabelled(2, 1, 0))),
    "absent level": of(lambda: [rows(), edited(g=rows()["g"] % 2)],
                       lambda both: pooled(*(build("C(g)", one) for one in both)), "merge it",
                       lambda both: pooled(*map(merged, both))),
    "move order": (lambda: pooled(build(), build(transitions=["b->dead", "a<->b"])), "in one order",
                   lambda: pooled(build(), build())),
    "unlike": (lambda: pooled(build("x"), build("x", constraints=["a->b:x = 0"])),
               "the same arguments",
               lambda: pooled(*[build("x", constraints=["a->b:x = 0"])] * 2)),
    "few imputations": of(lambda: [fit(), build(data=edited(time=1.2 * rows()["time"])).fit()],
                          lambda two: pool(two).summary(), "imputations would make",
                          lambda two: pool(two * 33).summary()),
    "unpooled": of(lambda: pool([centres()] * 2), lambda p: p.summary(), "Predictions pool them",
                   lambda p: p.survival(0, 1, {"centre": 1})),
    # summaries
    "no baseline": of(lambda: fit("bs(z, df=3)"), lambda f: f.baseline_params(), "intensities()",
                      lambda f: f.intensities(0, {"z": 2})),
    "no weibull": (lambda: falling().baseline_params(), "a later origin, or use gompertz()",
                   lambda: falling(origin=1).baseline_params(),
                   lambda: falling("gompertz(time)").baseline_params()),
    "undated": (lambda: build(death=None).fit().summary(), "use `death`", lambda: fit().summary()),
    "cut short": (lambda: build().fit(maxiter=1), "Raise `maxiter`",
                  lambda: build().fit(maxiter=50)),
    "other method": (lambda: build().fit(method="bfgs", maxiter=1), 'method="scoring"',
                     lambda: build().fit(method="scoring")),
    "errors": of(lambda: falling("1"), lambda f: f.summary(), 'cov_type="oim", or with "robust"',
                 lambda f: f.model.fit(cov_type="oim").summary(),
                 lambda f: f.model.fit(cov_type="robust").summary()),
    "no maximum": (lambda: all_at_once("time + I(time**2) + I(time**3)"), "Simplify the model",
                   lambda: all_at_once("1")),
    "erratic": of(wave, lambda m: m.fit(smoothing="aic").summary(), 'try smoothing="reml"',
                  lambda m: m.fit(smoothing="reml").summary()),
    "coarse basis": (lambda: skewed("k=6"), 'try knots="quantile", or a larger `k`',
                     lambda: skewed('k=6, knots="quantile"'), lambda: skewed("k=40")),
    "unmarked": (lambda: watched(**SURE).fit(starts=1, prior=DOUBT).summary(), "in `true_state`",
                 lambda: marked().fit(starts=1).summary()),
}
# fmt: on


def said(call):
    """Return the notes of what a call gives."""
    try:
        found = call()
    finally:
        pyplot.close("all")
    return found.extra_txt if isinstance(found, Summary) else " ".join(getattr(found, "notes", []))


@pytest.mark.filterwarnings(
    "error",
    "ignore:The (observed|imposed) grid is coarse",
    "ignore:.* observed moves for each level",
)
@pytest.mark.parametrize("row", REMEDIES.values(), ids=REMEDIES)
def test_each_remedy_is_offered_and_works(row):
    slip, offer, *remedies = row
    try:
        message = said(slip)
    except (ValueError, AttributeError, Warning) as trouble:
        message = str(trouble)
    assert offer in message
    for remedy in remedies:
        assert offer not in said(remedy)
