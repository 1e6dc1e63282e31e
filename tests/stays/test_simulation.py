"""Simulation keeps the stay clock."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from statsmodels_msm import simulate
from statsmodels_msm.exceptions import DataError, PredictionWarning, SpecificationError
from tests.stays.exact import FORMULAS, WEIBULLS, histories, intervals, model, true_params

pytestmark = pytest.mark.filterwarnings("error")
FIRST = {"name": "u", "first": "spent"}


def with_entries(data):
    """Work out each row's time of entry from the rows alone."""
    first = ~data["id"].duplicated()
    entry = (data["t"] - data["spent"].where(first, 0)).where(first | (data["state"].diff() != 0))
    return intervals(data.assign(entry=entry.ffill()))


def assert_as_expected(data, laws=WEIBULLS):
    """Hold the count of each move, early and late in a stay, to its integrated hazard."""
    rows = with_entries(data)
    start, end = (rows[name] - rows["entry"] for name in ("t", "end"))
    for (source, target), (rate, shape, effect) in laws.items():
        for low, high in [(0, 0.02), (0.02, 0.3), (0.3, 1), (1, 99)]:
            risk = end.clip(low, high) ** shape - start.clip(low, high) ** shape
            own = rows["state"] == source
            expected = (own * rate * np.exp(effect * rows["x"]) * risk).sum()
            seen = (own & (rows["to"] == target) & end.between(low, high)).sum()
            assert abs(seen - expected) < 3.5 * np.sqrt(expected + 1), (source, target, low)


def planned(n, **options):
    rng = np.random.default_rng(0)
    exog = {"x": rng.normal(size=n), "spent": rng.uniform(0, 1, n) * (np.arange(n) % 2)}
    plan = {"visits": [1, 2, 5], "exog": exog, "initial": {1: 0.5, 2: 0.5}, "time": "t"}
    return simulate(FORMULAS, true_params(), stay=FIRST, death=3, **plan | options)


def test_exact_times_with_reentry_and_time_already_spent():
    data = planned(6000, observation="exact")
    assert data["state"].dtype.kind == "i"
    assert_as_expected(data)


def test_visits_show_the_same_paths():
    exact, panel = (planned(200, observation=how) for how in ("exact", "panel"))
    shown = exact[exact["t"].isin([1, 2, 5]) | (exact["state"] == 3)]
    pd.testing.assert_frame_equal(panel, shown.reset_index(drop=True))


def test_time_the_stay_and_the_entry_together():
    formulas = {"a->b": "gompertz(t)", "b->c": "piecewise(u, knots=[0.5]) + t + I((t - u) > 1)"}
    values = [-1, 0.3, 0, -1, 0.6, 0.2]
    moves = {"1->2": formulas["a->b"], "2->3": formulas["b->c"]}
    names = [name for name in model(transitions=moves).exog_names if name[:4] in moves]
    names = [name.replace("1->2", "a->b").replace("2->3", "b->c") for name in names]
    params = dict(zip(names, values, strict=True))
    data = simulate(formulas, params, visits=[0, 3], n=20_000, death="c", stay="u", time="t")
    jump = params[next(name for name in names if "piecewise" in name)]
    late = params[next(name for name in names if "> 1" in name)]

    def still_ill(e):
        onset = np.exp(-1 + 0.3 * e - np.exp(-1) * np.expm1(0.3 * e) / 0.3)
        slope = params["b->c:t"]
        early, later = np.diff(np.exp(slope * np.array([e, min(e + 0.5, 3), 3]))) / slope
        return onset * np.exp(-np.exp(late * (e > 1)) * (early + np.exp(jump) * later))

    true = integrate.quad(still_ill, 0, 3, points=[1, 2.5])[0]
    assert stats.binomtest(int((data["state"] == "b").sum()), 20_000, true).pvalue > 0.002


