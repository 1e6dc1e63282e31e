"""A table means the same after reshaping, and a doubtful one is questioned."""

import re

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError, DataWarning, MultiStateMarkov, SpecificationError, reshape
from tests.storage.test_promises import reopened

EVENTS = {"ill": "onset", "dead": ("last", "status")}
GRAPH = ["well->ill", "well->dead", "ill->dead"]
LONG = {"subject": "id", "time": "time", "state": "state"}
DEATHS = {**LONG, "died": "died", "dead": "dead", "end": 10, "alive": "alive"}
SPELLS = {"subject": "id", "start": "start", "stop": "stop", "from_": "was"}


@pytest.fixture
def wide():
    rng = np.random.default_rng(0)
    to_ill, to_dead, then = rng.exponential([[7], [20], [5]], (3, 200))
    death = np.where(to_ill < to_dead, to_ill + then, to_dead)
    return pd.DataFrame(
        {
            "id": range(200),
            "onset": np.where(to_ill < np.minimum(to_dead, 10), to_ill, np.nan),
            "died": np.where(death < 10, death, np.nan),
            "last": np.minimum(death, 10),
            "status": death < 10,
        }
    )


def model(rows, transitions=GRAPH, **options):
    return MultiStateMarkov.from_formula(
        "state ~ time", rows, subject="id", transitions=transitions, **options
    )


def rates(rows, transitions=GRAPH, **options):
    return np.exp(model(rows, transitions, **options).fit().params.to_numpy())


def visits(wide, times):
    rows = pd.concat([wide[wide["last"] > time].assign(time=time) for time in times])
    rows["state"] = np.where(rows["onset"] < rows["time"], "ill", "well")
    return rows.sort_values(["id", "time"])[["id", "time", "state", "died"]]


def offered(caught):
    return [eval(text) for text in re.findall(r"censored=(\{.*?\})", str(caught[0].message))]


@pytest.mark.parametrize("spell", [str.capitalize, " {} ".format, str.encode])
def test_schemes_in_any_spelling(spell):
    rows = {"id": 1, "time": [0, 2], "state": "well", "how": [spell("panel"), spell("exact")]}
    rows = pd.DataFrame(rows).assign(died=5)
    assert reshape.add_deaths(rows, **DEATHS)["how"].iloc[-1] == "entry"
    doses = {"id": [1, 1], "time": [0, 1], "dose": [1, 2]}
    assert reshape.add_covariates(rows, doses, **LONG, unknown="?")["how"][1] == spell("exact")


def test_a_person_is_one_across_gaps(wide):
    stays = pd.concat([wide[wide["last"] > at].assign(start=at) for at in (0, 3)])
    stays = stays.assign(stop=np.minimum(stays["start"] + 1, (stays["start"] + stays["last"]) / 2))
    with pytest.warns(DataWarning, match="Gaps between stays"):
        rows = reshape.from_episodes(stays.assign(was="well"), **SPELLS)
    full = reshape.add_deaths(rows, **DEATHS)
    found = rates(full, ["well->dead"], death="dead", censored="alive")
    assert found == pytest.approx([wide["status"].sum() / wide["last"].sum()], rel=1e-4)
    doses = pd.concat([wide[["id"]].assign(time=at, dose=at) for at in (0, 2)])
    joined = reshape.add_covariates(rows, doses, **LONG, unknown="?")
    assert (joined["dose"] == np.where(joined["time"] < 2, 0, 2)).all()


@pytest.mark.parametrize("label", ["dead", 9])
def test_a_death_of_unknown_cause_is_not_taken_as_alive(wide, label):
    rows = visits(wide, range(0, 10, 2))
    rows["why"] = (rows["id"] % 3).map({0: "a", 1: "b"}).where(rows["died"].notna())
    rows = reshape.add_deaths(rows, **DEATHS | {"dead": label}, cause="why")
    plan = {"transitions": ["well->ill", "well->a", "well->b", "ill->a", "ill->b"]}
    plan["death"] = ["a", "b"]
    with pytest.raises(DataError, match=r"censored=\{'dead': \['a', 'b'\]\}"):
        model(rows, **plan, censored="alive")
    with pytest.warns(DataWarning, match="seem to be deaths") as caught:
        model(rows, **plan, censored=["alive", label])
    assert len(caught) == 1
    assert offered(caught)[1] == {label: ["a", "b"]}
    model(rows, **plan, censored=offered(caught)[1] | {"alive": ["well", "ill"]})


def test_added_rows_that_deny_an_undated_absorbing_state(wide):
    rows = visits(wide, [0, 3, 6]).drop(columns="died")
    doses = pd.concat([wide[["id"]].assign(time=at, dose=1) for at in range(6)])
    joined = reshape.add_covariates(rows, doses, **LONG, unknown="?")
    with pytest.warns(DataWarning, match="'ill' had not been reached") as caught:
        model(joined, ["well->ill"], censored="?")
    found = rates(joined, ["well->ill"], censored=offered(caught)[1])
    assert found == pytest.approx(rates(rows, ["well->ill"]), rel=1e-4)


@pytest.mark.parametrize(("origin", "unit"), [(1995, 1), (12784, 365), (60, 1)])
def test_times_that_do_not_count_from_the_start(wide, origin, unit):
    wide[["onset", "last"]] = origin + unit * wide[["onset", "last"]]
    with pytest.warns(DataWarning, match="time of entry as `start`"):
        reshape.from_events(wide, EVENTS, first="well")
    reshape.from_events(wide, EVENTS, first="well", start=origin)
    reshape.from_events(wide.assign(zero=0), EVENTS, first="well", start="zero")


