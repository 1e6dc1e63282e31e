"""Random effects integrated out, in the criteria and for new levels, against plain quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import DataError, MultiStateMarkov, compare
from tests import oracle, studies
from tests.storage.test_promises import reopened

Z = np.linspace(-7, 7, 141)
LOG_W = stats.norm.logpdf(Z) + np.log(Z[1] - Z[0])
INTERCEPT = "1->2:Intercept"


def people(centres=30, size=24, sds=(0.7, 0, 0), seed=0):
    """Return a row for each subject, in wards within centres, and seen by raters across them."""
    rng, n = np.random.default_rng(seed), centres * size
    own = pd.DataFrame({"id": range(n), "x": rng.normal(size=n), "rater": rng.integers(0, 12, n)})
    own = own.assign(centre=own["id"] // size, ward=own["id"] // 4, arm=own["id"] // size % 2)
    effects = zip(sds, ["centre", "ward", "rater"], strict=True)
    eta = sum(rng.normal(0, sd, n)[own[name]] for sd, name in effects)
    time = rng.exponential(np.exp(1 - eta)).clip(max=5)
    return own.assign(time=time, died=time < 5)


def rows(own):
    both = pd.concat([own.assign(time=0.0, state=1), own.assign(state=1 + own["died"])])
    return both.sort_values(["id", "time"], ignore_index=True)


def model(own, term="random(centre)", **arguments):
    return MultiStateMarkov.from_formula(
        "state ~ time", rows(own), subject="id", transitions={"1->2": term}, death=2, **arguments
    )


def loglike(own, eta):
    """Add up the subjects' log-likelihoods. They lie along the last axis of `eta`, if at all."""
    each = own["died"].to_numpy() * eta - own["time"].to_numpy() * np.exp(eta)
    return each @ np.asarray(own.get("w", np.ones(len(own))))


def integrated(own, group, eta, sd):
    eta = np.asarray(eta)[..., None, None] + sd * Z[:, None]
    parts = (loglike(part, eta) for _, part in own.groupby(group))
    return sum(special.logsumexp(part + LOG_W, axis=-1) for part in parts)


def estimates(results):
    return results.params[INTERCEPT], *results.variance_components()["sd"]


@pytest.fixture(scope="module")
def results():
    return model(people()).fit()


def test_the_criteria_integrate_the_effects_out(results):
    wanted = integrated(people(), "centre", *estimates(results))
    assert results.aic == pytest.approx(-2 * wanted + 2 * 2, abs=0.2)
    assert results.bic == pytest.approx(-2 * wanted + 2 * np.log(720), abs=0.2)
    plain = model(people(), "1").fit()
    table = compare({"plain": plain, "random": results})
    assert list(table["df_marginal"]) == pytest.approx([1, 2])
    assert list(table["aic"]) == pytest.approx([-2 * plain.llf + 2, results.aic])
    assert f"{results.aic:.2f}" in str(results.summary())
    assert reopened(results, remove_data=True).aic == results.aic
    for sd, aic in results.smoothing_path.iloc[[0, -1], :2].to_numpy():
        assert aic == pytest.approx(results.model.fit(smoothing=sd).aic, abs=0.01)
    with pytest.warns(InvalidTestWarning, match="rough test"):
        statistic, pvalue, df = results.compare_lr_test(plain)
    assert (statistic, df) == pytest.approx((2 * (wanted - plain.llf), 1), abs=0.2)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-6, abs=0)


def test_a_covariate_of_the_centres_is_tested_on_one_degree_of_freedom(results):
    larger = model(people(), "arm + random(centre)").fit(cov_type="oim")
    a, sd = estimates(larger)
    arms = people().groupby("arm")
    wanted = sum(
        integrated(own, "centre", a + arm * larger.params["1->2:arm"], sd) for arm, own in arms
    )
    wanted -= integrated(people(), "centre", *estimates(results))
    statistic, _, df = larger.compare_lr_test(results)
    assert (statistic, df) == pytest.approx((2 * wanted, 1), abs=0.01)


def test_nested_effects_and_a_smooth():
    own = people(sds=(0.6, 0.4, 0))
    found = model(own, "random(centre) + random(ward)").fit()
    a, sd, inner = estimates(found)
    wanted = sum(
        special.logsumexp(integrated(part, "ward", a + sd * Z, inner) + LOG_W)
        for _, part in own.groupby("centre")
    )
    assert found.aic == pytest.approx(-2 * wanted + 2 * 3, abs=1)
    line = model(own, "x + random(centre)").fit(smoothing=3)
    lambdas = {"1->2:random(centre)": 3, "1->2:pspline(x)": 1e9}
    straight = model(own, "pspline(x) + random(centre)").fit(smoothing=lambdas)
    assert straight.aic == pytest.approx(line.aic, abs=1e-3)


def test_aic_chooses_the_variance_that_makes_it_least():
    built = model(people(centres=150, size=4))
    best = optimize.minimize_scalar(lambda sd: built.fit(smoothing=sd**-2).aic, bounds=(0.1, 2))
    assert built.fit(smoothing="aic").aic < best.fun + 0.5


