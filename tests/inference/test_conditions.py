"""Tests, sandwiches and bootstraps at the edges of the conditions that they need."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import DataError, MultiStateMarkov, SpecificationError, compare, simulate
from tests import studies
from tests.fitting.test_marginal import model, people


def test_a_straight_spline_does_not_differ_from_its_line():
    own = people(sds=(0, 0, 0))
    curve, line = model(own, "pspline(x)"), model(own, "x").fit()
    for smoothing in (1e4, 1e7, 1e12):
        _, pvalue, df = curve.fit(smoothing=smoothing).compare_lr_test(line)
        assert df == 1
        assert pvalue > 0.7
    with pytest.raises(SpecificationError, match="not nested"):
        line.compare_lr_test(curve.fit(smoothing=1e7))


@pytest.mark.many_fits
def test_a_curve_chosen_by_aic_is_not_found_too_often():
    pvalues = []
    for seed in range(60):
        own = people(centres=10, size=20, sds=(0, 0, 0), seed=seed)
        curve = model(own, "pspline(x, k=6)").fit()
        pvalues.append(curve.compare_lr_test(model(own, "x").fit())[1])
    assert np.sum(np.array(pvalues) < 0.05) <= 6


def series(*lengths):
    data = simulate(["a<->b"], [-1, -1], visits=range(max(lengths)), n=len(lengths))
    data = data[data["time"] < np.array(lengths)[data["id"].factorize()[0]]]
    return MultiStateMarkov.from_formula("state ~ time", data, subject="id", transitions=["a<->b"])


def test_one_subject_has_no_sandwich_or_bootstrap():
    one = series(300)
    with pytest.raises(DataError, match=r'only one.*"oim"'):
        one.fit(cov_type="robust")
    results = one.fit(cov_type="oim")
    with pytest.raises(DataError, match="only one"):
        results.bootstrap()
    results.use_t = True
    with pytest.raises(SpecificationError, match="more subjects than parameters"):
        results.conf_int()


@pytest.mark.parametrize(
    ("lengths", "cause"), [([200] * 3, "only 3 subjects"), ([900] + [3] * 40, "count as 1,")]
)
def test_very_few_subjects_warn(lengths, cause):
    with pytest.warns(InvalidTestWarning, match=cause):
        results = series(*lengths).fit(cov_type="robust")
    with pytest.warns(InvalidTestWarning, match=f"bootstrap.*{cause}"):
        results.bootstrap(3)


def test_too_few_clusters_for_the_parameters_or_for_a_level():
    data = studies.illness().assign(home=lambda d: d["id"] % 12, arm=lambda d: d["id"] % 12 == 0)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "home"}}
    studies.model(data).fit(**clustered)
    with pytest.warns(InvalidTestWarning, match="12 clusters for 17 parameters"):
        studies.model(data, covariates="site").fit(**clustered)
    with pytest.warns(InvalidTestWarning, match="one or two clusters for 2->1:arm"):
        studies.model(data, transitions=studies.FORMULAS | {"2->1": "arm"}).fit(**clustered)


def test_counts_of_subjects_are_not_few():
    own = people().head(5).assign(w=[3, 4, 5, 6, 7])
    model(own, "1", weights="w").fit(cov_type="robust").bootstrap(3)


@pytest.mark.many_fits
@pytest.mark.parametrize(
    ("sds", "terms", "groups"),
    [
        ((0.7, 0, 0), "random(centre)", "centre"),
        ((0.7, 0, 0), "random(centre)", "half"),
        ((0.5, 0.6, 0), "random(centre) + random(ward)", "centre"),
        ((0.6, 0, 0.5), "random(centre) + random(rater)", "centre"),
    ],
)
def test_the_bootstrap_counts_the_variance_between_levels_once(sds, terms, groups):
    """The model is true, so the errors should be those of its observed information."""
    own = people(centres=60, size=12, sds=sds).assign(half=lambda d: d["id"] // 6)
    built = model(own, f"arm + {terms}")
    wanted = built.fit(cov_type="oim")
    clustered = built.fit(
        smoothing=wanted.smoothing, cov_type="cluster", cov_kwds={"groups": groups}
    )
    ratios = clustered.bootstrap(200).bse / wanted.bse
    assert list(ratios[:2]) == pytest.approx([1, 1], abs=0.13)
    assert ratios.filter(like="random(centre)").mean() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("C(level)", r"C\(level\)\[T.2\]"),
        ("I(size > 27)", r"I\(size > 27\)"),
        ("even * late", "even:late|late"),
    ],
)
def test_a_coefficient_that_rests_on_two_clusters_however_it_is_spelt(term, name):
    own = people(centres=30, size=30, sds=(0.3, 0, 0))
    size = own["centre"].factorize()[0]
    own = own.assign(size=size, level=np.where(size == 0, 2, size % 2), even=1 - size % 2)
    own["late"] = (own["even"] * (size > 10)) | (size == 1)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "centre"}}
    with pytest.warns(InvalidTestWarning, match=f"one or two clusters for .*({name})"):
        model(own, f"x + {term}").fit(**clustered)
    model(own, "x + I(size > 25)").fit(**clustered)


def test_one_treated_subject_is_too_few_and_a_rare_event_is_not():
    graph = {"a->b": "x", "b->a": "1"}
    data = simulate(graph, [-1, 0, -1], visits=range(40), exog={"x": np.eye(20)[0]})
    built = MultiStateMarkov.from_formula("state ~ time", data, subject="id", transitions=graph)
    with pytest.warns(InvalidTestWarning, match="one or two subjects for a->b:x,"):
        built.fit(cov_type="robust")
    rare = studies.histories([(0, 1), (1, 2)], *[[(0, 1), (1, 1)]] * 50)
    studies.model(rare, transitions=["1->2"], death=None).fit(cov_type="robust")


def test_nesting_is_judged_by_values_and_not_by_names():
    own = people(sds=(0, 0, 0))
    own["time"] *= np.exp(own["x"])
    own = own.assign(high=own["x"] > 0, band=np.sign(own["x"]) + (own["x"] > 0.5), z=own["id"] % 7)
    model(own, "C(band)").fit().compare_lr_test(model(own, "high").fit())
    full = model(own, "x + arm").fit()
    full.compare_lr_test(model(own, "I(3 * x + 1)").fit())
    for term in ("high", "z"):
        with pytest.warns(InvalidTestWarning, match=f"not nested.*{term}"):
            full.compare_lr_test(other := model(own, term).fit())
    other.remove_data()
    with pytest.warns(InvalidTestWarning, match=r"not nested.*:z\."):
        full.compare_lr_test(other)


def test_a_random_term_changes_the_criterion_of_the_smooths():
    own = people(centres=10, size=30)
    plain = model(own, "pspline(x, k=6)")
    mixed = model(own, "pspline(x, k=6) + random(centre)").fit()
    by_aic, by_reml = plain.fit(), plain.fit(smoothing="reml")
    with pytest.warns(InvalidTestWarning, match='smoothing="reml"'):
        compare({"plain": by_aic, "mixed": mixed})
    compare({"plain": by_reml, "mixed": mixed, "line": model(own, "x").fit()})
    compare({"aic": by_aic, "reml": by_reml})