def test_a_fit_simulates_its_own_study_again():
    fixed = [f"{name} = {value}" for name, value in true_params().items() if "1->3" not in name]
    results = model(histories(1500, late=True), constraints=fixed).fit()
    again = results.simulate(rng=1)
    rate = np.exp(results.params["1->3:Intercept"])
    assert_as_expected(again, WEIBULLS | {(1, 3): (rate, 1, 0)})
    inside = again[again["id"].duplicated() & again["id"].duplicated(keep="last")]
    assert (again["state"].diff()[inside.index] != 0).all()  # no real move leaves a trace


@pytest.mark.parametrize(
    "term", ["bs(u, df=4, lower_bound=0, upper_bound=4)", "pspline(u)", "I(u > 0.5)", "I(t - u)"]
)
def test_other_terms_simulate(term):
    results = model(transitions={"2->1": term}).fit()
    assert model(results.simulate(), {"2->1": term}).fit().converged


def test_phases_in_one_state_and_the_clock_in_another():
    plan = {"visits": [0, 50], "n": 2000, "observation": "exact", "phases": {"a": 2}}
    params = {"a[1]->a[2]": 0, "a[1]->b": -30, "a[2]->b": 0, "b->c": np.log(2)}
    params = {f"{move}:Intercept": value for move, value in params.items()}
    formulas = {"a->b": "1", "b->c": "weibull(u)"}
    data = simulate(formulas, params | {"b->c:weibull(u)": 1}, stay="u", **plan)
    times = data.pivot(index="id", columns="state", values="time")
    assert stats.kstest(times["b"], stats.gamma(2).cdf).pvalue > 0.002
    assert stats.kstest(times["c"] - times["b"], stats.weibull_min(2).cdf).pvalue > 0.002


@pytest.mark.parametrize("term", ["1", "weibull(u)"])
def test_a_background_adds_to_the_hazard(term):
    table = pd.DataFrame({"age": [0, 61], "rate": [0.1, 0.6]})
    known = {"table": table, "rate": "rate", "by": {"age": "I(age + time)"}}
    params = {"a->b:Intercept": -1} | ({} if term == "1" else {"a->b:weibull(u)": -0.5})
    plan = {"visits": [0, 40], "n": 2000, "exog": {"age": 60}, "death": "b", "stay": "u"}
    data = simulate({"a->b": term}, params, background=known | {"transitions": ["a->b"]}, **plan)
    shape = 1 if term == "1" else 0.5

    def dead(t):
        return -np.expm1(-np.exp(-1) * t**shape / shape - 0.1 * t - 0.5 * np.maximum(t - 1, 0))

    assert stats.kstest(data.query("state == 'b'")["time"], dead).pvalue > 0.002


def test_wrong_records():
    params = true_params() | {"2 as 1:Intercept": -1}
    plan = {"visits": range(4), "exog": {"x": 0}, "n": 3000, "death": 3, "stay": "u"}
    data = simulate(FORMULAS, params, misclassification=[(2, 1)], **plan)
    ill = data[data["true_state"] == 2]
    assert (ill["state"] == 1).mean() == pytest.approx(1 / (1 + np.e), abs=0.04)


def test_rows_that_the_fit_dropped():
    data = histories().copy()
    second = data.groupby("id").cumcount() == 1
    stayed = data.loc[second & (data["entry"] == 0) & data["id"].duplicated(keep="last"), "id"]
    data.loc[data["id"].isin(stayed) & ~data["id"].duplicated(), "x"] = np.nan
    bare, full = (model(data, stay=own, missing="drop").fit() for own in ("u", FIRST))
    with pytest.warns(PredictionWarning, match="in mid-stay"):
        bare.simulate()
    first = full.simulate().drop_duplicates("id")
    assert first["t"].max() > 0
    np.testing.assert_allclose(first["spent"], first["t"])


def test_slips():
    with pytest.raises(SpecificationError, match="names a column"):
        simulate(FORMULAS, true_params(), visits=[0, 1], n=5, exog={"x": 0}, stay=FIRST)
    with pytest.raises(DataError, match="zero or more"):
        planned(5, exog={"x": [0] * 5, "spent": [-1] * 5})
