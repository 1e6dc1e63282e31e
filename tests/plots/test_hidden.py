"""Figures and checks of hidden states say whether they show records or true states."""

import pytest
from matplotlib.text import Text

from statsmodels_msm import graphics
from tests.hidden import studies

PROFILE = {"x": 0}


def words(figure):
    return " ".join(" ".join(one.get_text() for one in figure.findobj(Text)).split()).lower()


@pytest.mark.parametrize(
    ("draw", "said"),
    [
        (graphics.plot_states, "records, not of true moves"),
        (lambda one: graphics.plot_states(one, "rates", exog=PROFILE), "between true states"),
        (lambda one: graphics.plot_hazards(one, PROFILE), "between true states"),
        (lambda one: graphics.plot_hazards(one, PROFILE), "rug: recorded changes"),
        (lambda one: graphics.plot_stay_hazard(one, PROFILE), "in the true state"),
        (graphics.plot_hazard_ratios, "between true states"),
        (graphics.plot_trajectories, "as recorded"),
        (lambda one: one.check_survival().plot(), "first record"),
        (lambda one: one.check_prevalence(nrep=2).plot(), "last recorded"),
        (lambda one: one.check_moves(nrep=0).plot(), "between recorded states"),
    ],
)
def test_only_a_fit_with_hidden_states_says_so(draw, said):
    plain = studies.model(
        "errors",
        studies.table("errors", 150),
        "true_state ~ t",
        misclassification=None,
        true_state=None,
    )
    assert said in words(draw(studies.fitted("errors")))
    assert said not in words(draw(plain.fit()))


def test_moves_that_no_row_could_record_are_not_counted_as_none():
    assert words(graphics.plot_states(studies.model("outcomes"))).split().count("0") == 0
