"""Figures draw the right numbers, where they are told, under the user's own labels."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from statsmodels_msm import SpecificationError, graphics, simulate
from tests import studies
from tests.studies import PROFILE

LABELS = {1: r"$\bad{ math$", 2: "_hidden", 3: "dead"}
TIMES = np.linspace(1, 8, 8)
FIGURES = {
    "hazards": lambda r, **to: graphics.plot_hazards({"$a^$": r, "_b": r}, PROFILE, **to),
    "smooth": graphics.plot_smooth,
    "path": graphics.plot_smoothing_path,
    "ratios": graphics.plot_hazard_ratios,
    "counts": lambda r, **to: graphics.plot_states(r.model, **to),
    "rates": lambda r, **to: graphics.plot_states(r, "rates", time=2, exog=PROFILE, **to),
    "trajectories": graphics.plot_trajectories,
    "occupancy": lambda r, **to: graphics.plot_occupancy(
        r.transition_probabilities(1, TIMES, PROFILE), **to
    ),
    "curves": lambda r, **to: r.transition_probabilities(
        1, TIMES, pd.DataFrame([PROFILE] * 2)
    ).plot(**to),
    "intensities": lambda r, **to: r.intensities(TIMES, PROFILE, draws=0).plot(**to),
    "points": lambda r, **to: r.life_expectancy(1, 8, PROFILE).plot(**to),
    "survival": lambda r, **to: r.check_survival().plot(**to),
    "prevalence": lambda r, **to: r.check_prevalence(by="site", nrep=5).plot(**to),
    "moves": lambda r, **to: r.check_moves(nrep=0).plot(**to),
    "markov": lambda r, **to: r.check_markov().plot(**to),
}


@pytest.fixture(scope="module")
def labelled():
    formulas = {**studies.FORMULAS, "1->2": "pspline(t, k=6) + x"}
    moves = {(LABELS[int(m[0])], LABELS[int(m[3])]): text for m, text in formulas.items()}
    data = studies.illness().assign(state=lambda d: d["state"].map(LABELS))
    return studies.model(data, transitions=moves, death="dead").fit(smoothing_grid=[1, 10, 100])


@pytest.mark.parametrize("draw", FIGURES.values(), ids=FIGURES)
def test_every_figure(labelled, draw, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    figure = draw(labelled)
    figure.savefig(io.BytesIO(), format="png", dpi=40)  # bad mathematics would raise here
    assert "_hidden" in " ".join(text.get_text() for text in figure.findobj(Text))
    given = pyplot.figure()
    assert draw(labelled, fig=given) is given
    own, ax = pyplot.subplots()
    if len(figure.axes) == 1:
        assert draw(labelled, ax=ax) is own
        assert own.axes == [ax]


def test_curves_and_bands_are_the_estimates(fitted):
    p = fitted.transition_probabilities(1, TIMES, PROFILE).select(from_=1, to=2)
    ax, table = p.plot(ax=pyplot.subplots()[1]).axes[0], p.summary_frame()
    assert list(ax.lines[0].get_ydata()) == list(table["estimate"])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {
        *table["lower"],
        *table["upper"],
    }
    assert ax.get_xlabel() == "t"


def test_a_smooth_is_the_log_hazard_less_a_constant(smooth):
    x, effect = graphics.plot_smooth(smooth, "1->2").axes[0].lines[1].get_data()
    hazard = (
        graphics.plot_hazards(smooth, PROFILE, time=x, transitions="1->2")
        .axes[0]
        .lines[0]
        .get_ydata()
    )
    assert np.ptp(np.log(hazard) - effect) < 1e-10


def test_the_diagram_shows_the_state_table(fitted):
    shown = {text.get_text() for text in graphics.plot_states(fitted).axes[0].texts}
    assert {str(fitted.model.state_table.loc[int(m[0]), int(m[3])]) for m in studies.MOVES} <= shown


def test_influence_names_the_largest(fitted):
    check = fitted.check_influence()
    assert (
        check.plot().axes[0].texts[0].get_text()
        == f"id {check.summary_frame()['influence'].idxmax()}"
    )


def test_figures_that_cannot_be_drawn(fitted):
    with pytest.raises(SpecificationError, match="4 panels"):
        graphics.plot_hazards(fitted, PROFILE, ax=pyplot.subplots()[1])
    with pytest.raises(SpecificationError, match="no pspline"):
        graphics.plot_smooth(fitted)
    with pytest.raises(SpecificationError, match="Unknown subject"):
        graphics.plot_trajectories(fitted, ["nobody"])
    with pytest.raises(SpecificationError, match="several times"):
        graphics.plot_occupancy(fitted.survival(1, TIMES, PROFILE))


def test_axes_are_set_by_the_estimates_where_the_events_are():
    data = studies.short_lived()
    results = studies.timed(data, "pspline(t, knots='quantile')").fit(smoothing="reml")
    moves = data.query("state == 2").drop_duplicates("id")["t"]
    panel = graphics.plot_hazards(results, transitions=["1->2"]).axes[0]
    assert panel.get_ylim()[0] > 1e-5
    for own in (panel, graphics.plot_smooth(results).axes[0]):
        assert moves.max() < own.get_xlim()[1] < 3.5
        assert np.isin([mark[0, 0] for mark in own.collections[-1].get_segments()], moves).all()


def test_expectancies_are_not_labelled_as_moves(fitted):
    panel = fitted.life_expectancy(0, 5, {"x": 0, "sex": [0, 1]}).plot().axes[0]
    assert [one.get_text() for one in panel.get_yticklabels(minor=True)][:3] == [
        "From 1: in 1",
        "From 1: in 2",
        "From 1: total",
    ]
    assert [one.get_text() for one in panel.get_yticklabels()][:2] == ["sex = 0", "sex = 1"]


@pytest.mark.parametrize(
    ("by", "groups"), [("covariate", ["x", "sex"]), ("transition", ["1 → 2", "1 → 3"])]
)
def test_hazard_ratios_are_grouped(fitted, by, groups):
    panel = graphics.plot_hazard_ratios(fitted, by=by).axes[0]
    assert [one.get_text() for one in panel.get_yticklabels(minor=True)] == groups


def test_a_progressive_graph_runs_from_left_to_right():
    moves = ["a->b", "a->c", "b->d", "c->d", "a->d", "d->e"]
    data = simulate(moves, [-1] * 6, visits=range(3), n=50, time="t")
    texts = graphics.plot_states(studies.model(data, transitions=moves, death=None)).axes[0].texts
    x = {text.get_text(): text.get_position()[0] for text in texts[:5]}
    assert all(x[move[0]] < x[move[-1]] for move in moves)
