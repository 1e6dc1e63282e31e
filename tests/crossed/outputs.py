"""Every public output of a fit, as numbers that do not depend on how the study was told."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from statsmodels_msm import compare, graphics

_STATISTICS = ["estimate", "se", "lower", "upper"]


def without_rows(results, told):
    """Return the outputs that survive `remove_data`."""
    unit, profile, first = told.unit, told.profile, told.move(1, 2)
    effects = [f"{first}:x", f"{first}:sex", f"{told.move(2, 3)}:sex"]
    period, delta = (2 * unit, [3 * unit, 6 * unit], profile), {"method": "delta"}
    terms = results.wald_test_terms(combine_terms=["sex"]).table
    well, ill = told.labels[:2]
    estimates = {
        "transition_probabilities": results.transition_probabilities(*period, **delta),
        "get_prediction": results.get_prediction(*period, step=unit / 2, **delta),
        "survival": results.survival(*period, **delta),
        "next_state": results.next_state(*period, **delta),
        "first_passage": results.first_passage(*period, **delta),
        "expected_visits": results.expected_visits(*period, **delta),
        "intensities": results.intensities(4.2 * unit, profile, **delta) * unit,
        "sojourn_time": results.sojourn_time(*period, **delta) / unit,
        "life_expectancy": results.life_expectancy(
            *period, discount=0.03 / unit, initial={well: 0.8, ill: 0.2}, **delta
        )
        / unit,
        "stay_survival": results.stay_survival(*period, **delta),
        "survival_quantile": results.survival_quantile(2 * unit, 6 * unit, profile, 0.05, **delta)
        / unit,
        "prevalence": results.prevalence(5 * unit, profile, 2 * unit, initial=well, **delta),
        "life_table": results.life_table(period[1], 7 * unit, profile, ill, **delta) / unit,
        "own": results.survival(
            "t",
            None,
            {**profile, "t": [unit, 3 * unit], "now": [well, ill]},
            horizon=unit,
            initial="now",
            **delta,
        ),
        "derive": results.derive(lambda b: np.exp(b[effects[0]]), **delta),
    }
    names = " ".join(results.params.index)
    if " as " in names:
        estimates["errors"] = results.misclassification_matrix(**delta)
    if "initial" in names:
        estimates["initial"] = results.initial_probabilities(profile, **delta)
    if "y|" in names:
        estimates["means"] = results.outcome_means(profile, **delta)
    found = {name: one.summary_frame()[_STATISTICS] for name, one in estimates.items()}
    slope = results.baseline_params().loc[(told.move(2, 3), "slope"), _STATISTICS]
    found |= {
        "params": results.params[effects],
        "bse": results.bse[effects],
        "tvalues": results.tvalues[effects],
        "pvalues": results.pvalues[effects],
        "conf_int": results.conf_int().loc[effects],
        "cov_params": results.cov_params().loc[effects, effects],
        "edf": results.edf,
        "edf_terms": results.edf_terms,
        "hazard_ratios": results.hazard_ratios().loc[effects],
        "baseline_params": slope.astype(float) * unit,
        "diagnose": len(results.diagnose()),
        "t_test": results.t_test(f"{effects[0]} = {effects[1]}").pvalue,
        "wald_test": results.wald_test([f"{name} = 0" for name in effects]).statistic,
        "wald_test_terms": terms[~terms.index.str.contains("Intercept")],
        "predict": results.predict(*period),
        "summary2": results.summary2().tables[1].loc[effects].iloc[:, :6],
        "summary": _printed(results, effects[0]),
        "plot_hazards": _drawn(graphics.plot_hazards(results, profile, time=period[1]), 1) * unit,
    }
    if told["extra"] == "random":
        found["random_effects"] = results.random_effects
        found["variance_components"] = results.variance_components()
    return found


def _printed(results, name):
    line = next(row for row in results.summary().as_csv().splitlines() if row.startswith(name))
    return [float(cell) for cell in line.split(",")[1:3]]


def _drawn(figure, axis):
    lines = [line.get_xydata()[:, axis] for panel in figure.axes for line in panel.get_lines()]
    pyplot.close(figure)
    return np.concatenate(lines)


def likelihoods(results, told):
    """Return the outputs that depend on the unit of time, if any event is exactly timed."""
    table = compare({"fit": results})
    assert table.loc["fit", "aic"] == results.aic
    return {"aic": results.aic, "bic": results.bic, "compare": table}


def counts(results, told):
    """Return the outputs that grow with the weights."""
    marks = graphics.plot_states(results).axes[0].texts
    marks = [float(text.get_text().replace(",", "")) for text in marks[3:] if text.get_text()]
    pyplot.close()
    return {"nobs": results.nobs, "state_table": results.model.state_table, "plot_states": marks}


def with_rows(results, told):
    """Return the checks that use no random numbers."""
    lags, recorded = np.array([1, 2.5, 4]) * told.unit, told["hidden"] in (False, "phases")
    influence = results.check_influence().summary_frame()["influence"]
    weights = told.table().query("inside" if results.df_design else "w > 0")["w"]
    found = {
        "check_survival": results.check_survival(lags).summary_frame().iloc[:, 2:-1],
        "check_influence": [influence.min(), influence.max()],
        "decode": np.average(results.decode().iloc[:, 1:], axis=0, weights=weights),
    }
    if told["hidden"] != "misrecorded" or not (told["scheme"] == "mixed" or told["counted"]):
        moves = [results.check_moves(by, nrep=0) for by in ("time", "interval", "x")]
        found["check_moves"] = pd.concat(check.summary_frame().iloc[:, 3:] for check in moves)
    if recorded:
        markov = results.check_markov()
        found["check_markov"] = [
            markov.statistic,
            *markov.summary_frame().iloc[:, 2:].to_numpy().ravel(),
        ]
    if recorded and told["scheme"] != "exact":
        shares = results.observed_prevalence(3 * told.unit, told.profile, "t + sex", method="delta")
        found["observed_prevalence"] = shares.summary_frame()[_STATISTICS]
    if recorded and told["scheme"] == "exact":
        check = results.check_occupancy(3 * told.unit, times=lags + 3 * told.unit)
        found["check_occupancy"] = check.summary_frame().iloc[:, 2:-1]
    return found


def simulated(results, told):
    """Return the outputs that simulate studies. They agree if subjects come in one order."""
    if told["counted"] and told["scheme"] in ("exact", "mixed"):  # which is refused
        return {}
    again = told.model(results.simulate(rng=1))
    prevalence = results.check_prevalence(np.array([2, 4, 6]) * told.unit, nrep=3)
    return {
        "simulate": again.state_table / again.nobs,
        "check_prevalence": prevalence.summary_frame().iloc[:, 3:-1],
    }


def resampled(results, told):
    """Return the bootstrap, which agrees if the same units are drawn."""
    return {"bootstrap": results.bootstrap(2).params[f"{told.move(1, 2)}:x"]}


def drawn(results, told):
    """Return outputs of normal draws, which agree only if the parameters do."""
    found = results.survival(2, 6, told.profile, draws=20)
    given = results.survival(2, 6, told.profile, draws=results.draw_params(20))
    np.testing.assert_allclose(given.draws, found.draws)
    return {"intervals": found.summary_frame()[_STATISTICS], "draws": found.draws}
