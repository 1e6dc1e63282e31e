"""A register and a table of visits make the table that an independent simulator wrote."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError, DataWarning, MultiStateMarkov, SpecificationError, reshape
from tests.counted import studies

KEYS = {"subject": "id", "time": "t", "state": "state"}
CLOSING = {"end": 5, "alive": "alive"}
MODEL = {
    "subject": "id",
    "transitions": ["well<->ill", "well->dead", "ill->dead"],
    "death": "dead",
    "censored": "alive",
    "observation": "observation",
    "dated": ["well->ill"],
}


def frame(*rows, more=()):
    return pd.DataFrame(list(rows), columns=["id", "t", "state", *more])


VISITS = frame((1, 0, "well"), (1, 2, "ill"), (1, 4, "well"), (2, 1, "well"), (3, 0, "well"))
EVENTS = frame((1, 1.5, "ill"), (2, 3, "dead"))


def merged(visits=VISITS, events=EVENTS, **options):
    return reshape.add_events(visits, events, **KEYS, **CLOSING | options)


def plus(table, *rows):
    return pd.concat([table, frame(*rows)], ignore_index=True)


def history(table, subject):
    rows = table.loc[table["id"] == subject, ["t", "state", "observation"]]
    return list(rows.itertuples(index=False, name=None))


def build(table, **options):
    return MultiStateMarkov.from_formula("state ~ t", table, **MODEL | options)


def two_files():
    whole = studies.table()
    ends = whole[whole["state"] == 99].set_index("id")["t"]
    whole = whole.assign(end=whole["id"].map(ends).fillna(8.0))
    visits = whole[(whole["how"] != "entry") & (whole["state"] != 99)]
    return whole, visits, whole.loc[whole["how"] == "entry", ["id", "t", "state"]]


def test_two_files_in_any_order_make_the_simulated_table():
    whole, *files = two_files()
    shuffled = (one.sample(frac=1, random_state=0) for one in files)
    found = merged(*shuffled, end="end", alive=99).sort_values(["id", "t"], ignore_index=True)
    pd.testing.assert_frame_equal(found, whole.assign(observation=whole["how"]), check_dtype=False)


def test_deaths_may_be_added_before_or_after_or_as_a_second_register():
    whole, visits, events = two_files()
    deaths = events[events["state"] == 4]
    onsets = events.drop(deaths.index)
    visits = visits.assign(died=visits["id"].map(deaths.set_index("id")["t"]))
    closing = {"end": "end", "alive": 99}
    dying = {**KEYS, **closing, "died": "died", "dead": 4}
    for found in (
        reshape.add_deaths(merged(visits, onsets, **closing), **dying),
        merged(reshape.add_deaths(visits, **dying), onsets, **closing),
        merged(merged(visits, onsets, **closing), deaths, **closing),
    ):
        pd.testing.assert_frame_equal(found[whole.columns], whole, check_dtype=False)
        assert found["observation"].tolist() == whole["how"].tolist()


def test_rows_for_covariates_leave_the_likelihood_alone():
    whole = studies.table(n=12)
    doses = pd.concat([whole[["id", "t"]], whole[["id", "t"]].assign(t=whole["t"] + 0.01)])
    split = reshape.add_covariates(whole, doses.assign(dose=1), **KEYS, unknown=99)
    truth = studies.truth(True)
    assert len(split) > len(whole)
    assert studies.model(split).loglike(truth) == pytest.approx(
        studies.model(whole).loglike(truth), abs=0.005
    )


@pytest.mark.parametrize("form", ["dates", "text", "polars"])
def test_dates_and_other_frames(form):
    def written(table):
        dates = pd.Timestamp("2010-01-01") + pd.to_timedelta(10 * table["t"], "D")
        table = table.assign(t=dates if form == "dates" else dates.dt.strftime("%Y-%m-%d"))
        if form == "polars":
            return pytest.importorskip("polars").DataFrame(table.to_dict("list"))
        return table

    found = merged(written(VISITS), written(EVENTS), end="2010-02-20")
    found["t"] = (found["t"] - pd.Timestamp("2010-01-01")).dt.days / 10
    pd.testing.assert_frame_equal(found, merged())


def test_an_event_comes_before_its_days_visit_and_a_death_after():
    found = merged(events=frame((1, 2, "ill"), (1, 4, "dead"), (2, 1, "dead"), (3, 5, "ill")))
    assert history(found, 1)[1:] == [
        (2, "ill", "entry"),
        (2, "ill", "panel"),
        (4, "well", "panel"),
        (4, "dead", "entry"),
    ]
    assert history(found, 2) == [(1, "well", "panel"), (1, "dead", "entry")]
    assert history(found, 3)[1:] == [(5, "ill", "entry"), (5, "alive", "panel")]
    apart = found.assign(t=found["t"] + 1e-8 * found.index)
    at = np.log([0.2, 0.3, 0.1, 0.4])
    assert build(found).loglike(at) == pytest.approx(build(apart).loglike(at), abs=1e-6)
    with pytest.raises(DataError, match="name those transitions in `dated`"):
        build(found, dated=None)


def test_new_rows_have_the_last_visits_values_unless_the_register_has_its_own():
    visits = VISITS.assign(w=[2, 2, 2, 3, 4], bmi=[20, 21, 22, 23, 24], observation=range(5))
    events = frame((1, 2, "ill", None, "I63"), (2, 3, "dead", 30, None), more=["bmi", "icd"])
    found = merged(visits, events)
    assert found["w"].tolist() == [2] * 5 + [3, 3, 4, 4]
    assert found["bmi"].tolist() == [20, 20, 21, 22, 22, 23, 30, 24, 24]
    assert found["icd"].dropna().to_dict() == {1: "I63"}
    assert "original_observation" in found


def test_an_outcome_counts_once_though_an_event_shares_its_time():
    visits = VISITS.assign(y=[1.0, 1.0, 2.0, 3.0, 0.5])
    events = frame((1, 2, "ill"), (2, 3, "dead"))
    joined = reshape.add_covariates(
        merged(VISITS, events), visits.drop(columns="state"), **KEYS, unknown="alive"
    )
    for table in merged(visits, events), joined:
        panel = build(table, outcomes={"y": "gaussian"})._problem.panel
        y = panel.emission_columns["y"]
        assert y[~np.isnan(y)].tolist() == visits["y"].tolist()
        assert np.isnan(y[1])


@pytest.mark.parametrize(
    ("visits", "events", "line"),
    [
        ([], [(2, 0.5, "ill"), (3, 0, "ill")], "events up to a subject's first visit left out"),
        ([], [(1, 6, "ill"), (3, 7, "dead")], "events after `end` left out"),
        ([(1, 6, "ill"), (3, 7, "dead")], [], "rows after `end` left out"),
        ([], [(8, 1, "ill"), (9, 1, "ill")], "rows of `events` for other subjects"),
    ],
)
def test_what_is_left_out_is_reported(visits, events, line):
    with pytest.warns(DataWarning) as said:
        found = merged(plus(VISITS, *visits), plus(EVENTS, *events))
    assert any(line[1:] in str(one.message) for one in said)
    assert [n for what, n in found.attrs["report"].items() if what.endswith(line)] == [2]
    pd.testing.assert_frame_equal(found, merged(), check_dtype=False)


def test_repeats_are_counted_and_change_nothing():
    events = plus(EVENTS, (1, 1.5, " ILL"), (3, None, None))
    found = merged(plus(VISITS, (2, 4, "dead")), events)
    pd.testing.assert_frame_equal(found, merged(), check_dtype=False)
    report = found.attrs["report"]
    assert report["in `events`: repeated events left out"] == 1
    assert report["in `events`: rows with no event left out"] == 1
    assert report["rows that a dated death replaces"] == 1
    pd.testing.assert_frame_equal(merged(merged()), merged())


def test_the_fit_settles_a_death_that_few_rows_leave_in_doubt():
    numbers = {"state": {"well": 1, "ill": 2, "dead": 3}}
    visits = plus(VISITS, (2, 3, "dead"), (2, 4, "dead"))
    found = merged(*(one.astype(object).replace(numbers) for one in (visits, EVENTS)))
    model = build(found, transitions=["1<->2", "1->3", "2->3"], death=3, dated=["1->2"])
    assert model.loglike([-1] * 4) == pytest.approx(build(merged()).loglike([-1] * 4))


def test_an_event_in_a_watched_stay_ends_it():
    visits = VISITS.assign(how=["panel", "exact", "Prompted", "panel", "panel"])
    assert merged(visits)["observation"].tolist()[:4] == ["panel", "exact", "exact", "prompted"]


def test_a_register_follows_a_person_through_a_gap():
    visits = frame(("1", 0, "well"), ("1", 1, "well"), ("1#2", 3, "well")).assign(original_id=1)
    found = merged(visits, frame((1, 2, "ill"), (1, 4, "dead")))
    assert history(found, "1")[2:] == [(2, "ill", "entry"), (3, "alive", "panel")]
    assert history(found, "1#2") == [(3, "well", "panel"), (4, "dead", "entry")]


def test_a_visit_prompted_as_follow_up_ends_gets_its_closing_row():
    visits = frame((1, 0, "well"), (1, 5, "well")).assign(observation="prompted", died=None)
    found = reshape.add_deaths(visits, **KEYS, **CLOSING, died="died", dead="dead")
    assert history(found, 1)[1:] == [(5, "well", "prompted"), (5, "alive", "panel")]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"events": plus(EVENTS, (2, 4, "ill"))}, "(?s)after their death.*subject 2"),
        ({"events": plus(EVENTS, (1, 3, "dead"))}, "(?s)seen after their death.*subject 1"),
        ({"events": plus(EVENTS, (3, None, "ill"))}, "(?s)needs a 't'.*subject 3"),
        ({"events": EVENTS.assign(id=["a", "b"])}, "No subject in `events`"),
        ({"events": EVENTS.assign(t=pd.Timestamp("2010"))}, "'t' of `events` holds dates"),
        (
            {"visits": VISITS.assign(t="2010-01-01"), "events": EVENTS.assign(t="14/03/2012")},
            "to_datetime",
        ),
        ({"events": EVENTS.drop(columns="state")}, "in `events`"),
        ({"visits": VISITS.assign(a="panel", b="prompted")}, "Rename the right one"),
        ({"alive": None}, "go together"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises((DataError, SpecificationError), match=words):
        merged(**options)


@pytest.mark.parametrize(
    ("visits", "words"),
    [
        (VISITS.assign(why=["routine"] * 4 + ["Prompted"]), "seems to mark prompted visits"),
        (VISITS.assign(prompted=[0, 1, 0, 0, 0]), "seems to mark prompted visits"),
        (plus(VISITS, (3, 2, "dead")), "Deaths that `events` lacks"),
    ],
)
def test_what_may_lose_its_meaning_is_questioned(visits, words):
    with pytest.warns(DataWarning, match=words):
        merged(visits)


@pytest.mark.parametrize("forgotten", [{"dated": None}, {"dated": None, "observation": "panel"}])
def test_the_fit_knows_the_table_for_a_registers(forgotten):
    with pytest.warns(DataWarning, match="dated"):
        build(merged(), **forgotten)


def test_a_state_that_visits_go_on_showing_is_closed_though_nobody_leaves_it():
    ids = np.arange(8)
    first = pd.DataFrame({"id": ids, "t": 0.0, "s": "well"})
    visits = pd.concat([first, first[1:].assign(t=2.0, s="stroke")])
    register = first.assign(t=1.0, s=np.where(ids, "stroke", "dead"))
    linked = reshape.add_events(
        visits, register, subject="id", time="t", state="s", end=3, alive="?"
    )
    assert linked["id"][linked["s"] == "?"].tolist() == ids[1:].tolist()
