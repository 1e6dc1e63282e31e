"""Priors and offsets."""

import numpy as np
import pytest
from scipy import optimize

from statsmodels_msm import IdentificationWarning, MultiStateMarkov, SpecificationError, simulate
from tests import studies


def test_a_prior_is_a_normal_penalty():
    model = studies.model(shared={"sex": ["1->2", "1->3"]})
    prior = {"1->2:x": (-0.5, 0.1), "1->3:sex": (1, 0.2), "1->2:sex": (1, 0.2)}
    results = model.fit(prior=prior, cov_type="oim")
    onto = np.delete(np.eye(9), 6, axis=1)
    onto[6, 3] = 1
    precision, mean = np.diag([0, 0, 100, 25, 0, 0, 0, 0]), np.array([0, 0, -0.5, 1, 0, 0, 0, 0])

    def loss(free):
        pull = precision @ (free - mean)
        return pull @ (free - mean) / 2 - model.loglike(onto @ free), pull - model.score(
            onto @ free
        ) @ onto

    best = optimize.minimize(loss, np.full(8, -0.3), jac=True)
    assert results.params.to_numpy() == pytest.approx(onto @ best.x, abs=1e-4)
    assert results.llf_penalized == pytest.approx(-best.fun)
    wanted = np.linalg.inv(onto.T @ model.information(results.params) @ onto + precision)
    assert results.bse.to_numpy() == pytest.approx(onto @ np.sqrt(wanted.diagonal()))
    assert 6 < results.edf < 7.5
    assert results.summary2().tables[-1].to_numpy().tolist() == [[-0.5, 0.1], [1, 0.2]]


def test_one_number_is_per_level_or_per_standard_deviation(data):
    table = data.assign(x=100 * data["x"] + 5)
    formulas = {**studies.FORMULAS, "2->1": "site + piecewise(t, 4)", "1->3": "0 + C(sex)"}
    used = studies.model(table, transitions=formulas).fit(prior=0.5).summary2().tables[-1]["sd"]
    rows = table[table["id"].duplicated(keep="last")]
    wanted = {f"1->2:{name}": 0.5 / rows[name].std(ddof=0) for name in ("x", "sex")}
    assert dict(used) == pytest.approx(
        wanted | {"2->1:site[T.south]": 0.5, "2->1:site[T.west]": 0.5}
    )


def test_a_prior_is_the_remedy_that_the_diagnosis_offers():
    data = studies.short_lived(300)
    data["never"] = data.groupby("id")["state"].transform(lambda own: (own != 2).all()) & (
        data["id"] < 20
    )
    model, name = studies.timed(data, "never"), "1->2:never[T.True]"
    with pytest.warns(IdentificationWarning):
        assert f"prior={{{name!r}: (0, 1)}}" in model.fit().diagnose().loc[name, "advice"]
    results = model.fit(prior={name: (0, 1)})
    assert not results.unidentified
    assert -4 < results.params[name] < 0 < results.bse[name] < 1
    assert results.bootstrap(30).bse[name] == pytest.approx(
        model.fit(prior=1, cov_type="robust").bse[name], rel=0.5
    )


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (-1, "positive standard deviation"),
        ("wide", "positive standard deviation"),
        ({"1->2:x": 1}, r"\(mean, sd\)"),
        ({"1->2:y": (0, 1)}, "Did you mean"),
        ({"2->1:Intercept": (0, 1)}, "is fixed"),
        ({"1->2:sex": (0, 1), "1->3:sex": (0, 2)}, "two priors"),
    ],
)
def test_bad_priors(prior, message):
    model = studies.model(shared={"sex": ["1->2", "1->3"]}, constraints="2->1:Intercept = -1")
    with pytest.raises(SpecificationError, match=message):
        model.fit(prior=prior)


def test_an_offset_has_a_coefficient_of_one():
    exposure = np.random.default_rng(0).uniform(0.2, 5, 500)
    formulas = {"1->2": "offset(np.log(dose)) + offset(t / 10)"}
    data = simulate(
        formulas, {"1->2:Intercept": -2}, visits=[0, 3], exog={"dose": exposure}, time="t", death=2
    )
    results = studies.model(data, transitions=formulas, death=2, grid="continuous").fit()
    last = data.groupby("id").last()
    expected = np.sum(last["dose"] * 10 * np.expm1(last["t"] / 10))
    assert np.exp(results.params["1->2:Intercept"]) == pytest.approx(
        (last["state"] == 2).sum() / expected
    )
    assert results.model.k_free == 1
    assert results.hazard_ratios().empty
    for term in ("sex:offset(x)", "I(2 * offset(x))"):
        with pytest.raises(SpecificationError, match=r"An offset cannot|term of its own"):
            studies.model(covariates=term)


def test_a_function_of_the_callers_keeps_a_name_that_is_now_a_term(data):
    def offset(x):
        return x + 1

    arguments = {"subject": "id", "transitions": studies.MOVES, "covariates": "I(2 * offset(x))"}
    assert MultiStateMarkov.from_formula("state ~ t", data, **arguments).k_free == 8
