"""What a fit, a test or a file advises is followed to the letter, and that ends the trouble.

Each row holds a call that meets trouble, and then each offer with the call that takes it up.
"""

import os
import pickle
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

from statsmodels_msm import MultiStateMarkov, MultiStateMarkovResults, compare, pool, simulate
from tests import studies
from tests.hidden import test_labels as labels
from tests.storage.test_functions import HEIGHTS, KNOTS, Step, opened, saved
from tests.storage.test_promises import fit as fit_in_scope
from tests.test_remedies import build, edited, fit, rows

SAVED = Path(__file__).parent / "saved"
FALLS = ["a->b", "b->dead"]
SMOOTHS = {"a->b": "pspline(x, k=5) + pspline(z, k=5)", "b->a": "1", "b->dead": "1"}
ON_X, ON_Z = "a->b:pspline(x, k=5)", "a->b:pspline(z, k=5)"
PHASES = ["a[1]->a[2]:Intercept", "a[1]->b:Intercept", "a[2]->b:Intercept"]
VISITS = [0, 1, 12]
BY_ID = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


def fitted(*arguments, prior=None, smoothing=None, **options):
    return build(*arguments, **options).fit(prior=prior, smoothing=smoothing)


def clustered(groups, model=None):
    return (model or build()).fit(cov_type="cluster", cov_kwds={"groups": groups})


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call(*arguments, **options)


def near(found, wanted, tolerance=1e-4):
    np.testing.assert_allclose(found, wanted, rtol=tolerance)


@cache
def watched():
    """Return exactly timed moves. Nobody dies while well, and group 2 never falls ill."""
    data = simulate(FALLS, [-1.5, -1], visits=[0, 4], n=150, observation="exact", rng=1)
    ill = (data["state"] != "a").groupby(data["id"]).transform("any")
    return data.assign(g=np.where(ill, data["id"] % 2, data["id"] % 3), x=np.sin(data["id"]))


def exact(term="1", more=(), data=None, **options):
    moves = {"a->b": term, "b->dead": "1"} | dict(more)
    table = watched() if data is None else data
    return fitted(data=table, **{"transitions": moves, "observation": "exact"} | options)


def early(term, more=(), **options):
    """Fit a study in which nobody falls ill after time 2."""
    moves = {"1->2": term, "1->3": "1", "2->3": "1"} | dict(more)
    smoothing = options.pop("smoothing", None)
    model = studies.timed(studies.short_lived(200), term, transitions=moves, **options)
    return model.fit(smoothing=smoothing)


@cache
def fleeting():
    """Return visits at which nobody is still in the state b that they began in."""
    ends = [("a", "a")] * 9 + [("a", "c")] * 6 + [("b", "c")] * 5
    return studies.histories(*(list(enumerate(own)) for own in ends)).rename(columns={"t": "time"})


def passing(data=None, transitions=("a->b", "b->c"), **options):
    table = fleeting() if data is None else data
    return fitted(data=table, transitions=list(transitions), death=None, **options)


@cache
def register():
    """Return every move between a and b, with those into b marked as "entry" rows."""
    data = simulate(["a<->b"], [-1, -1], visits=VISITS, n=40, observation="exact", rng=0)
    dated = np.where(data["state"] == "b", "entry", "exact")
    return data.assign(how=np.where(data["time"].isin(VISITS), "panel", dated))


def recurring(data, **options):
    return passing(data, ["a<->b"], observation="how", **options)


def no_deaths(**options):
    """Fit a covariate that is set for some subjects, none of whom dies."""
    survives = ~(rows()["state"] == "dead").groupby(rows()["id"]).transform("any")
    return fitted("ill", edited(ill=rows()["ill"] * survives), **options)


def ridge(term, **options):
    """Fit deaths by a covariate that has one value for all who are at risk."""
    data = watched().assign(x=watched()["x"].mask(watched()["state"] == "b", 2))
    return exact("x", {"b->dead": term}, data, **options)


def lives(term, **options):
    data = simulate({"a->dead": "time"}, [-2, 0.3], visits=[0, 5], n=80, death="dead", rng=0)
    data = data.assign(time=data["time"] + 1)
    late = pd.DataFrame({"id": [-1, -1, -2, -2], "time": [2, 3, 3, 5], "state": ["b", "dead"] * 2})
    moves = {"a->dead": term, "b->dead": "1"}
    return fitted(data=pd.concat([data, late], ignore_index=True), transitions=moves, **options)