@pytest.mark.parametrize("label", [lambda at: at, lambda at: f"centre {at}"])
def test_new_known_and_typical_levels(label):
    own = people().assign(centre=lambda d: d["centre"].map(label))
    found = model(own[own["id"] < 600]).fit()
    a, sd = estimates(found)
    new = own[own["id"] >= 560].astype({"centre": object})
    new.loc[new["id"] >= 696, "centre"] = None
    new.loc[new["centre"] == label(26), "died"] = False
    scores = found.loglike_new(rows(new)).groupby(lambda at: at // 24).sum()
    parts = dict(list(new.groupby(new["id"] // 24)))
    effect = found.random_effects["estimate"].droplevel(0)[label(24)]
    assert scores[24] == pytest.approx(loglike(parts[24], a + effect))
    for at in (25, 26, 27, 28):
        assert scores[at] == pytest.approx(integrated(parts[at], "centre", a, sd), abs=1e-6)
    assert scores[29] == pytest.approx(loglike(parts[29], a))


def test_new_levels_that_are_nested_crossed_or_have_slopes():
    own = people(sds=(0.6, 0.5, 0.5))
    old, new = own[own["centre"] < 28], own[own["centre"] == 28]
    found = model(old, "random(centre) + random(ward)").fit(smoothing=2)
    a, sd, _ = estimates(found)
    wanted = special.logsumexp(integrated(new, "ward", a + sd * Z, sd) + LOG_W)
    assert found.loglike_new(rows(new)).sum() == pytest.approx(wanted, abs=1e-5)

    found = model(old, "random(centre) + random(centre, by=x)").fit(smoothing=2)
    eta = estimates(found)[0] + sd * (Z[:, None, None] + Z[:, None] * new["x"].to_numpy())
    wanted = special.logsumexp(loglike(new, eta) + LOG_W + LOG_W[:, None])
    assert found.loglike_new(rows(new)).sum() == pytest.approx(wanted, abs=1e-5)

    found = model(old, "random(centre) + random(rater)").fit(smoothing=2)
    new = own[own["centre"] >= 28].assign(rater=lambda d: 50 + d["id"] % 2)
    eta = estimates(found)[0] + sd * Z[::2]
    each = [  # by centre and rater, on a grid of the rater's effect and the centre's
        loglike(part, (eta[:, None] + sd * Z)[..., None])
        for _, part in new.groupby(["centre", "rater"])
    ]
    given = [special.logsumexp(each[at][:, None] + each[at + 1] + LOG_W, axis=-1) for at in (0, 2)]
    coarse = LOG_W[::2] + np.log(2)
    wanted = special.logsumexp(sum(given) + coarse + coarse[:, None])
    assert found.loglike_new(rows(new)).sum() == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("survey", [False, True])
def test_a_new_level_of_weighted_subjects(survey):
    own = people().assign(w=lambda d: (1 + d["id"] % 3) * (250.5 if survey else 1))
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "centre"}} if survey else {}
    found = model(own[own["centre"] < 29], weights="w").fit(**errors)
    new, scale = own[own["centre"] == 29], 501 if survey else 1
    wanted = scale * integrated(new.assign(w=new["w"] / scale), "centre", *estimates(found))
    assert found.loglike_new(rows(new)).sum() == pytest.approx(wanted)


def test_a_new_level_in_a_panel_with_a_shared_effect():
    data = studies.illness().assign(centre=lambda d: d["id"] // 4)
    formulas = {move: f"{terms} + random(centre)" for move, terms in studies.FORMULAS.items()}
    found = studies.model(
        data[data["centre"] > 0], transitions=formulas, shared={"random(centre)": studies.MOVES}
    ).fit(smoothing=4)
    new, params = data[data["centre"] == 0], found.params[list(studies.TRUTH)]
    intercepts = params.index.str.endswith("Intercept")
    given = [
        sum(oracle.loglikeobs(new, oracle.hazards(params + intercepts * z / 2), [3]))
        for z in Z[::4]
    ]
    wanted = special.logsumexp(given + LOG_W[::4] + np.log(4))
    assert found.loglike_new(new).sum() == pytest.approx(wanted, abs=1e-5)


def test_a_new_level_of_a_fixed_factor_is_still_refused():
    own = people().assign(site=lambda d: np.where(d["arm"], "a", "b"))
    with pytest.raises(DataError, match="level of the fitted data"):
        model(own, "site + random(centre)").fit().loglike_new(rows(own.assign(site="c")))


def test_moves_across_censored_rows_are_not_called_few():
    own = people()
    alive = [own.assign(time=own["time"] * share, state=99) for share in (0.3, 0.6)]
    data = pd.concat([rows(own), *alive])
    found = MultiStateMarkov.from_formula(
        "state ~ time",
        data.sort_values(["id", "time"]),
        subject="id",
        transitions={"1->2": "random(centre) + random(id)"},
        death=2,
        censored=99,
    ).fit(smoothing=4)
    text = " ".join(str(found.summary()).split())
    assert "random(centre) has" not in text
    assert f"random(id) has {own['died'].mean():.2g} observed moves" in text
