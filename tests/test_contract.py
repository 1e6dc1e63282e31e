"""Whatever is inherited from statsmodels gives the right answer, or refuses."""

import io

import numpy as np
import pytest
import statsmodels.formula
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults

from statsmodels_msm import MultiStateMarkov, MultiStateMarkovResults
from statsmodels_msm.numerics import likelihood
from tests import oracle, studies


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def refuses(method, *arguments):
    with pytest.raises(NotImplementedError, match=r"\w+ .*\."):
        method(*arguments)
    return True


def close(found, wanted):
    return np.ravel(found) == pytest.approx(np.ravel(wanted), rel=1e-5, abs=1e-4)


def test_every_inherited_member_of_the_model(smooth):
    model, x = smooth.model, smooth.params.to_numpy()
    checks = {
        "endog_names": model.endog_names == "state",
        "exog_names": model.exog_names == list(smooth.params.index),
        "expandparams": refuses(model.expandparams, x),
        "reduceparams": refuses(model.reduceparams, x),
        "hessian_factor": refuses(model.hessian_factor, x),
        "fit": isinstance(smooth, MultiStateMarkovResults),
        "from_formula": isinstance(model, GenericLikelihoodModel),
        "initialize": model.initialize() is None and (model.df_model, model.df_resid) == (15, 385),
        "loglike": close(model.loglike(x), smooth.llf) and smooth.llf > smooth.llf_penalized,
        "loglikeobs": model.loglikeobs(x).shape == (400,),
        "nloglike": close(model.nloglike(x), -smooth.llf),
        "score": close(model.score(x + 0.1), oracle.differences(model.loglike, x + 0.1)),
        "score_obs": close(model.score_obs(x).sum(axis=0), model.score(x)),
        "hessian": close(model.hessian(x), oracle.differences(model.score, x)),
        "information": close(model.information(x), -model.hessian(x)),
        "predict": close(
            model.predict(x, 1, 3, studies.PROFILE), smooth.predict(1, 3, studies.PROFILE)
        ),
    }
    assert public(GenericLikelihoodModel) <= checks.keys()
    assert [name for name, right in checks.items() if not right] == []


def test_every_inherited_member_of_the_results(smooth):
    results, file = smooth.model.fit(smoothing=1), io.BytesIO()
    z = results.params["1->2:x"] / results.bse["1->2:x"]
    at = list(results.params.index).index("1->2:x")
    checks = {
        "bse": close(results.bse**2, np.diag(results.cov_params())),
        "conf_int": close(results.conf_int(0.3173105)[1], results.params + results.bse),
        "cov_params": close(results.cov_params(column=at), results.bse.iloc[at] ** 2),
        "normalized_cov_params": close(results.normalized_cov_params, results.cov_params()),
        "tvalues": close(results.tvalues["1->2:x"], z),
        "pvalues": close(results.pvalues["1->2:sex"], results.t_test("1->2:sex").pvalue),
        "t_test": close(results.t_test("1->2:x", use_t=True).tvalue, z),
        "f_test": close(results.f_test("1->2:x").fvalue, z**2),
        "wald_test": close(results.wald_test("1->2:x").statistic, z**2),
        "wald_test_terms": close(results.wald_test_terms().table.loc["1->2:x", "statistic"], z**2),
        "t_test_pairwise": refuses(results.t_test_pairwise, "sex"),
        "initialize": refuses(results.initialize, results.model, results.params),
        "use_t": results.use_t is False,
        "predict": close(
            results.predict(1, 2, studies.PROFILE),
            results.get_prediction(1, 2, studies.PROFILE).matrix(),
        ),
        "summary": f"{results.aic:.2f}" in str(results.summary()),
        "save": results.save(file) is None,
        "load": close(MultiStateMarkovResults.load(io.BytesIO(file.getvalue())).bse, results.bse),
        "remove_data": results.remove_data() is None and results.model.endog is None,
        "llf": close(results.llf, smooth.model.loglike(results.params)),
    }
    assert public(LikelihoodModelResults) <= checks.keys()
    assert [name for name, right in checks.items() if not right] == []


def test_counts_and_degrees_of_freedom(smooth):
    assert (smooth.nobs, smooth.model.nparams, smooth.model.exog) == (400, 16, None)
    assert 9 < smooth.edf == smooth.df_model < 15
    assert smooth.df_resid == pytest.approx(400 - smooth.edf)


def test_what_would_trigger_or_mislead_the_base_classes_is_absent(fitted):
    assert not [
        name
        for name in ("formula", "freq_weights", "jac", "start_params")
        if hasattr(fitted.model, name)
    ]
    assert not [name for name in ("bsejac", "bsejhj", "covjac", "covjhj") if hasattr(fitted, name)]


def test_misspelt_keywords_are_refused(fitted):
    with pytest.raises(TypeError, match="deaths"):
        studies.model(deaths=3)
    with pytest.raises(TypeError, match="smothing"):
        fitted.model.fit(smothing=1)
    with pytest.raises(TypeError, match="Did you mean 'draws'"):
        fitted.survival(0, 1, studies.PROFILE, draw=0)


def test_each_derivative_costs_one_sweep(smooth, monkeypatch):
    sweeps, real = [], likelihood.sweep
    monkeypatch.setattr(likelihood, "sweep", lambda *given: sweeps.append(1) or real(*given))
    smooth.model.score(smooth.params)
    assert len(sweeps) == 1
    smooth.model.hessian(smooth.params)
    assert len(sweeps) == 2


@pytest.mark.skipif(not hasattr(statsmodels.formula, "options"), reason="one engine only")
def test_names_are_parsed_whatever_the_global_engine(fitted, monkeypatch):
    pytest.importorskip("formulaic")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    assert fitted.t_test("1->2:x = 0").pvalue == pytest.approx(fitted.pvalues["1->2:x"])
    assert isinstance(studies.model(constraints="1->2:x = 0"), MultiStateMarkov)


def test_changing_what_is_returned_changes_nothing_inside(fitted):
    results = fitted.model.fit()
    for returned in (results.cov_params(), results.bse, results.model.state_table):
        returned.iloc[:] = 0
    assert str(results.summary()) == str(fitted.summary())
    assert results.model.state_table.to_numpy().any()
