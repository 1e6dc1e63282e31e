"""Tests that are refused, or that state their degrees of freedom."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import DataError, SpecificationError, compare
from tests import studies


@pytest.mark.parametrize("grid", ["continuous", 0.5, [0, 4, 8]])
def test_fits_on_different_grids_are_not_compared(fitted, grid):
    other = studies.model(grid=grid, covariates="site").fit()
    constant = studies.model(transitions=studies.MOVES).fit()
    with pytest.raises(DataError, match="different grids"):
        other.compare_lr_test(fitted)
    with pytest.raises(DataError, match="'observed' and 'other'"):
        compare({"constant": constant, "observed": fitted, "other": other})
    stepped = studies.model(transitions=studies.MOVES, covariates="piecewise(t, 4)").fit()
    assert len(compare({"constant": constant, "stepped": stepped, "other": other})) == 3


def test_codes_must_mean_the_same_and_time_be_the_same(data, fitted):
    table = studies.hidden(data)
    alive, listed, unknown = (
        studies.model(table, censored=meaning).fit()
        for meaning in (99, {99: [2, 1]}, {99: [1, 2, 3]})
    )
    assert compare({"a": alive, "b": listed})["delta_aic"].max() == pytest.approx(0)
    with pytest.raises(DataError, match="different meanings of 99"):
        compare({"a": alive, "b": unknown})
    with pytest.raises(DataError, match="time scales"):
        compare({"years": fitted, "months": studies.model(data.assign(t=12 * data["t"])).fit()})


def test_few_clusters(data):
    table = data.assign(centre=data["id"] % 3, g=data["id"] // 3 % 6)
    model = studies.model(table, transitions={**studies.FORMULAS, "2->1": "C(g)"})
    with pytest.warns(InvalidTestWarning, match="only 3 clusters"):
        results = model.fit(cov_type="cluster", cov_kwds={"groups": "centre"})
    with pytest.warns(InvalidTestWarning, match=r"at most 2 degrees.*2->1:C\(g\)"):
        row = results.wald_test_terms().table.loc["2->1:C(g)"]
    assert row["df_constraint"] == 5
    assert np.isnan(row["pvalue"])
    with pytest.raises(SpecificationError, match="3 clusters can support at most 2"):
        results.wald_test([f"2->1:C(g)[T.{level}] = 0" for level in range(1, 6)])
    assert results.t_test("1->2:x", use_t=True).df_denom == 2
    assert results.wald_test("1->2:x, 1->2:sex", use_f=True).df_denom == 2


def test_use_t_reaches_every_test(data):
    model = studies.model(data.assign(centre=data["id"] % 8))
    with pytest.warns(InvalidTestWarning, match="only 8 clusters"):
        results = model.fit(cov_type="cluster", cov_kwds={"groups": "centre"})
    name = "1->3:sex"
    results.use_t = True
    pvalue = 2 * stats.t.sf(abs(results.tvalues[name]), 7)
    found = [
        results.pvalues[name],
        results.t_test(name).pvalue,
        results.wald_test(name).pvalue,
        results.wald_test_terms().table.loc[name, "pvalue"],
        results.hazard_ratios().loc[name, "pvalue"],
        results.summary2().tables[1].loc[name, "P>|t|"],
    ]
    assert np.array(found, float) == pytest.approx(pvalue)
    reach = results.conf_int().loc[name, 1] - results.params[name]
    assert reach == pytest.approx(stats.t.ppf(0.975, 7) * results.bse[name])


def test_survey_weights_compare_alike_on_any_scale(data):
    found = []
    for scale in (1, 1000):
        table = data.assign(w=scale * (1.5 + data["id"] % 3))
        full, small = (
            studies.model(table, weights="w", covariates=more).fit(
                cov_type="cluster", cov_kwds={"groups": "id"}
            )
            for more in ("site", "1")
        )
        with pytest.warns(InvalidTestWarning):
            found.append([*full.compare_lr_test(small), *compare({1: full, 2: small})["bic"]])
        assert full.llf == pytest.approx(full.model.loglike(full.params))
    assert found[0] == pytest.approx(found[1])


def test_the_bootstrap_resamples_clusters(data):
    twins = data.loc[data.index.repeat(4)].assign(home=lambda rows: rows["id"])
    twins["id"] = 4 * twins["id"] + twins.groupby(level=0).cumcount()
    model = studies.model(twins.sort_values(["id", "t"]), transitions=studies.MOVES)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "home"})
    assert (results.bootstrap(150).bse / results.bse).to_numpy() == pytest.approx(1, abs=0.25)
