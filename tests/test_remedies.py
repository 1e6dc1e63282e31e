"""A message offers a remedy, and following it to the letter ends the trouble."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import (
    DataError,
    MultiStateMarkov,
    SpecificationError,
    compare,
    pool,
    reshape,
    simulate,
    state_table,
)

MOVES = ["a<->b", "b->dead"]
WRONG = {"misclassification": ["b->a"]}
PAIR = {"x": [0, 1]}


@cache
def rows():
    data = simulate(MOVES, [-1, -1, -1], visits=range(5), n=120, death="dead", rng=18)
    who = data["id"]
    return data.assign(x=np.sin(who), z=2 + np.cos(who), ill=who % 2, g=who % 3, centre=who % 7)


def build(terms=None, data=None, formula="state ~ time", **options):
    plan = {"subject": "id", "transitions": MOVES, "death": "dead", "covariates": terms}
    table = rows() if data is None else data
    return MultiStateMarkov.from_formula(formula, table, **plan | options)


@cache
def fit(terms=None, grid="continuous"):
    return build(terms, grid=grid).fit()


def edited(**columns):
    return rows().assign(**columns)


def gap(name, value=np.nan):
    """Return the table with one subject's second row changed."""
    return edited(**{name: rows()[name].mask(rows().index == 1, value)})


def read(written, **options):
    return pd.read_csv(io.StringIO(rows().to_csv(index=False, **written)), **options)


def dated():
    return edited(time=pd.Timestamp("2001-01-01") + pd.to_timedelta(365 * rows()["time"], "D"))


def term(habit, offer, remedy):
    return lambda: build(habit), offer, lambda: build(remedy)


def option(wrong, offer, right):
    return lambda: build(**wrong), offer, lambda: build(**right)


def asked(terms, wrong, offer, right):
    return lambda: wrong(fit(terms)), offer, lambda: right(fit(terms))