@cache
def stays():
    return simulate(["a->b"], [-1.5], visits=range(6), n=150, rng=0)


def phased(start=None, phases=2, **options):
    plan = {"transitions": ["a->b"], "death": None, "phases": {"a": phases} if phases > 1 else None}
    given = start and dict(zip(PHASES, start, strict=True))
    return build(data=stays(), **plan | options).fit(given, starts=1)


def one_phase():
    return phased(phases=1)


def counts(data=None, formula="1", **options):
    """Fit hidden states with a count that is always zero where `none` is set, in state a."""
    data = labels.study() if data is None else data
    data = data.assign(none=data["id"] % 2)
    data["n"] = data["n"].mask((data["none"] == 1) & (data["state"] == "a"), 0)
    outcomes = {"n": {"family": "poisson", "formula": formula}}
    return build(data=data, transitions=["a<->b"], death=None, outcomes=outcomes, **options).fit()


def one_sided(starts=None):
    return labels.model(labels.study(), labels.ONE_SIDED).fit(starts=starts)


def restarted(first):
    return pool([first, first.model.fit(start_params=first.params)])


@cache
def ordered(first, second):
    """Fit from phases that are left at these rates. Either order gives the same stays."""
    plan = {"transitions": ["a->b"], "phases": {"a": 2}, "observation": "exact"}
    truth = dict(zip(PHASES, np.log([1.8, 0.2, 0.4]), strict=True))
    data = simulate(params=truth, visits=[0, 30], n=1000, **plan)
    start = dict(zip(PHASES, np.log([first - 0.2, 0.2, second]), strict=True))
    return build(data=data, death=None, **plan).fit(start)


def weighed(weights):
    return build(data=edited(w=weights), weights="w")


def alone():
    data = simulate(["a<->b"], [-1, -1], visits=range(60), n=1, rng=0)
    return build(data=data, transitions=["a<->b"], death=None)


def few(use_t):
    data = studies.histories([(0, 1), (1, 2), (3, 1), (4, 2)], [(0, 1), (2, 2), (3, 1)])
    results = studies.model(data, transitions=["1<->2"], death=None, observation="exact").fit()
    results.use_t = use_t
    return results.pvalues


def by_t(results):
    results.use_t = True
    assert results.wald_test("a->b:Intercept = 0").df_denom == 11


def smooths(**options):
    return build(transitions=SMOOTHS).fit(**options)


def curved(smoothing, more=""):
    return build(transitions=SMOOTHS | {"a->b": f"pspline(x, k=5){more}"}).fit(smoothing=smoothing)


def tied():
    return build("x", shared={"x": ["a->b", "b->a"]})


def coded(meaning):
    data = edited(state=rows()["state"].mask(rows().index == 1, "?"))
    return fitted(data=data, censored={"?": meaning})


def lacking(terms, data=None):
    table = edited(x=rows()["x"].mask(rows()["id"] == 3)) if data is None else data
    return fitted(terms, table, missing="drop")


def both(one, other):
    return compare({"one": one, "other": other})


@cache
def rare():
    data = studies.histories([(0, 1), (1, 2)], [(0, 1), (2, 2)], *[[(0, 1), (1, 1)]] * 28)
    return studies.model(data, transitions=["1->2"], death=2).fit()


def old(name):
    return MultiStateMarkovResults.load(SAVED / f"{name}.pickle")


def with_function(function, remove_data=False):
    return opened(saved(fit_in_scope("f(x)", f=function), remove_data=remove_data))


def as_a_column():
    data = studies.illness().assign(stored=lambda data: np.tanh(data["x"]))
    return opened(saved(fit_in_scope("stored", data), remove_data=True))


def plain(x):
    return np.interp(x, [-4, 0, 4], [0, 0.2, 1.3])


def typed():
    console = {}
    exec("def square(x): return x**2", console)
    return console["square"]


def of_the_rows(x, seen=studies.illness()["x"].to_numpy()):  # noqa: B008
    return x - seen.mean()


def unsaveable():
    class Local(Step):
        pass

    return Local()


def defined_later(again):
    data = quietly(saved, fit_in_scope("f(x)", f=Step()))
    with mock.patch.dict(vars(sys.modules[Step.__module__])) as names:
        if not again:
            del names["Step"]
        return opened(data)


def damaged():
    state = build().__getstate__() | {"counts": ("no such tag",)}
    MultiStateMarkov.__new__(MultiStateMarkov).__setstate__(pickle.loads(pickle.dumps(state)))


