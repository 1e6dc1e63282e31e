"""Phases: every output speaks of the user's states, and agrees with simulated individuals."""

import numpy as np
import pytest
from scipy import linalg

from statsmodels_msm import SpecificationError, compare, graphics, simulate
from tests import studies as plain
from tests.hidden.studies import MOVES, fitted, model, table

LOOP = {"1->2": "gompertz(t)", "2->1": "1", "1->3": "1", "2->3": "gompertz(t)"}
TRUTH = {
    "1->2": -1,
    "1->3": -3,
    "2[1]->2[2]": 0,
    "2[1]->1": 0.3,
    "2[2]->1": -2,
    "2[1]->3": -3,
    "2[2]->3": -1.5,
}
TRUTH = {f"{name}:Intercept": value for name, value in TRUTH.items()} | {
    "1->2:gompertz(t)": 0.1,
    "2->3:gompertz(t)": 0.1,
}


def test_predictions_against_simulated_individuals():
    given = {"phases": {2: 2}, "observation": "exact"}
    data = simulate(LOOP, TRUTH, visits=[1, 7], n=40_000, initial=2, death=3, time="t", **given)
    results = plain.model(data.query("id <= 4000"), transitions=LOOP, grid="continuous", **given)
    with pytest.warns(Warning, match="converge"):
        results = results.fit(TRUTH, maxiter=0)
    rows = data.assign(length=-data.groupby("id")["t"].diff(-1), rank=data.groupby("id").cumcount())
    moved = rows[(rows["rank"] > 0) & (rows["t"] < 7)]
    assert (moved["state"] != rows["state"].shift()[moved.index]).all()
    first_moves, well = (
        moved[moved["rank"] == 1],
        moved[moved["state"] == 1].groupby("id")["t"].min(),
    )
    wanted = {
        "transition_probabilities": np.bincount(rows.groupby("id")["state"].last())[1:] / 40_000,
        "life_expectancy": [
            *rows.groupby("state")["length"].sum()[:2] / 40_000,
            rows["length"].sum() / 40_000,
        ],
        "sojourn_time": [rows.query("rank == 0")["length"].mean()],
        "next_state": np.bincount(first_moves["state"])[1:] / 40_000,
        "expected_visits": np.bincount(moved["state"])[1:] / 40_000,
        "first_passage": [len(well) / 40_000, 1, (rows["state"] == 3).sum() / 40_000],
        "stay_survival": [1 - len(first_moves) / 40_000],
    }
    for name, values in wanted.items():
        found = getattr(results, name)(1, 7, draws=0)
        np.testing.assert_allclose(
            found.matrix().loc[2], values, atol=0.006, rtol=0.015, err_msg=name
        )
        assert "has just entered it" in str(found)
    assert results.first_passage(1, 7, which="time", draws=0).matrix().loc[2, 1] == pytest.approx(
        well.mean() - 1, rel=0.03
    )
    assert results.intensities(0, draws=0).matrix().loc[2].tolist() == pytest.approx(
        [np.exp(0.3), -np.exp(0.3) - np.exp(-3), np.exp(-3)]
    )


def test_the_hazard_of_leaving_is_that_of_the_chain():
    results = fitted("phases")
    rates = np.exp(results.params).rename(lambda name: name.removesuffix(":Intercept"))
    onward = rates["1[1]->1[2]"]
    exits = np.array([rates[f"1[{k}]->2"] + rates[f"1[{k}]->3"] for k in (1, 2)])
    generator = np.array([[-onward - exits[0], onward], [0, -exits[1]]])
    panel = graphics.plot_stay_hazard(results, {"x": 0}).axes[0]
    for time, hazard in panel.get_lines()[0].get_xydata()[::20]:
        inside = linalg.expm(generator * time)[0]
        assert hazard == pytest.approx(inside @ exits / inside.sum(), rel=1e-3)
    assert len(panel.collections[0].get_paths()[0].vertices) > 100


def test_decoded_phases_start_a_prediction():
    results = fitted("phases")
    now = table("phases").groupby("id").tail(1).query("state == 1").head(5)
    phases = results.decode(filtered=True, phases=True)
    assert list(phases.columns) == ["viterbi", "1[1]", "1[2]", 2, 3]
    late = results.stay_survival("t", exog=now, horizon=1, initial=phases)
    fresh = results.stay_survival("t", exog=now, horizon=1, initial="state")
    assert (late.matrix() > fresh.matrix() + 0.1).all(axis=None)
    assert (len(late.notes), len(fresh.notes)) == (0, 1)


def test_against_the_markov_model():
    results, markov = fitted("phases"), plain.model(table("phases"), transitions=MOVES).fit()
    assert compare({"phases": results, "markov": markov}).loc["markov", "delta_aic"] > 50
    with pytest.raises(SpecificationError, match=r"no chi-square.*AIC"):
        results.compare_lr_test(markov)
    assert list(results.hazard_ratios().index) == ["1->2:x"]
    assert results.baseline_params().loc[("1[2]->2", "rate"), "estimate"] == pytest.approx(
        np.exp(results.params["1[2]->2:Intercept"])
    )
    assert "is in phase 1" in " ".join(str(results.summary()).split())
    assert model("phases", phases={"1": 1}).exog_names == markov.model.exog_names


def test_check_markov_suggests_phases():
    data = simulate(LOOP, TRUTH, visits=range(7), n=1500, death=3, time="t", phases={2: 2})
    check = plain.model(data, transitions=LOOP).fit().check_markov()
    assert "phases={2: 2}" in check.notes[-1]


@pytest.mark.filterwarnings("ignore:The data do not identify")
@pytest.mark.parametrize(("exit_", "problem"), [(12, "instant phase"), (-20, "zero exit")])
def test_boundaries_are_named(exit_, problem):
    rates = {"1[1]->1[2]:Intercept": 13, "1[1]->2:Intercept": exit_, "1[2]->2:Intercept": -2}
    data = simulate(["1->2"], rates, visits=range(6), n=300, time="t", phases={1: 2})
    results = model("phases", data, transitions=["1->2"], death=None).fit(rates, starts=1)
    assert results.diagnose().loc["1[1]->2:Intercept", "problem"] == problem
    assert exit_ < 0 or "Phase 1[1] is all but instant" in str(results.summary())


def test_prevalence_starts_a_prediction_in_its_mix_of_phases():
    results = fitted("phases")
    shares = results.prevalence([0, 2], {"x": 0}, since=0, initial=1).select(time=2)
    later, whole = (
        results.survival(2, 5, {"x": 0}, initial=shares),
        results.survival(0, [2, 5], {"x": 0}),
    )
    np.testing.assert_allclose(
        later.matrix("se"),
        (whole.select(time=5) / whole.select(time=2)).matrix("se").loc[[1]],
        rtol=1e-6,
    )