@pytest.mark.parametrize("never", [0, "last"])
def test_ties_that_are_no_events(wide, never):
    wide["onset"] = wide["onset"].fillna(wide.get(never, never))
    with pytest.raises(DataError, match=r'code for "never".*its status'):
        reshape.from_events(wide, EVENTS, first="well")
    with pytest.warns(DataWarning, match="'onset' everybody has the event"):
        reshape.from_events(wide, EVENTS, first="well", ties=0.01)


def test_an_end_may_be_blank_only_for_the_dead(wide):
    events = {"ill": "onset", "dead": "died"}
    wide["end"] = wide["last"].mask(wide["status"])
    made = reshape.from_events(wide, events, first="well", end="end")
    assert made[["time", "state"]].equals(
        reshape.from_events(wide, EVENTS, first="well")[["time", "state"]]
    )
    wide["end"] = wide["end"].where(wide["onset"].isna())
    with pytest.warns(DataWarning, match="no end of follow-up"):
        reshape.from_events(wide, events, first="well", end="end")


def test_times_in_single_precision(wide):
    right = reshape.from_events(wide, EVENTS, first="well")
    wide["when"] = wide["onset"].fillna(wide["last"]).astype("float32")
    wide = wide.assign(fell=wide["onset"].notna(), died=wide["died"].astype("float32"))
    made = reshape.from_events(
        wide, {"ill": ("when", "fell"), "dead": "died"}, first="well", end="last"
    )
    assert made["state"].equals(right["state"])
    stays = {"id": 1, "start": np.float32([0, 0.1, 0.7]), "stop": [0.1, 0.7, 1], "was": [*"aba"]}
    assert "".join(reshape.from_episodes(stays, **SPELLS)["state"]) == "abaa"
    assert len(reshape.from_events({"at": [1995.00001]}, {"b": "at"}, first="a", start=1995)) == 2


def test_a_stay_outlasts_a_dropped_interval(wide):
    wide = wide[wide[["onset", "last"]].min(axis=1) > 0.2]
    history = pd.concat([wide[["id"]].assign(time=at, x=wide["id"] % 2) for at in (0.1, 0.2)])
    moves = reshape.from_events(wide, EVENTS, first="well")
    with pytest.warns(DataWarning, match="before a subject's first measurement"):
        rows = reshape.add_covariates(moves, history, **LONG, unknown="?")
    plan = {"observation": "exact", "censored": "?", "missing": "drop"}
    found = rates(rows, dict.fromkeys(GRAPH, "x"), **plan)
    even = wide[wide["id"] % 2 == 0]
    exposure = (even[["onset", "last"]].min(axis=1) - 0.1).sum()
    assert found[0] == pytest.approx(even["onset"].count() / exposure, rel=1e-4)


@pytest.mark.parametrize(
    ("year", "part", "step"), [(100, 1, 3), (10, 1, 1), (1, 0.01, 3), (100, 1, 13)]
)
def test_a_year_and_its_part_side_by_side(wide, year, part, step):
    rows = visits(wide, np.arange(12) / 4)
    column = (2000 + rows["time"] // 1) * year + part * (1 + step * 4 * (rows["time"] % 1))
    with pytest.warns(DataWarning, match="seems to hold dates") as caught:
        model(rows.assign(time=column), ["well->ill"])
    remedy = re.search("with (.*), if", str(caught[0].message))[1]
    np.testing.assert_allclose(eval(remedy) - 2000, rows["time"], atol=0.01)
    model(rows.assign(time=20_001 + 360 * rows["time"]), ["well->ill"])
    model(rows.assign(time=2000 + rows["time"]), ["well->ill"])


@pytest.mark.parametrize("term", ["weibull(time - began)", "center(np.log(size))"])
def test_a_term_may_be_undefined_where_it_is_not_used(wide, term):
    rows = reshape.from_events(wide.assign(began=wide["onset"]), EVENTS, first="well")
    rows["size"] = np.where(rows["state"] == "well", 0, 1 + rows["id"] % 3)
    blank = rows.copy()
    blank.loc[rows["state"] == "well", ["began", "size"]] = np.nan
    plan = {"transitions": {"well->ill": "1", "well->dead": "1", "ill->dead": term}}
    plan |= {"observation": "exact", "grid": "continuous"}
    results = model(rows, **plan).fit()
    np.testing.assert_allclose(np.exp(results.params), rates(blank, **plan), rtol=1e-6)
    assert reopened(results).model.loglike(results.params) == pytest.approx(results.llf)


def test_the_column_of_an_event_is_not_kept(wide):
    rows = reshape.from_events(wide, EVENTS, first="well")
    with pytest.raises(SpecificationError, match=r'assign\(began=data\["onset"\]\)'):
        model(rows, {"well->ill": "1", "ill->dead": "I(time - onset)"})


def test_spells_with_one_state_and_inclusive_dates():
    spells = pd.DataFrame({"id": 1, "was": ["in", "out", "in"]})
    spells["start"] = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])
    spells["stop"] = pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31"])
    with pytest.warns(DataWarning, match="add one day"):
        reshape.from_episodes(spells, **SPELLS)
    spells["stop"] += pd.Timedelta(days=1)
    made = reshape.from_episodes(spells, **SPELLS)
    assert made["state"].tolist() == ["in", "out", "in", "in"]
    assert made["time"].dt.month.tolist() == [1, 2, 3, 4]
    assert made.equals(reshape.from_episodes(spells, **SPELLS, to="was"))
    with pytest.raises(SpecificationError, match="add a column of it") as caught:
        reshape.from_episodes(spells, **SPELLS | {"from_": "in"})
    assert "header" not in str(caught.value)


def test_day_numbers_are_offered_both_origins(wide):
    with pytest.raises(SpecificationError, match=r"1899-12-30.*1960-01-01"):
        model(visits(wide, [0, 1]), time_unit="years")