# fmt: off
REMEDIES = {
    # formulas
    "not": term("I(!ill)", "~ for not", "I(~ill)"),
    "and": term("I((x > 0) && (z > 2))", "& for and", "I((x > 0) & (z > 2))"),
    "or": term("I((x > 0) || (z > 2))", "| for or", "I((x > 0) | (z > 2))"),
    "brackets": term("I(x > 0 & ill)", "brackets", "I((x > 0) & ill)"),
    "dot": (lambda: build("x.cat", edited(**{"x.cat": rows()["g"]})), 'Q("x.cat")',
            lambda: build('Q("x.cat")', edited(**{"x.cat": rows()["g"]}))),
    "backticks": (lambda: build("`my x`", edited(**{"my x": rows()["x"]})), "Q(",
                  lambda: build('Q("my x")', edited(**{"my x": rows()["x"]}))),
    "poly": term("poly(x, 2)", "I(center(x)**2)", "center(x) + I(center(x)**2)"),
    "ns": term("ns(x, 3)", 'constraints="center"', 'cr(x, df=3, constraints="center")'),
    "cr": term("cr(x, df=3)", 'constraints="center"', 'cr(x, df=3, constraints="center")'),
    "ifelse": term("ifelse(x > 0, x, 0)", "np.where", "np.where(x > 0, x, 0)"),
    "numeric": term("as.numeric(x > 0)", ".astype(float)", "I((x > 0).astype(float))"),
    "in": term("I(g %in% c(1, 2))", "x.isin([...])", "g.isin([1, 2])"),
    "base": term("np.log(z, 2)", "np.log(x) / np.log(base)", "I(np.log(z) / np.log(2))"),
    "offset": term("offset(x):z", "offset(x * z)", "offset(x * z)"),
    "quoted by": term('pspline(x, by="ill")', "without quotes", "pspline(x, by=ill)"),
    "quoted group": term('random("centre")', "without quotes", "random(centre)"),
    "k and knots": term("pspline(x, k=9, knots=[0])", "Leave out `k`", "pspline(x, knots=[0])"),
    "slope": term("random(centre, by=C(g))", "by=(arm ==", "random(centre, by=(g == 1))"),
    "mean": term("I(x - x.mean())", "center(x)", "center(x)"),
    "degree": term("pspline(x, degree=10)", "`k` must be", "pspline(x, degree=10, k=11)"),
    "left side": term("state ~ x", "right-hand side alone", "x"),
    # options
    "exit from death": option({"death": "b"}, 'observation="entry"',
                              {"death": None, "observation": "entry"}),
    "code is a state": option({"censored": {"a": ["a", "b"]}}, "such as 99",
                              {"censored": {99: ["a", "b"]}}),
    "arrow": option({"transitions": ["a-b"]}, '"from<->to"', {}),
    "late grid": option({"terms": "time", "grid": [1, 2]}, "Add a point",
                        {"terms": "time", "grid": [0, 1, 2]}),
    "no start": option(WRONG, 'true_state="first"', WRONG | {"true_state": "first"}),
    "bare start": option(WRONG | {"initial": "a"}, "initial={'a': 1}",
                         WRONG | {"initial": {"a": 1}}),
    "idle true_state": option({"true_state": "first"}, "`censored` code", {}),
    "idle unit": option({"time_unit": "years"}, "Leave them out", {}),
    "error rate": option({"misclassification": {"a->b": 0.1}, "initial": {"a": 1}}, 'Write "1"',
                         {"misclassification": {"a->b": "1"}, "initial": {"a": 1}}),
    "equation": option({"constraints": ["a->b:Intercept ** 2 = 0"]}, '"a->b:Intercept = 0"',
                       {"constraints": ["a->b:Intercept = 0"]}),
    "two subjects": (lambda: build(subject=["g", "id"]), "groupby(columns).ngroup()",
                     lambda: build(data=edited(id=rows().groupby(["g", "id"]).ngroup()))),
    # tables
    "separator": (lambda: build(data=read({"sep": ";"})), 'sep=";"',
                  lambda: build(data=read({"sep": ";"}, sep=";"))),
    "comma": (lambda: build("x", read({"decimal": ","})), 'decimal=","',
              lambda: build("x", read({"decimal": ","}, decimal=","))),
    "no covariate": (lambda: build("x", gap("x")), 'missing="drop"',
                     lambda: build("x", gap("x"), missing="drop")),
    "no state": (lambda: build(data=gap("state")), "censoring code",
                 lambda: build(data=gap("state", "?"), censored={"?": ["a", "b"]})),
    "dates": (lambda: build(data=dated()), 'time_unit="years"',
              lambda: build(data=dated(), time_unit="years", time_origin="first")),
    # fitting
    "bare prior": (lambda: build().fit(prior=1), '{"a->b:Intercept": (-3, 1)}',
                   lambda: build().fit(prior={"a->b:Intercept": (-3, 1)})),
    "straight": (lambda: build("pspline(x, k=5)").fit(smoothing=np.inf), "1e7",
                 lambda: build("pspline(x, k=5)").fit(smoothing=1e7)),
    "grids": (lambda: compare({"one": fit("time"), "other": fit("time", 0.25)}), "same `grid`",
              lambda: compare({"one": fit("time"), "other": fit("time + x")})),
    "larger": asked(None, lambda f: f.compare_lr_test(fit("x")), "on the larger model",
                    lambda f: fit("x").compare_lr_test(f)),
    "pairs": asked("C(g)", lambda f: f.t_test_pairwise("C(g)"), "Name the pairs",
                   lambda f: f.t_test("a->b:C(g)[T.1] = a->b:C(g)[T.2]")),
    "visits": asked(None, lambda f: f.check_occupancy(), "check_prevalence()",
                    lambda f: f.check_prevalence(nrep=5)),
    # predictions
    "endless": asked("time", lambda f: f.life_expectancy(0), "finite `end`",
                     lambda f: f.life_expectancy(0, 4, draws=0)),
    "endless median": asked("time", lambda f: f.survival_quantile(0), "finite `end`",
                            lambda f: f.survival_quantile(0, 4, q=0.1, draws=0)),
    "median": asked(None, lambda f: f.first_passage(0, to="dead", which="median"),
                    "survival_quantile()", lambda f: f.survival_quantile(0, draws=0)),
    "no end": asked(None, lambda f: f.survival(0), "`horizon`", lambda f: f.survival(0, horizon=1)),
    "weights": asked("x", lambda f: f.survival(0, 1, PAIR, weights=[1, 2]), "average=True",
                     lambda f: f.survival(0, 1, PAIR, weights=[1, 2], average=True)),
    "no draws": asked(None, lambda f: f.transition_probabilities(0, 1, draws=0).matrix("lower"),
                      "Leave out `draws`",
                      lambda f: f.transition_probabilities(0, 1).matrix("lower")),
    "seeds": asked(None, lambda f: f.survival(0, 1, rng=1) - f.survival(0, 1), "same integer `rng`",
                   lambda f: f.survival(0, 1, rng=1) - f.survival(0, 1, rng=1)),
    "curve": asked(None, lambda f: f.observed_prevalence(2, formula="pspline(time)"), "cr(time",
                   lambda f: f.observed_prevalence(
                       2, formula='cr(time, df=3, constraints="center")', draws=0)),
    "pooled start": asked(
        None, lambda f: pool([f, f]).life_expectancy(2, initial=f.observed_prevalence(2)),
        "draws=0",
        lambda f: pool([f, f]).life_expectancy(2, initial=f.observed_prevalence(2, draws=0))),
    "fine step": asked("time", lambda f: f.survival(0, 1, step=1e-6), "`step`",
                       lambda f: f.survival(0, 1, step=0.1)),
    "endless horizon": asked("time", lambda f: f.survival(0, horizon=np.inf), "`horizon`",
                             lambda f: f.survival(0, horizon=4, draws=0)),
    "late age": asked(None, lambda f: f.life_table([0, 5], 3), "`ages`",
                      lambda f: f.life_table([0, 2], 3, since=0, draws=0)),
    "weibull step": asked("weibull(time)", lambda f: f.survival(0, 1, step=0.1), "leave out `step`",
                          lambda f: f.survival(0, 1, draws=0)),
    "one path": asked("x", lambda f: f.survival(0, 1, path={"time": 0, "x": 1}), "`path`",
                      lambda f: f.survival(0, 1, path={"time": [0], "x": [1]})),
    "bounds": (lambda: fit("bs(z, df=3)").survival(0, 1, {"z": 3.01}), "upper_bound=",
               lambda: fit("bs(z, df=3, upper_bound=3.1)").survival(0, 1, {"z": 3.01}, draws=0)),
    # reshaping
    "closing": (lambda: deaths(end=9), "`alive`", lambda: deaths(end=9, alive=99)),
}
# fmt: on


def deaths(**options):
    table = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "s": 1, "at": [2, 2, None, None]})
    return reshape.add_deaths(
        table, subject="id", time="t", state="s", died="at", dead=2, **options
    )


@pytest.mark.filterwarnings(
    "error",
    "ignore:The (observed|imposed) grid is coarse",
    "ignore:.* observed moves for each level",
)
@pytest.mark.parametrize(("slip", "offer", "remedy"), REMEDIES.values(), ids=REMEDIES)
def test_a_remedy_is_offered_and_works(slip, offer, remedy):
    with pytest.raises((ValueError, NotImplementedError, Warning)) as trouble:
        slip()
    assert offer in str(trouble.value)
    remedy()


@pytest.mark.parametrize(
    ("slip", "foreign"),
    [
        (lambda: fit("weibull(time)").intensities(0), "start at 0"),
        (lambda: fit().loglike_new(dated()), "time_unit="),
        (lambda: state_table("state ~ time", gap("state"), subject="id"), "`censored`"),
    ],
)
def test_no_remedy_needs_an_argument_that_the_call_lacks(slip, foreign):
    with pytest.raises((DataError, SpecificationError)) as trouble:
        slip()
    assert foreign not in str(trouble.value)
