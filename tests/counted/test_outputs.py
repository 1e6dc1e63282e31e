"""What is reported of fits with dated moves and prompted visits. Predictions are in tests/truth."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from statsmodels_msm import IdentificationWarning, compare, graphics
from statsmodels_msm.diagnosis.support import move_arguments, move_times
from statsmodels_msm.exceptions import DataError
from tests.counted import events, studies

CONSTANT = {"transitions": list(studies.FORMULAS)}


def test_rows_that_their_state_chose_are_no_part_of_a_prevalence_even_as_first_rows():
    data = studies.table().query("t > 0 or id % 2 == 0")
    data = data[data.groupby("id")["t"].transform("size") > 1]
    fit = studies.model(data, visit_rates="1", **CONSTANT).fit()
    shares = data.query("how == 'panel' and state < 4")["state"].value_counts(normalize=True)
    found = fit.observed_prevalence(3, formula="1", draws=0).matrix().to_numpy()[0]
    assert found == pytest.approx(shares.sort_index().to_numpy())


def test_a_level_with_no_visits_is_named_and_the_remedies_work():
    data = studies.table()
    silent = (data["state"] == 1) | ((data["state"] == 2) & (data["x"] == 1))
    data = data[~silent | (data["how"] != "prompted")]
    with pytest.warns(IdentificationWarning):
        found = studies.model(data, visit_rates={1: "1", 2: "x", 3: "1"}, **CONSTANT).fit()
    found = found.diagnose()
    assert found["problem"].to_dict() == {
        "visit|1:Intercept": "no visits",
        "visit|2:x": "effect goes to infinity",
    }
    assert "none with x = 1" in found.loc["visit|2:x", "evidence"]
    assert not studies.model(data, visit_rates=[2, 3], **CONSTANT).fit().unidentified


def test_rugs_put_each_event_at_its_time_and_an_unseen_move_between_rows():
    data = studies.table()
    fit = studies.model(visit_rates={1: "1", 2: "pspline(t, k=4)", 3: "1"}, **CONSTANT).fit()
    panel = fit._problem.panel
    for found, how in [
        (move_times(panel, 0), "entry"),
        (*move_arguments(panel, fit._spec, 0), "prompted"),
    ]:
        assert found == pytest.approx(data.loc[(data["how"] == how) & (data["state"] == 2), "t"])
    assert not np.isin(move_times(panel, 1), data["t"]).any()
    figure = graphics.plot_smooth(fit)
    assert "log rate of visits" in figure.get_supylabel() + figure.axes[0].get_ylabel()
    pyplot.close(figure)


def test_the_phases_of_a_state_have_one_baseline_of_visits():
    model = studies.model(visit_rates=[1, 2, 3], phases={2: 2}, **CONSTANT)
    fit = model.fit(starts=1, prior=dict.fromkeys(model.exog_names, (-1, 1)))
    rates = fit.baseline_params()["estimate"].filter(like="visit").droplevel(1)
    wanted = {f"visit|{s}": np.exp(fit.params[f"visit|{s}:Intercept"]) for s in (1, 2, 3)}
    assert rates.to_dict() == pytest.approx(wanted)


def test_a_fit_that_takes_visits_as_scheduled_is_not_compared():
    data = studies.table().replace({"how": {"prompted": "panel"}})
    scheduled = studies.model(data, prompted=False).fit()
    with pytest.raises(DataError, match=r'shared=\{"Intercept": \["visit"\]\}'):
        compare({"prompted": studies.fitted(), "scheduled": scheduled})


def test_a_forecast_learns_from_the_silence_when_the_state_was_entered():
    rates = {(1, 2): 0.2, (1, 3): 0.05, (2, 3): 0.2, (1, 1): 0.2, (2, 2): 0.9}
    data = events.simulate(events.Process(3, lambda t, x: rates), 40)
    moves = {"1->2": "1", "1->3": "1", "2->3": "u"}
    model = studies.model(data, (), transitions=moves, death=3, stay="u", visit_rates="1")
    rows = pd.DataFrame({"id": 0, "t": [0, 3], "state": [1, 2], "how": ["panel", "prompted"]})
    params = dict(zip(model.exog_names, np.log([0.2, 0.05, 0.1, 1.5, 0.2, 2.0]), strict=True))
    fit = model.fit(params, prior={name: (value, 1e-5) for name, value in params.items()})
    found = fit.survival("t", 5, rows.tail(1), initial="state", stayed=rows, draws=0)

    u = np.linspace(0, 3, 3001)[:-1] + 5e-4
    stayed, later = (np.exp(-0.1 * (1.5**one - 1) / np.log(1.5)) for one in (u, u + 2))
    silence = np.exp(-0.45 * (3 - u) - 2.0 * u)
    wanted = (silence @ later) / (silence @ stayed)
    assert found.summary_frame()["estimate"].item() == pytest.approx(wanted, abs=1e-5)
