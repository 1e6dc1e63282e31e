"""A slip is refused at once, by a message about the argument that holds it."""

import csv
import io
from functools import cache

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_msm import MultiStateMarkov, datasets, simulate

PLAN = {"transitions": ["a<->b", "b->dead"], "death": "dead"}
VAST = 10**9


def table():
    data = simulate(params=[-1, -1, -1], visits=range(4), n=50, rng=18, **PLAN)
    return {"formula": "state ~ time", "data": data, "subject": "id", **PLAN}


@cache
def fitted():
    return MultiStateMarkov.from_formula(**table()).fit()


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda fit: fit.bootstrap(VAST), "nrep"),
        (lambda fit: fit.check_prevalence(nrep=VAST), "nrep"),
        (lambda fit: fit.check_prevalence(range(VAST)), "times"),
        (lambda fit: fit.check_moves(nrep=VAST), "nrep"),
        (lambda fit: fit.check_moves(bins=VAST), "bins"),
        (lambda fit: fit.check_moves(bins=range(VAST)), "bins"),
        (lambda fit: fit.check_moves(bins=np.arange(10**5)), "bins"),
        (lambda fit: fit.model.fit(starts=VAST), "starts"),
        (lambda fit: fit.survival(0, range(VAST)), "end"),
        (lambda fit: fit.survival(range(VAST), horizon=1), "start"),
        (lambda fit: simulate(["a->b"], [0], visits=range(VAST), n=1), "visits"),
        (lambda fit: fit.model.fit(range(VAST)), "start_params"),
        (lambda fit: simulate(["a->b"], [0], visits=[0, 1], exog={"x": range(VAST)}), "exog"),
        (lambda fit: MultiStateMarkov.from_formula(**table(), grid=range(VAST)), "grid"),
        (lambda fit: datasets.load_ageing(VAST), "n"),
    ],
)
def test_a_vast_count(call, argument):
    with pytest.raises(ValueError, match=f"`{argument}` is .*, and the limit is"):
        call(fitted())


def test_a_vast_check():
    with pytest.raises(ValueError, match=r"3,000,000,000, and the limit .* fewer `times`"):
        fitted().check_prevalence(np.linspace(0, 3, 10**4), nrep=10**5)


def test_a_vast_plan_or_list():
    with pytest.raises(ValueError, match="Plan fewer visits"):
        simulate(["a->b"], [0], visits=range(10**6), n=10**6)
    with pytest.raises(ValueError, match="and the limit is"):
        MultiStateMarkov.from_formula(**table(), censored=range(VAST))


@pytest.mark.parametrize("term", ["C(centre)", "random(centre)"])
def test_long_codes_stay_apart(term):
    arguments = table()
    arguments["data"]["centre"] = 10**16 + arguments["data"]["id"].astype("int64") % 4
    model = MultiStateMarkov.from_formula(**arguments, covariates=term)
    assert sum(name.endswith(f"{10**16 + 3}]") for name in model.exog_names) == 3


def test_times_that_run_backwards():
    with pytest.raises(ValueError, match="`horizon` cannot be negative"):
        fitted().survival(0, horizon=-1)
    with pytest.raises(ValueError, match="cannot end at -1, before its `start`"):
        fitted().stay_survival(0, [-1])
    with pytest.raises(ValueError, match="give `horizon`"):
        fitted().survival(2, 1)
    assert fitted().survival(2, horizon=1).summary_frame()["time"].iloc[0] == 3


@pytest.mark.parametrize("move", ["a->b", "b->c"])
def test_a_gap_in_a_planned_covariate(move):
    plan = {"a->b": "1", "b->c": "1"} | {move: "x"}
    exog = {"x": [1, None, 2], "b": [None] * 3}
    with pytest.raises(ValueError, match="'x' of `exog` must not be missing"):
        simulate(plan, [0, 0, 0], visits=[0, 1], exog=exog)
    assert len(simulate(plan, [0, 0, 0], visits=[0, 1], exog=exog | {"x": [1, 0, 2]})) == 6


def test_a_planned_column_is_needed_by_its_use_and_not_by_its_spelling():
    gap = [2, None, 2]
    plan = {"visits": [0, 1], "covariates": "np.log(x)"}
    exog = {"x": [1, 2, 3], "log": gap, "None": gap}
    assert len(simulate(["a->b"], [0, 0], exog=exog, **plan)) >= 6
    with pytest.raises(ValueError, match="'my x' of `exog` must not be missing"):
        simulate({"a->b": 'Q("my x")'}, [0, 0], visits=[0, 1], exog={"my x": gap})
    outcomes = {"y": {"family": "binomial", "trials": "m"}}
    with pytest.raises(ValueError, match="'m' of `exog` must not be missing"):
        simulate(["a<->b"], [0] * 4, visits=[0, 1], exog={"m": gap}, outcomes=outcomes)


def test_a_detection_limit_is_named_and_its_remedy_works():
    plan = {"transitions": ["a<->b"], "censored": "?", "outcomes": {"y": {"family": "gaussian"}}}
    truth = {"a->b:Intercept": -1.5, "b->a:Intercept": -1.5, "y|a:Intercept": 0}
    truth |= {"y|b:Intercept": 3, "y|a:log_sd": 0, "y|b:log_sd": 0}
    data = simulate(
        params=truth, visits=range(6), n=100, initial={"a": 0.5, "b": 0.5}, rng=1, **plan
    )
    data["y"] = np.maximum(data["y"], 1.0)
    plan |= {"subject": "id", "initial": "estimate"}
    with pytest.warns(ConvergenceWarning, match="detection limit.*shared=") as caught:
        MultiStateMarkov.from_formula("state ~ time", data, **plan).fit(starts=1)
    assert "maxiter" not in str(caught[0].message)
    shared = MultiStateMarkov.from_formula("state ~ time", data, shared={"log_sd": "y"}, **plan)
    assert shared.fit(starts=1).converged


@pytest.mark.parametrize("control", ["\n", "\r\n", "\t", "\x0c", "\x1b", "\u2028", "\u202e"])
def test_a_label_stays_on_one_line(control):
    data = simulate(["a->b", "b->c"], [-1, -1], visits=range(4), n=60, death="c", rng=20)
    data.loc[(data["time"] == 3) & (data["id"] % 3 == 0) & (data["state"] != "c"), "state"] = "?"

    def printed(label):
        results = MultiStateMarkov.from_formula(
            "state ~ time",
            data.replace({"state": {"b": label}}),
            subject="id",
            transitions=[("a", label), (label, "c")],
            death="c",
            censored="?",
        ).fit()
        forms = "as_text", "as_html", "as_latex"
        summaries = results.summary(), results.summary2()
        records = list(csv.reader(io.StringIO(summaries[0].as_csv())))
        return [getattr(one, form)() for one in summaries for form in forms], records

    assert printed(f"very{control}ill") == printed("very ill")


@pytest.mark.filterwarnings("error")
def test_weights_too_large_for_integers():
    arguments = table()
    arguments["data"]["count"] = 1e19
    results = MultiStateMarkov.from_formula(**arguments, weights="count").fit(cov_type="robust")
    for call in (results.bootstrap, results.check_prevalence, results.simulate):
        with pytest.raises(ValueError, match=r"subjects: 500(,000){6}, .* Weights count subjects"):
            call()
    one, many = (fit.check_influence().summary_frame() for fit in (fitted(), results))
    np.testing.assert_allclose(many["influence"] * 1e19, one["influence"], rtol=1e-4)
