"""Random effects, against the same effects written out as columns."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import DataError, MultiStateMarkov, SpecificationError, graphics, simulate
from tests import studies
from tests.storage.test_promises import reopened

NAME = "1->2:random(centre)"
FORMULAS = {**studies.FORMULAS, "1->2": "gompertz(t) + x + sex + random(centre)"}


def study(n=600, levels=12, sd=0.5, seed=0, **how):
    rng = np.random.default_rng(seed)
    exog = studies.illness(n).drop_duplicates("id")[["x", "sex", "site"]]
    effects = dict(
        zip((f"{NAME}[{at}]" for at in range(levels)), rng.normal(0, sd, levels), strict=True)
    )
    return simulate(
        FORMULAS,
        studies.TRUTH | effects,
        visits=rng.uniform(0.5, 1.5, (n, 5)).cumsum(axis=1),
        exog=exog.assign(centre=np.arange(n) % levels),
        death=3,
        time="t",
        rng=rng,
        **how,
    )


@pytest.fixture(scope="module")
def table():
    return study()


@pytest.fixture(scope="module")
def results(table):
    return studies.model(table, transitions=FORMULAS).fit(cov_type="oim")


def dummies(column, level):
    return 1.0 * (column == level)


def written_out(table, formulas, **arguments):
    """Build the model with a column for each level, one of which is fixed to make it identified."""
    plain, names, fixed = {}, {}, []
    for move, terms in formulas.items():
        parts = []
        for term in terms.split(" + "):
            if not term.startswith("random("):
                parts.append(term)
                continue
            group, _, by = term[7:-1].partition(", by=")
            for level in sorted(set(table[group])):
                parts.append(f"I(dummies({group}, {level!r}) * {by or 1})")
                names[f"{move}:{parts[-1]}"] = f"{move}:{term}[{level}]"
            fixed.append(f"{move}:{parts[-1]} = 0")
        plain[move] = " + ".join(parts)
    arguments = {"subject": "id", "death": 3, "constraints": fixed, **arguments}
    model = MultiStateMarkov.from_formula("state ~ t", table, transitions=plain, **arguments)
    return model, [names.get(name, name) for name in model.exog_names]


@pytest.mark.parametrize(
    ("scheme", "grid", "slope"),
    [
        ("panel", "observed", "x"),
        ("panel", "continuous", "t"),
        ("exact", "continuous", "x"),
        ("exact", 0.5, "t"),
    ],
)
def test_derivatives_equal_those_of_columns(each_kernel, scheme, grid, slope):
    table = studies.hidden(study(90, 4, observation=scheme), 0.2).assign(
        w=lambda rows: rows["id"] % 3
    )
    formulas = {
        "1->2": f"t + random(centre) + random(centre, by={slope})",
        "2->1": "x + random(site)",
        "1->3": "random(site) + random(centre)",
        "2->3": "t",
    }
    arguments = {"observation": scheme, "grid": grid, "censored": 99, "weights": "w"}
    model = studies.model(table, transitions=formulas, **arguments)
    other, names = written_out(table, formulas, **arguments)
    params = pd.Series(np.random.default_rng(0).normal(-0.1, 0.1, len(names)), model.exog_names)
    order, theirs = params.index.get_indexer(names), params[names].to_numpy()
    close = {"abs": 0.02 if grid == "continuous" else 1e-9}
    assert model.loglikeobs(params) == pytest.approx(other.loglikeobs(theirs), **close)
    assert model.score(params)[order] == pytest.approx(other.score(theirs), **close)
    assert model.score_obs(params)[:, order] == pytest.approx(other.score_obs(theirs), **close)
    assert model.hessian(params)[np.ix_(order, order)] == pytest.approx(
        other.hessian(theirs), **close
    )


@pytest.mark.parametrize("cov_type", ["opg", "oim", "robust"])
def test_a_fit_at_fixed_variances_is_the_penalised_optimum(table, cov_type):
    table = table.groupby("id").head(2)  # so that each subject is one term of M
    formulas = {
        "1->2": "x + random(centre) + random(site)",
        "1->3": "random(centre) + random(centre, by=x)",
    }
    formulas["2->3"] = "random(site)"
    shared = {"random(centre)": ["1->2", "1->3"], "random(site)": ["1->2", "2->3"]}
    model = studies.model(table, transitions=formulas, shared=shared)
    lambdas = {NAME: 4, "1->2:random(site)": 9, "1->3:random(centre, by=x)": 25}
    found = model.fit(smoothing=lambdas, cov_type=cov_type)
    free = found.params.index.str.replace(
        r"1->3(?=:random\(centre\))|2->3(?=:random)", "1->2", regex=True
    )
    onto = pd.get_dummies(free).astype(float)
    ridge = np.diag([lambdas.get(name.split("[")[0], 0) for name in onto.columns])
    effects = onto.T.to_numpy() @ found.params.to_numpy() / onto.sum().to_numpy()
    onto = onto.to_numpy()
    scores = model.score_obs(found.params) @ onto
    assert scores.sum(axis=0) == pytest.approx(ridge @ effects, abs=1e-4)
    outer, inverse = (
        scores.T @ scores + ridge,
        np.linalg.inv(onto.T @ model.information(found.params) @ onto + ridge),
    )
    wanted = {"opg": np.linalg.inv(outer), "oim": inverse, "robust": inverse @ outer @ inverse}[
        cov_type
    ]
    assert found.cov_params().to_numpy() == pytest.approx(onto @ wanted @ onto.T, abs=1e-6)
    assert found.edf == pytest.approx(np.trace(np.linalg.solve(outer, outer - ridge)))
    assert model.k_free == len(ridge)
    assert found.variance_components()["sd"].to_numpy() == pytest.approx(
        [1 / 2, 1 / 3, 1 / 2, 1 / 5, 1 / 3]
    )


def reml(model, sd):
    fit, ridge = (
        model.fit(smoothing=sd**-2),
        np.diag([sd**-2 * ("random" in n) for n in model.exog_names]),
    )
    total = np.linalg.slogdet(model.information(fit.params) + ridge)[1]
    return -2 * fit.llf_penalized + total + 2 * np.count_nonzero(ridge) * np.log(sd)


@pytest.mark.parametrize(("levels", "sd"), [(12, 0.5), (150, 0.8), (5, 0.25), (12, 0.0)])
def test_the_variance_minimises_reml_and_its_interval_follows_it(levels, sd):
    model = studies.model(study(600, levels, sd, seed=3), transitions=FORMULAS)
    results = model.fit()
    found, lower, upper = results.variance_components().loc[NAME]
    best = optimize.minimize_scalar(
        lambda s: reml(model, s), bounds=(1e-3, 2), options={"xatol": 1e-3}
    )
    assert reml(model, found) < best.fun + 0.01
    assert 2 < reml(model, upper) - best.fun < 6
    gain = reml(model, 1e-4) - best.fun
    assert (lower == 0) == (gain < 3.84)
    pvalue = results.wald_test_terms().table.loc[NAME, "pvalue"]
    assert pvalue == pytest.approx(stats.chi2.sf(gain, 1) / 2 if gain > 1e-3 else 1, rel=0.05)


def test_predictions_take_a_known_level_or_a_typical_one(table, results):
    other, names = written_out(table, FORMULAS)
    exog = pd.DataFrame({**studies.PROFILE, "centre": [7, None, 2, 7]})
    wanted = other.predict(results.params[names].to_numpy(), 1, 4, exog.fillna(-1))
    assert results.predict(1, 4, exog).to_numpy() == pytest.approx(wanted.to_numpy(), abs=1e-6)
    rates = results.intensities(2, exog, method="delta").select(from_=1, to=2).summary_frame()
    own = results.random_effects.loc[(NAME, 7)]
    assert np.log(rates["estimate"][0] / rates["estimate"][1]) == pytest.approx(own["estimate"])
    ratio = results.intensities(2, exog[:1]) / results.intensities(
        2, {**studies.PROFILE, "centre": None}
    )
    assert ratio.matrix("se").loc[1, 2] / np.exp(own["estimate"]) == pytest.approx(
        own["se"], rel=0.15
    )
    with pytest.raises(DataError, match=r"no level 12.*None for a typical"):
        results.survival(1, 4, exog.assign(centre=12))
    with pytest.raises(DataError, match="lacks 'centre'"):
        results.survival(1, 4, studies.PROFILE)


def test_many_levels_are_predicted_in_the_order_asked():
    table = study(400, 100, 0.8)
    table["centre"] = "c" + table["centre"].astype(str)
    results = studies.model(table, transitions=FORMULAS).fit(smoothing=2)
    people = table.drop_duplicates("id").iloc[::-1]
    together = results.survival(1, 3, people, draws=0).select(from_=1).summary_frame()["estimate"]
    for at in (0, 57, 399):
        alone = results.survival(1, 3, people.iloc[[at]], draws=0).matrix().iloc[0, 0]
        assert together[at] == pytest.approx(alone, abs=1e-6)
    with pytest.raises(DataError, match=r"(?s)'c100'.*give None"):
        results.survival(1, 3, people.assign(centre="c100"))


@pytest.mark.many_fits
def test_the_bootstrap_holds_the_variance_between_levels(results):
    names = ["1->2:Intercept", "1->2:x", f"{NAME}[3]"]
    assert list((results.bootstrap(200).bse / results.bse)[names]) == pytest.approx(
        [1] * 3, abs=0.17
    )


def test_what_is_shown(results, table):
    text = str(results.summary())
    assert f"{results.variance_components().loc[NAME, 'sd']:.4f}" in text
    assert f"{NAME}[" not in text
    assert list(results.hazard_ratios().index) == ["1->2:x", "1->2:sex", "1->3:sex"]
    assert len(graphics.plot_smooth(results).axes[0].get_xticklabels()) == 12
    pd.testing.assert_frame_equal(
        reopened(results, remove_data=True).random_effects, results.random_effects
    )
    with pytest.warns(InvalidTestWarning, match="rough test"):
        results.compare_lr_test(studies.model(table).fit())
    own = studies.model(table.assign(centre=table["id"]), transitions=FORMULAS).fit(smoothing=4)
    assert "Laplace's approximation biases" in " ".join(str(own.summary()).split())
    with pytest.raises(SpecificationError, match="a level for each subject"):
        own.remove_data()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": "random(0 * sex)"}, "two levels or more"),
        ({"covariates": "random(site, by=site)"}, "slope needs numbers"),
        ({"covariates": "random(t > 2)"}, "cannot depend on time"),
        ({"covariates": "x:random(site)"}, "Give it `by`"),
        ({"covariates": "(1 | site)"}, r"random\(centre\)"),
        ({"covariates": "random(site)", "constraints": "1->2:random(site)[west] = 0"}, "smoothing"),
        (
            {"covariates": "random(np.round(t0))", "censored": 99},
            "change only where the state is known",
        ),
    ],
)
def test_bad_arguments(data, arguments, message):
    table = studies.hidden(data) if "censored" in arguments else data
    with pytest.raises(ValueError, match=message):
        studies.model(table.assign(t0=data["t"]), **arguments)


def test_a_factor_that_is_also_random_is_pointed_out():
    with pytest.warns(Warning, match="also a factor"):
        studies.model(transitions=studies.FORMULAS | {"1->2": "site + random(site)"})
