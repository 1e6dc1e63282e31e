"""The likelihood of counted events, against SciPy, finite differences and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

from statsmodels_msm import MultiStateMarkov, compare
from statsmodels_msm.exceptions import DataError, DataWarning
from tests import reference
from tests.counted import events, studies

EVERY = ("1->2", "2->1", "2->3", "3->2")
DESIGNS = [(("1->2",), False), (("2->3", "2->1"), True), ((), True), (("1->2", "3->2"), True)]


@pytest.mark.parametrize("grid", ["observed", "continuous"])
@pytest.mark.parametrize(("dated", "prompted"), DESIGNS)
def test_the_likelihood_solves_the_forward_equations(dated, prompted, grid, each_kernel):
    data = studies.table(dated, prompted, 12)
    truth = studies.truth(prompted)
    found = studies.model(data, dated, prompted, grid=grid).loglikeobs(truth)
    wanted = events.loglikes(studies.process(truth, dated), data, held=grid == "observed")
    assert found == pytest.approx(wanted, abs=2e-3 if grid == "continuous" else 1e-7)


@pytest.mark.parametrize("shift", [0, 4])  # the second makes the pieces stiff
@pytest.mark.parametrize("grid", ["observed", "continuous"])
def test_the_derivatives_are_those_of_finite_differences(grid, shift, each_kernel):
    data = studies.table(n=12).copy()
    data.loc[(data["how"] == "prompted") & (data.index % 2 == 0), "state"] = 99
    model = studies.model(data, grid=grid)
    at = pd.Series(studies.truth(True))[model.exog_names]
    at[["2->3:Intercept", "3->2:Intercept"]] += shift
    likelihood, coefficients = model._problem.likelihood_at(at.to_numpy())
    steps = 1e-5 * np.eye(len(coefficients))
    up, down = ([likelihood.evaluate(coefficients + s * h) for h in steps] for s in (1, -1))
    slope = np.array([a.loglike - b.loglike for a, b in zip(up, down, strict=True)]) / 2e-5
    bend = np.array([a.score - b.score for a, b in zip(up, down, strict=True)]) / 2e-5
    assert likelihood.evaluate(coefficients).score == pytest.approx(slope, abs=1e-5)
    assert likelihood.second_order(coefficients).information == pytest.approx(-bend, abs=1e-5)


@pytest.mark.parametrize("prompted", [False, True])
def test_with_every_move_dated_it_is_the_exact_fit(prompted):
    data = studies.table(EVERY, prompted)
    found = studies.model(data, EVERY, prompted).fit()
    exact = studies.model(data[data["how"] != "prompted"], (), False, observation="exact").fit()
    assert found.params[exact.params.index].to_numpy() == pytest.approx(exact.params, abs=2e-4)
    if not prompted:
        assert found.llf == pytest.approx(exact.llf, abs=0.005)


def test_equal_rates_of_visits_leave_the_hazards_as_they_were():
    data = studies.table((), True)
    common = {"dated": (), "grid": 0.5}
    tied = studies.model(data, visit_rates="1", shared={"Intercept": ["visit"]}, **common).fit()
    plain = studies.model(data.replace({"how": {"prompted": "panel"}}), prompted=False, **common)
    plain = plain.fit()
    count, time = np.sum(data["how"] == "prompted"), data.groupby("id")["t"].max().sum()
    assert tied.params[plain.params.index].to_numpy() == pytest.approx(plain.params, abs=1e-5)
    assert tied.params["visit|3:Intercept"] == pytest.approx(np.log(count / time))
    assert tied.llf == pytest.approx(plain.llf + count * np.log(count / time) - count)
    free = studies.model(data, visit_rates="1", **common).fit()
    _, pvalue, df = free.compare_lr_test(tied)
    assert df == 2
    assert pvalue < 1e-10


def test_visits_bear_on_watched_stays_too():
    data = studies.table(EVERY, True, 12)
    moved = data["how"] == "entry"
    found = studies.model(data.assign(how=data["how"].mask(moved, "exact")), EVERY)
    wanted = events.loglikes(studies.process(studies.truth(True), EVERY), data)
    assert found.loglikeobs(studies.truth(True)) == pytest.approx(wanted, abs=2e-3)


def test_visits_follow_the_true_state(each_kernel):
    process = studies.process(studies.truth(True), ["1->2"], errors={3: (2, 0.2)})
    data = events.simulate(process, 12)
    model = studies.model(data, misclassification=["3->2"], true_state="first")
    odds = {model.exog_names[-1]: np.log(0.25)}
    found = model.loglikeobs(studies.truth(True) | odds)
    assert found == pytest.approx(events.loglikes(process, data), abs=2e-3)


def test_a_visit_keeps_the_phase_and_a_dated_move_lands_in_the_first():
    rates = {(1, 2): 0.4, (2, 3): 0.7, (2, 1): 0.5, (3, 1): 0.1, (2, 4): 0.05, (3, 4): 0.3}
    rates |= {(1, 1): 0.2, (2, 2): 0.9, (3, 3): 0.9}
    process = events.Process(4, lambda t, x: rates, ((1, 2),), shown=(1, 2, 2, 4))
    data = events.simulate(process, 15)
    model = studies.model(
        data, transitions=["1<->2", "2->4"], phases={2: 2}, visit_rates="1", grid="observed"
    )
    named = {"1->2": 0.4, "2[1]->2[2]": 0.7, "2[1]->1": 0.5, "2[2]->1": 0.1, "2[1]->4": 0.05}
    named |= {"2[2]->4": 0.3, "visit|1": 0.2, "visit|2": 0.9}
    found = model.loglikeobs({f"{name}:Intercept": np.log(rate) for name, rate in named.items()})
    assert found == pytest.approx(events.loglikes(process, data), abs=1e-7)


def test_a_last_state_of_the_living_goes_on_prompting_visits():
    rates = {(1, 2): 0.2, (1, 3): 0.05, (1, 1): 0.2, (2, 2): 0.9}
    process = events.Process(3, lambda t, x: rates)
    data = events.simulate(process, 15)
    model = studies.model(data, (), transitions=["1->2", "1->3"], death=3, visit_rates=[1, 2])
    found = model.loglikeobs(np.log(list(rates.values())))
    assert found == pytest.approx(events.loglikes(process, data), abs=1e-7)


@pytest.mark.parametrize("dated", [(), ("1->2",)])
def test_a_stay_clock_runs_beside_them(dated):
    rows = [
        (0, 1, "panel"),
        (1, 1, "prompted"),
        (2, 2, "entry"),
        (3, 2, "prompted"),
        (5, 3, "entry"),
    ]
    data = pd.DataFrame(rows, columns=["t", "state", "how"]).assign(id=1)
    data = data if dated else data.drop(2)
    formulas = {"1->2": "1", "1->3": "1", "2->3": "u"}
    model = studies.model(data, dated, transitions=formulas, death=3, stay="u", visit_rates="1")
    found = model.loglike([np.log(0.3), np.log(0.1), np.log(0.2), 0.25, np.log(0.5), np.log(1.5)])

    def density(onset):
        u = 5 - onset
        well = np.exp(-0.9 * onset) * 0.5 * 0.3
        return well * 1.5 * np.exp(-1.5 * u - 0.8 * np.expm1(u / 4)) * 0.2 * np.exp(u / 4)

    wanted = density(2) if dated else integrate.quad(density, 1, 3)[0]
    assert found == pytest.approx(np.log(wanted), abs=1e-3)


def test_predictions_are_of_the_states_and_need_no_covariate_of_visits():
    data = studies.table().assign(
        far=lambda rows: rows["id"] % 3, clinic=lambda rows: rows["centre"]
    )
    visits = {1: "random(clinic)", 2: "pspline(t, k=5) + C(far)", 3: "1"}
    fit = studies.model(data, transitions=list(studies.FORMULAS), visit_rates=visits).fit()
    moves = fit.params.filter(like="->")
    generator = np.zeros((4, 4))
    for (source, target), rate in studies.process(moves).rates(0, 0).items():
        generator[source - 1, [target - 1, source - 1]] += rate, -rate
    assert fit.predict(0, 3).to_numpy() == pytest.approx(linalg.expm(3 * generator), abs=1e-7)
    stays = fit.sojourn_time(0, np.inf, average=True, draws=20).summary_frame()["estimate"]
    assert stays.to_numpy() == pytest.approx(-1 / generator.diagonal()[:3])
    assert "prompt in that state" in " ".join(str(fit.summary()).split())


def test_fits_with_other_dated_moves_are_not_compared():
    rates = {(1, 2): 0.2, (1, 3): 0.05, (2, 3): 0.2}
    data = events.simulate(events.Process(3, lambda t, x: rates, ((1, 2),)), 100)
    common = {"transitions": ["1->2", "1->3", "2->3"], "death": 3, "prompted": False}
    with pytest.warns(DataWarning, match="as if a register"):
        fits = {len(dated): studies.model(data, dated, **common).fit() for dated in [(), ("1->2",)]}
    with pytest.raises(DataError, match="different `dated`"):
        compare(fits)


@pytest.mark.skipif(not reference.cases_of("registers"), reason="needs MSM_REFERENCE_DIR")
@pytest.mark.parametrize("name", ["bos_register", "pbc_visits"])
def test_the_references_hold(name, each_kernel):
    case = reference.cases_of("registers")[name]
    data = pd.read_csv(reference.locate() / "data" / case["data"])
    model = MultiStateMarkov.from_formula(case["formula"], data, **case["model"])
    assert -2 * model.loglike(case["at"]["params"]) == pytest.approx(case["at"]["minus2ll"])
    fit = model.fit(cov_type="oim")
    wanted = case["expect"]
    assert -2 * fit.llf == pytest.approx(wanted["minus2ll"], abs=1e-4)
    assert model.k_free == wanted["k_free"]
    assert fit.params.to_dict() == pytest.approx(wanted["params"], abs=1e-4)
    assert fit.bse.to_dict() == pytest.approx(wanted["bse_oim"], rel=1e-3)


def test_an_exact_row_after_an_unknown_state_is_questioned():
    rows = [(0, 1, "panel"), (1, 99, "prompted"), (2, 2, "exact"), (3, 2, "panel")]
    data = pd.DataFrame(rows, columns=["t", "state", "how"]).assign(id=7)
    common = {"dated": (), "transitions": ["1<->2"], "death": None, "visit_rates": "1"}
    with pytest.warns(DataWarning, match="subject 7.*may or may not be moves"):
        studies.model(data, **common)
    known = studies.model(data.assign(state=[1, 1, 2, 2]), **common)
    marked = studies.model(data.replace({"how": {"exact": "entry"}}), **common)
    for model in (known, marked):
        assert np.isfinite(model.loglike([0, 0, 0, 0]))