def over_an_open_file(name):
    def replace(source, target, real=os.replace):
        if target.name == "open":
            raise PermissionError("Access is denied")
        real(source, target)

    with tempfile.TemporaryDirectory() as folder, mock.patch("os.replace", replace):
        Path(folder, "open").touch()
        fit().save(Path(folder, name))
        return MultiStateMarkovResults.load(Path(folder, name))


def on_kernel(name):
    with mock.patch.dict(os.environ, STATSMODELS_MSM_KERNEL=name):
        return build().fit()


def moving(centre):
    """Model a subject whose centre is given at a row of unknown state."""
    second = rows().index == 1
    data = edited(state=rows()["state"].mask(second, "?"))
    data.loc[second, "centre"] += centre
    return build("random(centre)", data, censored={"?": ["a", "b"]})


def beginning(initial):
    data = edited(state=rows()["state"].mask(rows().index == 0, "b"))
    return build(data=data, initial=initial)


def returning(last="a", **options):
    data = studies.histories(list(enumerate(["a", "b", last]))).rename(columns={"t": "time"})
    return build(data=data, **{"transitions": FALLS, "death": None} | options)


# fmt: off
REMEDIES = {
    # findings
    "never seen": (lambda: exact(more={"a->dead": "1"}), {
        "Drop a->dead from `transitions`": exact,
        "share its terms": lambda: exact(more={"a->dead": "1"}, shared={"1": ["a->dead", "a->b"]}),
        "fit(prior={'a->dead:Intercept': (mean, sd)})":
            lambda: exact(more={"a->dead": "1"}, prior={"a->dead:Intercept": (-5, 1)})}),
    "state not observed": (lambda: exact(more={"c->b": "1"}), {
        "merge state 'c' with a neighbour, drop c->b": exact,
        "fix its rate": lambda: exact(more={"c->b": "1"}, constraints="c->b:Intercept = 0")}),
    "instant stay": (passing, {
        "merge state 'b'": lambda: passing(fleeting().replace({"state": {"b": "c"}}), ["a->c"]),
        "fix the rate": lambda: passing(constraints="b->c:Intercept = 3"),
        "give it a prior": lambda: passing(prior={"b->c:Intercept": (1, 1)})}),
    "empty level": (lambda: exact("C(g)"), {
        "Drop C(g) from a->b": exact,
        "merge its sparse levels":
            lambda: exact("C(g)", data=watched().replace({"g": {2: 1}})),
        "fit(prior={'a->b:C(g)[T.2]': (0, 1)})":
            lambda: exact("C(g)", prior={"a->b:C(g)[T.2]": (0, 1)})}),
    "empty level, shared": (no_deaths, {
        "share it with another transition": lambda: no_deaths(shared={"ill": FALLS})}),
    "empty stretch": (lambda: early("piecewise(t, [0.1, 2])"), {
        "Remove or": lambda: early("piecewise(t, [0.1])"),
        "move a knot": lambda: early("piecewise(t, [0.1, 0.2])")}),
    "one start": (lambda: lives("gompertz(time)"), {
        'start at one time. Refit with grid="continuous"':
            lambda: lives("gompertz(time)", grid="continuous")}),
    "open spline": (lambda: early("pspline(t, k=5)", smoothing=0), {
        "by a straight line": lambda: early("t"),
        "share it": lambda: early("pspline(t, k=5)", {"1->3": "pspline(t, k=5)"}, smoothing=0,
                                  shared={"pspline(t, k=5)": ["1->2", "1->3"]}),
        "larger lambda": lambda: early("pspline(t, k=5)", smoothing=1)}),
    "open intercept": (lambda: ridge("x"), {
        "Drop covariates from": lambda: ridge("1"),
        "share them": lambda: ridge("x", shared={"x": FALLS})}),
    "one interval": (lambda: passing(fleeting().query("id < 15"), ["a<->c"]), {
        "simplify the graph": lambda: passing(fleeting().query("id < 15"), ["a->c"])}),
    "entry rows": (lambda: recurring(register().query("how != 'exact'")), {
        "in `dated`": lambda: recurring(register().query("how != 'exact'"), dated="a->b"),
        'add them as "exact" rows': lambda: recurring(register(), dated="a->b"),
        "fit the visits alone": lambda: recurring(register().query("how == 'panel'"))}),
    "instant phase": (lambda: phased([13, 12, -1.5]), {
        "too short to time. Give state a fewer phases": one_phase,
        "fix this rate": lambda: phased(constraints=[f"{name} = 0" for name in PHASES[:2]])}),
    "phase not reached": (lambda: phased([-30, -1.5, -1.5]), {
        "never entered. Give state a fewer phases": one_phase,
        "never moves on to the next. Give state a fewer phases": one_phase}),
    "phases alike": (lambda: phased(constraints="a[1]->b:Intercept = a[2]->b:Intercept"), {
        "apart. Give state a fewer phases": one_phase}),
    "outcome at its limit": (lambda: counts(formula="none"), {
        "Drop none from n|a": counts,
        "or share it": lambda: counts(formula="none", shared={"none": "n"})}),
    # starts
    "swapped labels": (one_sided, {
        "the same terms": lambda: labels.model(labels.study(), covariates="x").fit(starts=2)}),
    "one start at the best": (lambda: one_sided(2), {
        "Try more with fit(starts=...)": lambda: quietly(one_sided, 6)}),
    "zero likelihood": (lambda: fitted(constraints="a->b:Intercept = -2000"), {
        "Check the `constraints`": lambda: fitted(constraints="a->b:Intercept = -2")}),
    "no intercept": (lambda: exact("0 + offset(2000 + x)"), {
        "without an intercept": lambda: exact("offset(2000 + x)")}),
    "collinear": (lambda: build("x + I(2 * x)"), {
        "Remove a term": lambda: fit("x"),
        "fix it with `constraints`": lambda: fitted("x + I(2 * x)", constraints=[
            f"{move}:x = 0" for move in ("a->b", "b->a", "b->dead")])}),
    "cc": (lambda: build("cc(x, df=3)"), {
        'constraints="center"': lambda: build('cc(x, df=3, constraints="center")')}),
    # sampling
    "one subject": (lambda: alone().fit(cov_type="robust"), {
        'cov_type="oim"': lambda: alone().fit(cov_type="oim")}),
    "no groups": (lambda: build().fit(cov_type="cluster"), {
        'cov_kwds={"groups": column}': lambda: clustered("id")}),
    "two groups": (lambda: clustered(rows()["id"].mask(rows().index == 1, 7)), {
        "the same value": lambda: clustered(rows()["id"])}),
    "few clusters": (lambda: clustered("g"), {
        'cov_type="oim"': lambda: build().fit(cov_type="oim"),
        "smaller unit": lambda: clustered("id")}),
    "a dozen clusters": (lambda: clustered(rows()["id"] % 12), {
        "`use_t = True`": lambda: by_t(clustered(rows()["id"] % 12))}),
    "joint test": (lambda: quietly(clustered, "g").wald_test(np.eye(3)), {
        "fewer parameters": lambda: quietly(clustered, "g").wald_test(np.eye(3)[:2]),
        "smaller unit": lambda: clustered("id").wald_test(np.eye(3))}),
    "fractions": (lambda: weighed(0.9 + rows()["g"] / 10).fit(), {
        'For sampling weights use cov_type="cluster"':
            lambda: weighed(0.9 + rows()["g"] / 10).fit(**BY_ID)}),
    "counts in clusters": (lambda: weighed(1 + rows()["g"]).fit(**BY_ID), {
        "divide them by their mean": lambda: weighed((1 + rows()["g"]) / 2).fit(**BY_ID)}),
    "strata": (lambda: weighed(1 + 39 * rows()["ill"]).fit(**BY_ID), {
        "For sampling weights, divide them by their mean":
            lambda: weighed((1 + 39 * rows()["ill"]) / 20.5).fit(**BY_ID)}),
    "survey": (lambda: weighed(2.5 + rows()["g"]).fit(), {
        "the sampling unit as groups":
            lambda: clustered(rows()["id"] % 40, weighed(2.5 + rows()["g"]))}),
    "vast weights": (lambda: weighed(1e19).fit().bootstrap(2), {
        'use cov_type="cluster"': lambda: weighed(1e19).fit(**BY_ID).bootstrap(2)}),
    # options
    "which smooth": (lambda: smooths(smoothing={"a->b": 1}), {
        f"Name one: {ON_X}": lambda: near(smooths(smoothing={ON_X: 3}).smoothing[ON_X], 3)}),
    "no smooth": (lambda: build().fit(smoothing=1), {
        "Add one": lambda: curved(1), "leave out `smoothing`": fit}),
    "fixed and searched": (lambda: smooths(smoothing=1, smoothing_grid=[1, 9]), {
        "one or the other": lambda: smooths(smoothing={ON_X: 1}, smoothing_grid={ON_Z: [1, 9]})}),
    "no candidates": (lambda: smooths(smoothing_grid={ON_Z: [1, 9]}), {
        "Add some": lambda: smooths(smoothing_grid={ON_X: [1], ON_Z: [1, 9]}),
        "fix that lambda": lambda: smooths(smoothing={ON_X: 1}, smoothing_grid={ON_Z: [1, 9]})}),
    "vast grid": (lambda: smooths(smoothing_grid=range(101)), {
        "Leave out `smoothing_grid`": smooths}),
    "two lambdas": (lambda: curved({"a->b": 1, ON_X: 2}), {"Keep one": lambda: curved({ON_X: 2})}),
    "two priors": (lambda: tied().fit(prior={"a->b:x": (0, 1), "b->a:x": (0, 2)}), {
        "Keep one": lambda: tied().fit(prior={"b->a:x": (0, 2)})}),
    "many starts": (lambda: build().fit(starts=10**6), {"Lower it": lambda: build().fit(starts=2)}),
    "long range": (lambda: smooths(smoothing_grid=range(10**9)), {
        "Shorten it": lambda: smooths(smoothing_grid=range(1, 3))}),
    "duration": (lambda: fit().survival(0, np.timedelta64(365, "D")), {
        "on the scale of the time column": lambda: fit().survival(0, 1, draws=0)}),
    "misspelt": (lambda: build().fit(cov_type="robst"), {
        "Did you mean 'robust'?": lambda: build().fit(cov_type="robust")}),
    # statsmodels' habits
    "constructor": (lambda: MultiStateMarkov(rows()), {"from_formula": build}),
    "fixed parameters": (lambda: build().expandparams([0]), {
        "`constraints`":
            lambda: near(fitted(constraints="a->b:Intercept = -1").params.iloc[0], -1)}),
    "hessian": (lambda: build().hessian_factor([0, 0, 0]), {
        "hessian()": lambda: build().hessian([0, 0, 0])}),
    "initialize": (lambda: fit().initialize(), {
        "model.fit(start_params, maxiter=0)":
            lambda: near(quietly(build().fit, [-1, -1, -1], maxiter=0).params, -1)}),
    "scale": (lambda: fit().cov_params(scale=2), {"Leave out `scale`": lambda: fit().cov_params()}),
    "no degrees left": (lambda: few(True), {"`use_t = False`": lambda: few(False)}),
    # tests and comparisons
    "no Wald test": (lambda: quietly(exact, "C(g)").wald_test("a->b:C(g)[T.2] = 0"), {
        "compare_lr_test()": lambda: quietly(exact, "C(g)").compare_lr_test(exact())}),
    "settled": (lambda: tied().fit().wald_test("a->b:x = b->a:x"), {
        "a fit without them": lambda: fit("x").wald_test("a->b:x = b->a:x")}),
    "list of fits": (lambda: compare([fit()]), {
        '{"constant": results}': lambda: compare({"constant": fit()})}),
    "smaller": (lambda: fit().compare_lr_test(fit("x")), {
        "use compare()": lambda: both(fit(), fit("x"))}),
    "not nested": (lambda: fit("x + ill + C(g)").compare_lr_test(fit("z")), {
        "means nothing. Use compare()": lambda: both(fit("x + ill + C(g)"), fit("z"))}),
    "sandwich": (lambda: clustered("id", build("x")).compare_lr_test(fit()), {
        "wald_test()": lambda: clustered("id", build("x")).wald_test("a->b:x, b->a:x, b->dead:x")}),
    "variance": (lambda: curved("reml", " + random(centre)").compare_lr_test(fit()), {
        "The summary has a test": lambda: near(np.isfinite(
            curved("reml", " + random(centre)").wald_test_terms().table["pvalue"]), True)}),
    "more phases": (lambda: quietly(phased).compare_lr_test(one_phase()), {
        "with compare()": lambda: both(quietly(phased), one_phase())}),
    "criteria": (lambda: both(curved("aic"), curved(None, " + random(centre)")), {
        'smoothing="reml"': lambda: both(curved("reml"), curved("reml", " + random(centre)"))}),
    "other rows": (lambda: both(lacking("x"), lacking(None)), {
        "complete for both": lambda: both(lacking("x"), lacking(None, rows().query("id != 3")))}),
    "other deaths": (lambda: both(fit("x"), fitted(death=None)), {
        "the same `death`": lambda: both(fit("x"), fit())}),
    "other codes": (lambda: both(coded(["a", "b"]), coded(["a", "b", "dead"])), {
        "the same `censored`": lambda: both(coded(["a", "b"]), coded(["b", "a"]))}),
    "mirrored records": (lambda: pool([labels.misrecorded(-2), quietly(labels.misrecorded, 2)]), {
        "start_params=fits[0].params": lambda: restarted(labels.misrecorded(-2))}),
    "phases in another order": (lambda: pool([ordered(2, 0.4), ordered(0.4, 2)]), {
        "start_params=fits[0].params": lambda: restarted(ordered(2, 0.4))}),
    "failed refits": (lambda: quietly(build().fit, maxiter=1).bootstrap(2), {
        "raise its `maxiter`": lambda: build().fit(maxiter=50).bootstrap(2)}),
    "refits at a boundary": (lambda: rare().bootstrap(20), {
        "`conf_int()`": lambda: near(
            quietly(rare().bootstrap, 20).conf_int()[1], np.log(4 / 31), 0.2)}),
    # files
    "no rows": (lambda: opened(saved(fit(), remove_data=True)).simulate(), {
        "Fit the model again": lambda: build().fit().simulate(),
        "save it with its data": lambda: opened(saved(fit())).simulate()}),
    "lost clusters": (lambda: old("format1_kinds/weights_and_clusters_whole").bootstrap(2), {
        "Fit again": lambda: opened(saved(clustered(rows()["id"] % 40))).bootstrap(2)}),
    "lost integral": (lambda: both(*[old("format2_kinds/surfaces_cycles_and_centres_bare")] * 2), {
        "Fit again": lambda: both(
            fit(), opened(saved(curved(1, " + random(centre)"), remove_data=True)))}),
    "rows in a function": (lambda: with_function(of_the_rows, remove_data=True), {
        "as a column": as_a_column,
        "the few numbers": lambda: with_function(partial(np.add, -0.03), remove_data=True)}),
    "no source": (lambda: with_function(typed()), {
        "in a file": lambda: with_function(plain), "as a column": as_a_column}),
    "by name": (lambda: with_function(Step()), {
        "Use a plain function": lambda: with_function(plain), "as a column": as_a_column}),
    "private": (lambda: with_function(interpolate.interp1d(KNOTS, HEIGHTS)), {
        "as a column": as_a_column}),
    "not saveable": (lambda: with_function(unsaveable()), {
        "plain function of numbers": lambda: with_function(plain), "as a column": as_a_column}),
    "undefined": (lambda: defined_later(False), {"Define or install": lambda: defined_later(True)}),
    "damaged": (damaged, {"Restore the file, or fit again": lambda: opened(saved(fit()))}),
    "open file": (lambda: over_an_open_file("open"), {
        "another name": lambda: over_an_open_file("other")}),
    # the likelihood
    "kernel": (lambda: on_kernel("nunpy"), {
        "Unset it": lambda: on_kernel(""), "numpy": lambda: on_kernel("numpy")}),
    "moving level": (lambda: moving(1), {"the level of the row before": lambda: moving(0)}),
    "first row": (lambda: beginning({"a": 1}), {
        "Give its state a probability": lambda: beginning({"a": 0.9, "b": 0.1}),
        'initial="estimate"': lambda: beginning("estimate")}),
    "impossible move": (returning, {
        "Add the transition": lambda: returning(transitions=["a<->b"]),
        "mend the state": lambda: returning("b"),
        "`misclassification`": lambda: returning(misclassification=["b->a"], true_state="first")}),
    "fine grid": (lambda: build("time", grid=1e-5), {
        "coarser grid": lambda: build("time", grid=0.1)}),
}
# fmt: on


def printed(found):
    """Return all that results say of themselves."""
    if not isinstance(found, MultiStateMarkovResults):
        return ""
    findings = found.diagnose()[["evidence", "advice"]].to_numpy().ravel()
    return " ".join([*str(found.summary()).split(), *findings])


def said(slip):
    """Return the error of a call, or else its warnings and all that its results say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            text = printed(slip())
        except (ValueError, TypeError, NotImplementedError, OSError) as error:
            return str(error)
    return " ".join([*(str(one.message) for one in caught), text])


@pytest.mark.filterwarnings(
    "error",
    "ignore:The (observed|imposed) grid is coarse",
    "ignore:.* observed moves for each level",
)
@pytest.mark.parametrize(("slip", "remedies"), REMEDIES.values(), ids=REMEDIES)
def test_every_remedy_is_offered_and_works(slip, remedies):
    message = said(slip)
    for offer, remedy in remedies.items():
        assert offer in message
        assert offer not in printed(remedy())
