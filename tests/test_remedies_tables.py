"""Each remedy in a message about a table, a formula or a reshaping is followed, and works.

A row holds the words of the offer, the slip, and a call for each remedy.
"""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import MultiStateMarkov, reshape, simulate, state_table
from statsmodels_msm.specification import curves
from tests import test_remedies as general
from tests.test_remedies import MOVES, WRONG, build, edited, gap

R = general.rows()
NAN = np.nan
LIVE = R["state"] != "dead"
FIRST = ~R["id"].duplicated()
LAST = ~R["id"].duplicated(keep="last")
SECOND = R.index == 1
NOISE = np.random.default_rng(0).normal(size=len(R))
DATES = pd.Timestamp("2001-01-01") + pd.to_timedelta((365 * R["time"]).round(), "D")
YEARS = {"time_unit": "years", "time_origin": "first"}
DROP = {"missing": "drop"}
ALIVE = {"censored": 99}
START = {"initial": {"a": 1}}
BOTH = ["a->b", "b->a"]


def through(call, offer, *ways):
    """Make a row of ways to call a function: by keywords, or by a function of one's own."""
    return offer, *(way if callable(way) else partial(call, **way) for way in ways)


def model(offer, *ways):
    """Make a row of models. Text is the covariates, and a frame is the table."""
    keys = {str: "terms", pd.DataFrame: "data"}
    return through(build, offer, *({keys[type(w)]: w} if type(w) in keys else w for w in ways))


def on(data, terms=None, **options):
    return {"data": data, "terms": terms, **options}


def plus(**cells):
    """Return the table with a changed copy of its second row."""
    return pd.concat([R, R[SECOND].assign(**cells)], ignore_index=True)


def marked(y=NOISE, data=R, formula="1", family="gaussian", trials=None, **options):
    outcome = {"family": family, "formula": formula} | ({"trials": trials} if trials else {})
    return on(data.assign(y=y), outcomes={"y": outcome}, **options)


def reread(data, written=None, **options):
    return pd.read_csv(io.StringIO(data.to_csv(**{"index": False} | (written or {}))), **options)


def noted(**plan):
    """Raise a model's notes, which only its summary shows."""
    if notes := build(**plan)._counts.notes:
        raise ValueError(" ".join(notes))


def own(function, **options):
    plan = {"subject": "id", "transitions": MOVES, "covariates": "function(time, x)"}
    return MultiStateMarkov.from_formula("state ~ time", R, **plan | options)


def stata(**options):
    file = io.BytesIO()
    edited(n=R["id"] % 12).to_stata(file, value_labels={"n": {0: "none"}}, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def packed(times, remedy):
    """Follow the very code that the warning gives, which must recover evenly spaced times."""

    def convert():
        time = eval(remedy, {"column": times})
        assert np.ptp(time.groupby(VISITS["id"]).diff().dropna()) < 0.02
        build(data=VISITS.assign(time=time))

    return model(remedy, VISITS.assign(time=times), convert)


def calendar(parts, base):
    count = VISITS["time"].astype(int) * (parts // 4) + VISITS["id"] % parts
    return (2000 + count // parts) * base + count % parts + 1


def spelt(form):
    return edited(time=(DATES + pd.to_timedelta(R["id"] % 10, "D")).dt.strftime(form))


def parsed(text, form):
    return on(spelt(text).assign(time=pd.to_datetime(spelt(text)["time"], format=form)), **YEARS)


VISITS = R[LIVE]
STATE = R["state"].astype(object)
HOW = np.where(LIVE, "panel", "entry")
UNDATED = R.index == LIVE.idxmin()
CAUSES = {"transitions": [*MOVES, "b->lost"], "death": ["dead", "lost"]}
EXACT = simulate(MOVES, [0, 0, -3], visits=[0, 6], n=40, observation="exact", rng=1)
EXACTLY = {"observation": "exact"}
BORN = pd.Timestamp("2050-01-01")
STAYS = R.assign(stop=R["time"] + 1)[LIVE]
BY_STAY = {"subject": "id", "start": "time", "stop": "stop", "from_": "state"}
WAVES = pd.DataFrame({"id": [1, 2], "state1": "a", "state2": ["a", "b"], "t": [1.0, NAN]})
EVENT = {"events": {"b": "t"}, "first": "a", "end": 2}
LATER = {"transitions": {"a->b": "1", "b->a": "x", "b->dead": "1"}}
EVER = R["id"].isin(R["id"][R["state"] == "b"])
COPIED = pd.Series(NOISE).groupby(R["id"]).transform("first")
COMMAS = {"decimal": ",", "na_rep": "n.a."}
ONCE = pd.concat([R, R[SECOND].assign(id=0, state="b")], ignore_index=True)
PACKED = spelt("%Y%m%d").astype({"time": float})
DIGITS = 'pd.to_datetime(column.astype("Int64").astype("string"), format="%Y%m%d")'
LONE = pd.DataFrame({"id": [1, 1], "time": [0, 1], "state": ["a", "b"]})


def from_stays(data):
    return lambda: build(data=reshape.from_episodes(data, **BY_STAY), **EXACTLY)


def from_waves():
    build(data=reshape.from_waves(WAVES, ["state1", "state2"], [0, 1]))


def from_events():
    build(data=reshape.from_events(WAVES, **EVENT), **EXACTLY)


def weighted(weight, **errors):
    return build(data=edited(w=weight), weights="w").fit(**errors)


def beyond(term):
    general.fit(term).intensities(0, {"z": 3.01}, draws=0)


def beyond_spline():
    with pytest.warns(Warning, match="as a straight line"):
        beyond("pspline(z, k=4)")


def gapped():
    stays = STAYS[STAYS["time"] != 2]
    stays = stays.assign(time=DATES, stop=DATES + pd.Timedelta(days=365))
    with pytest.warns(Warning, match="Gaps"):
        return reshape.from_episodes(stays, **BY_STAY)


def after_gap(terms=None, origin="entry", whole=True, **options):
    data = gapped()
    data["entry"] = data.groupby("original_id")["time"].transform("min")
    data = data if whole else data[~data["id"].str.contains("#")]
    return build(terms, data, time_unit="years", time_origin=origin, **EXACTLY, **options)


# fmt: off
TABLES = {
    "ragged dict": model("one length", on({"id": [1], "time": [0, 1]}), on(LONE.to_dict("list"))),
    "lists": model("one value", on(edited(x=[[1]] * len(R)), "x"), "x"),
    "twin columns": model("Rename", on(R.rename(columns={"z": "x"}), "x"), "x"),
    "header": model("header= or skiprows=", reread(R, header=None),
                    reread(R, header=0), reread(R, {"header": False}, names=list(R))),
    "wave columns": model("from_waves()", WAVES, from_waves),
    "wide": model("from_events()", R[FIRST], from_waves, from_events, from_stays(STAYS)),
    "no interval": model("from_episodes()", on(R.assign(time=R["time"].where(FIRST))[LIVE], **DROP),
                         R, from_waves, from_events, from_stays(STAYS)),
    "two sides": model("`covariates`", {"formula": "state ~ time + x"}, "x",
                       {"transitions": dict.fromkeys(MOVES, "x")}, from_stays(STAYS), from_waves),
    "no state": model('"state column ~ time column"', {"formula": "~ time"}, {}),
    "death unsaid": model('"state ~ time"', marked() | {"formula": "~ time"}, marked()),
    "copies": model('cov_type="cluster"', lambda: weighted(weight=10**6).simulate(rng=0),
                    lambda: weighted(10**6, cov_type="cluster",
                                     cov_kwds={"groups": "id"}).simulate()),
    "swapped sides": through(partial(state_table, data=edited(time=NOISE), subject="id"),
                             "in that order", {"formula": "time ~ state"},
                             {"formula": "state ~ time", "data": R}),
    "death column": model("add_deaths()", {"death": "z"}, lambda: build(data=reshape.add_deaths(
        LONE.assign(z=2), subject="id", time="time", state="state", died="z", dead="dead"))),
    "strange state": model("add the state's transitions", gap("state", "c"), R,
                           on(gap("state", "c"), transitions=[*MOVES, "a<->c", "c->b"]),
                           on(gap("state", "c"), censored="c")),
    "unknown cause": model("give a dict", on(edited(state=STATE.where(LIVE, "?")), **CAUSES), on(
        edited(state=STATE.where(LIVE, "?")), censored={"?": ["dead", "lost"]}, **CAUSES)),
    "coded death": model("seem to be deaths",
                         on(edited(state=STATE.where(LIVE, "died")), censored="died"),
                         *(on(edited(state=STATE.where(LIVE, "died")), censored={"died": states})
                           for states in (["a", "b"], ["dead"]))),
    "misread scheme": model("Mend the value", on(edited(how="visit"), observation="how"),
                            on(edited(how=HOW), observation="how")),
    "no time": model('missing="drop"', gap("time"), R, on(gap("time"), **DROP)),
    "undated death": model('mark it "panel"', on(edited(time=R["time"].mask(UNDATED)), **DROP),
                           on(edited(how=np.where(UNDATED, "panel", HOW)), observation="how")),
    "deaths as visits": through(partial(noted, data=edited(how="panel"), observation="how"),
                                "leave out `death`", {}, {"death": None}),
    "gaps as times": model("cumulative sum", edited(time=abs(NOISE)),
                           edited(time=pd.Series(abs(NOISE)).groupby(R["id"]).cumsum())),
    "weights": model("same weight", on(gap("z", 9), weights="z"), {"weights": "z"}),
    "after death": model("add that transition",
                         on(edited(state=STATE.mask(FIRST & (R["id"] == 1), "dead"))), R,
                         on(edited(state=STATE.mask(FIRST & (R["id"] == 1), "dead")), death=None,
                            transitions=[*MOVES, "dead->a"])),
    "two states": model("slightly later",
                        plus(state=99).replace({99: "b" if STATE[1] == "a" else "a"}),
                        R, plus(state="b", time=1.01), from_stays(STAYS)),
    "two values": model("Keep one", on(plus(x=9), "x"), "x"),
    "unseen state": model("copy each subject's value",
                          on(edited(x=R["x"].where(STATE == "b")), **LATER),
                          on(edited(x=R["x"].where(EVER, 0)), **LATER)),
    "selected": model("impute it", on(edited(x=R["x"].where(EVER)), **LATER, **DROP),
                      on(edited(x=R["x"].where(EVER, 0)), **LATER, **DROP)),
    "twin ids": model("in one way", edited(id=R["id"].astype(object).mask(SECOND, "1")),
                      edited(id=R["id"].astype(str))),
    "dates as covariate": model("a count of years", on(edited(d=DATES), "d"),
                                on(edited(d=DATES.dt.year), "d")),
    "digits": through(partial(noted, data=edited(g=R["g"].astype(str))), "C(g)", {"terms": "g"},
                      {"terms": "C(g)"}),
    "few codes": model("write C(g)", on(edited(g=R["g"].astype(str) + ",5"), "g"),
                       on(edited(g=R["g"].astype(str) + ",5"), "C(g)")),
    "many codes": model('.astype("category")', on(edited(g=R["id"].astype(str) + ",5"), "g"),
                        on(edited(g=(R["id"].astype(str) + ",5").astype("category")), "g")),
    "commas": model('decimal=","', on(reread(edited(time=R["time"].round()), COMMAS).assign(
        time=R["time"]), weights="z"), on(reread(R, COMMAS, decimal=","), weights="z")),
    "value labels": model("convert_categoricals=False", lambda: build("n", stata()),
                          lambda: build("n", stata(convert_categoricals=False)),
                          lambda: build("C(n)", stata())),
    "labelled weights": model("convert_categoricals", lambda: build(data=stata(), weights="n"),
                              lambda: build(data=stata(convert_categoricals=False), weights="n")),
    "cases": model("mend them", on(edited(g=R["g"].map({0: "u", 1: "U", 2: "v"})), "g"),
                   on(edited(g=R["g"].map({0: "u", 1: "u", 2: "v"})), "g")),
    "stops": model("from_episodes()", STAYS, from_stays(STAYS)),
    "moves as visits": model('observation="exact"', EXACT, on(EXACT, **EXACTLY)),
    "cut short": model("a last row", on(EXACT[EXACT["time"] < 6], **EXACTLY), on(EXACT, **EXACTLY)),
    "late deaths": model("a censored row", edited(time=R["time"].where(LIVE, R["time"] + 3)), on(
        pd.concat([edited(time=R["time"].where(LIVE, R["time"] + 3)),
                   R[LAST & LIVE].assign(time=8, state=99)]).sort_values(["id", "time"]), **ALIVE)),
    "restarted clock": through(after_gap, "column of entry dates", {"origin": "first"}, {}),
    "new effect": through(after_gap, "write 'original_id'", {"terms": "random(id)"},
                          {"terms": "random(original_id)"}),
    "restarted phases": through(partial(after_gap, phases={"a": 2}), "at its first gap", {},
                                {"whole": False}, lambda: build(
        data=edited(state=STATE.mask(LIVE & (R["time"] == 2), 99)), phases={"a": 2}, **ALIVE)),
}

TIMES = {
    "coded": model("make it missing", VISITS.assign(time=R["time"].mask(R.index == 4, 999)),
                   on(VISITS.assign(time=R["time"].mask(R.index == 4)), **DROP)),
    "packed days": model(DIGITS, PACKED, lambda: build(
        data=edited(time=eval(DIGITS, {"pd": pd, "column": PACKED["time"]})), **YEARS, **DROP)),
    "months": packed(calendar(12, 100), "column // 100 + (column % 100 - 1) / 12"),
    "weeks": packed(calendar(52, 100), "column // 100 + (column % 100 - 1) / 52.18"),
    "quarters": packed(calendar(4, 10), "column // 10 + (column % 10 - 1) / 4"),
    "dotted months": packed(calendar(12, 100) / 100, "column // 1 + (column % 1 * 100 - 1) / 12"),
    "dotted quarters": packed(calendar(4, 10) / 10, "column // 1 + (column % 1 * 10 - 1) / 4"),
    "century": model("DateOffset(years=100)", *(
        on(edited(time=DATES, born=born), time_unit="years", time_origin="born")
        for born in (BORN, BORN - pd.DateOffset(years=100)))),
    "bad date": model("Mend them",
                      on(edited(time=DATES.astype(str).mask(SECOND, "2002-13-01")), **YEARS),
                      on(edited(time=DATES.astype(str)), **YEARS)),
    "a month": model("whole dates",
                     on(edited(time=DATES.astype(str).mask(SECOND, "2002-01")), **YEARS),
                     on(edited(time=DATES.astype(str)), **YEARS)),
    "named months": model('format="%d %b %Y"', spelt("%d %b %Y"), parsed("%d %b %Y", "%d %b %Y")),
    "day or month": model("if the day comes first", spelt("%d/%m/%Y")[LIVE & (R["time"] < 2)], *(
        parsed(form, form) for form in ("%d/%m/%Y", "%m/%d/%Y"))),
    "text": model('decimal=","', reread(R, COMMAS), reread(R, COMMAS, decimal=",")),
    "day numbers": model('origin="1899-12-30"', on(edited(time=365 * R["time"]), **YEARS), *(
        on(edited(time=pd.to_datetime(365 * R["time"], unit="D", origin=origin)), **YEARS)
        for origin in ("1899-12-30", "1960-01-01"))),
    "origins": model("or a date, or a column", edited(time=DATES), *(
        on(edited(time=DATES, born=DATES[0]), time_unit="years", time_origin=origin)
        for origin in ("2001-01-01", "born"))),
    "zones": model("same type and time zone", *(
        on(edited(time=DATES, born=born), time_unit="years", time_origin="born")
        for born in (DATES[0].tz_localize("UTC"), DATES[0]))),
    "origin as text": model('format="%d %b %Y"', *(
        on(edited(time=DATES, born=born), time_unit="years", time_origin="born")
        for born in ("13 Jan 2000", pd.to_datetime("13 Jan 2000", format="%d %b %Y")))),
    "two origins": model("constant within", *(
        on(edited(time=DATES, born=born), time_unit="years", time_origin="born")
        for born in (DATES, DATES[0]))),
    "grid of dates": model("one date as `time_origin`",
                           on(edited(time=DATES), "time", grid=list(DATES[:3]), **YEARS),
                           on(edited(time=DATES), "time", grid=[0, 1], **YEARS),
                           on(edited(time=DATES), "time", grid=list(DATES[:3]), time_unit="years",
                              time_origin=DATES[0])),
    "weibull at zero": model('grid="continuous"', "weibull(time)", "weibull(time + 1)",
                             "gompertz(time)", on(R, "weibull(time)", grid="continuous"),
                             on(edited(time=R["time"] + 50), "weibull(time)")),
    "undefined": model("Mend those rows", "np.log(x)", "np.log(z)",
                       on(edited(x=R["z"]), "np.log(x)")),
}

HIDDEN = {
    "marks": model("True and False", on(edited(by="yes"), true_state="by", **WRONG),
                   on(edited(by=FIRST), true_state="by", **WRONG)),
    "idle marks": model("`censored` code", {"true_state": "first"},
                        on(gap("state", 99), **ALIVE)),
    "first state": model('"estimate" or a formula', WRONG,
                         *(WRONG | {"initial": way} for way in ({"a": 1}, "estimate", "x"))),
    "initial": model("such as {'a': 1}", WRONG | {"initial": [1, 0]}, WRONG | START),
    "seen once": model('initial="estimate"', on(ONCE, **START), on(ONCE, initial="estimate"),
                       on(ONCE, initial={"a": 0.9, "b": 0.1})),
    "right record": model("Remove it", {"misclassification": ["b->a", "a->a"]}, WRONG | START),
    "wrong death": model("or out of `death`", {"misclassification": ["dead->b"]} | START,
                         WRONG | START, {"misclassification": ["dead->b"], "death": None} | START),
    "fixed error": model("`constraints`", {"misclassification": {"b->a": 0.1}},
                         WRONG | START | {"constraints": "b as a:Intercept = -2"}),
    "no family": model('"family": "gaussian"', on(R, outcomes={"x": {}}), marked()),
    "listed outcomes": model('"family": "gaussian"', on(R, outcomes=["x"]), marked()),
    "normal": model('"gaussian"', marked(family="normal"), marked()),
    "trials": model("1 for yes or no", marked(1 * (NOISE > 0), family="binomial"),
                    marked(1 * (NOISE > 0), family="binomial", trials=1),
                    marked(1 * (NOISE > 0), edited(n=2), family="binomial", trials="n")),
    "bad count": model("make it missing", *(
        marked(np.where(SECOND, y, NOISE > 0), family="poisson") for y in (-9, NAN, 2))),
    "covariate": model('missing="drop"', marked(data=gap("x"), formula="x"), marked(formula="x"),
                       marked(data=gap("x"), formula="x", **DROP)),
    "undefined": model("change the term", marked(formula="np.log(x)"), marked(formula="x"),
                       marked(data=edited(x=R["z"]), formula="np.log(x)")),
    "never measured": model("Leave it out", marked(NAN), {}),
    "constant": model("Leave it out", marked(1), {}),
    "copies": model("Leave it missing", marked(COPIED), marked(COPIED.where(FIRST))),
    "random": model("Take them out", marked(formula="random(centre)"), marked()),
    "phases": model('{"ill": 2}', {"phases": 2}, {"phases": {"a": 2}}),
    "many phases": model("more than three", {"phases": {"a": 11}}, {"phases": {"a": 3}}),
    "phase intercept": model('Leave out the "0 +"', on(R, "0 + x", phases={"a": 2}),
                             on(R, "x", phases={"a": 2})),
}

NUMBERED = edited(state=STATE.map({"a": 1, "b": 2, "dead": 3}))
MATRIX = [[0, 1, 0], [1, 0, 1], [0, 0, 0]]
NAMES = ["a", "b", "dead"]
MANY = np.arange(len(R)).astype(str)
LONG = pd.DataFrame({"id": np.arange(10_010).repeat(2), "time": [0, 1] * 10_010, "state": "a"})
RANDOM = on(R, "random(centre)")
TERMS = {
    "forms": model("or a square matrix", {"transitions": "a->b"}, {},
                   {"transitions": dict.fromkeys(MOVES, "1")},
                   on(NUMBERED, transitions=MATRIX, death=3)),
    "no move": model("Give a dict", {"transitions": []}, {}),
    "bare matrix": model("Pass a DataFrame", {"transitions": MATRIX},
                         {"transitions": pd.DataFrame(MATRIX, NAMES, NAMES)}),
    "pair": model("(from, to)", {"transitions": ["a-b"]},
                  {"transitions": [("a", "b"), ("b", "a"), ("b", "dead")]}),
    "staying": model("remove it", {"transitions": [*MOVES, "a->a"]}, {}),
    "twice": model("Keep one", {"transitions": [*MOVES, "a->b"]}, {}),
    "a rate": model('Write "1"', *({"transitions": dict.fromkeys(MOVES, f)} for f in (0.1, "1"))),
    "many states": model("merge states", {"transitions": [f"{n}->a" for n in range(101)]}, {}),
    "no terms": model("leave the transition out",
                      {"transitions": dict.fromkeys(MOVES, "1") | {"a->dead": "0"}}, {},
                      {"transitions": dict.fromkeys([*MOVES, "a->dead"], "1")}),
    "listed": model('"age + sex"', {"terms": ["x", "z"]}, "x + z"),
    "comma": model("Join terms with +", "x, z", "x + z"),
    "idle power": model("I(x**2)", "x**2", "I(x**2)"),
    "not Python": model('Q("my x")',
                        *(on(edited(**{"my x": R["x"]}), f) for f in ("my x", 'Q("my x")'))),
    "lambda": model("into a function", "x.map(lambda v: v)", lambda: own(lambda t, x: x)),
    "quoted": model("without quotes", 'np.log("z")', "np.log(z)", 'np.log(Q("z"))'),
    "quoted pair": model("without quotes", 'random(g:"ill")', "random(g:ill)"),
    "long": model("Store it as a column", f"I({'-' * 7000}x)", "x"),
    "many terms": model("only the terms", ":".join(f"I(x + {n})" for n in range(9)), "x:z"),
    "lost column": model("copy it first", "weibull(time - t)", lambda: build(
        data=reshape.from_events(WAVES.assign(began=WAVES["t"]), **EVENT), grid="continuous",
        transitions={"a->b": "1", "b->dead": "weibull(time - began)"}, **EXACTLY)),
    "quoted group": model("without quotes", 'random("g", by=x)', "random(g, by=x)"),
    "vast matrix": model("merge states", {"transitions": np.ones((101, 101))}, {}),
    "vast frame": model("merge states", {"transitions": pd.DataFrame(np.ones((101, 101)))}, {}),
    "vast power": model("only the terms", f"({'+'.join('abcdefghijkl')})**12", "(x + z)**2"),
    "factor": model("C(x, Treatment(", "factor(g)", "C(g)", "C(g, Treatment(1))"),
    "boundary": model("lower_bound=", "bs(x, df=3, Boundary.knots=[-1, 1])",
                      "bs(x, df=3, lower_bound=-1, upper_bound=1)"),
    "log": model("np.log(x)", "log(z)", "np.log(z)"),
    "pmin": model("np.minimum(x, y)", "pmin(x, 0)", "np.minimum(x, 0)", "np.maximum(x, 0)"),
    "cut": model("piecewise(x, knots=", "cut(x, 3)", "piecewise(x, knots=[0])"),
    "truth": model("True and False", "I((x > 0) == TRUE)", "I((x > 0) == True)"),
    "by pairs": model("as a column", "pspline(x, by=g:ill)",
                      on(edited(both=R["g"] + 3 * R["ill"]), "pspline(x, k=4, by=C(both))")),
    "Surv": model("from_events", "Surv(time, ill)", from_events),
    "no condition": model("(x > 0)", "I(~x)", "I(~(x > 0))"),
    "either": model("I(a | b)", "(1 | ill)", "I((x > 0) | ill)"),
    "sum": model("1 * a + 1 * b", "I((x > 0) + (z > 2))", "I(1 * (x > 0) + 1 * (z > 2))",
                 "I((x > 0) | (z > 2))"),
    "other rows": model("standardize(x)", "I(x / x.std())", "standardize(x)",
                        on(edited(s=R["x"] / R["x"].std()), "s")),
    "constant": model("Remove the term", "C(0 * g)", "1"),
    "constant spline": model("Remove the term", "pspline(0 * x)", "1"),
    "one group": model("Remove the term", "random(0 * g)", "1"),
    "never finite": model("Change the term", "center(np.log(-1 - time))",
                          "center(np.log(1 + time))"),
    "bs at zero": model('cr() with constraints="center"', *(
        on(R, term, grid="continuous") for term in
        ("bs(np.log(time), df=4)", "pspline(np.log(time))",
         'cr(np.log(time), df=3, constraints="center")'))),
    "beyond bs": model("use pspline()", partial(beyond, "bs(z, df=3)"), beyond_spline),
    "levels in time": model("piecewise(time, knots=", *(
        on(VISITS, term, grid=0.5) for term in ("C(time)", "piecewise(time, knots=[1, 2])"))),
    "groups in time": model("Store them as a column", "random(time > 2)",
                            on(edited(late=R["time"] > 2), "random(late)")),
    "twins": model("just one of them is `shared`", "C(g) + random(g)", "C(g)", "random(g)"),
    "labels": model("Convert the column",
                    on(edited(s=MANY).astype({"s": "category"}), "gompertz(C(s))"),
                    on(edited(s=MANY.astype(float)), "gompertz(s)")),
    "no knots": model("knots=[5, 10]", "piecewise(time, [])", "piecewise(time, knots=[1, 2])"),
    "many knots": model("fewer `knots`", "piecewise(time, np.arange(3000))",
                        "piecewise(time, [1])"),
    "outer knots": model("Remove the others", "pspline(x, knots=[0, 5])", "pspline(x, knots=[0])"),
    "few values": model("Lower `k`", *(f'pspline(g, k={k}, knots="quantile")' for k in (9, 5))),
    "large k": model("Ten to forty", "pspline(x, k=300)", "pspline(x, k=40)"),
    "large surface": model("Five to ten", "tensor(x, z, k=20)", "tensor(x, z, k=10)"),
    "one margin": model("tensor(age, bmi, k=5)", "tensor(x, 5)", "tensor(x, z, k=5)"),
    "smooth product": model("`by` instead", "pspline(x):z", "pspline(x, by=z)"),
    "wide basis": model("fewer columns", "bs(x, df=3000)", "bs(x, df=4)"),
    "wide by": model("or lower `k`", "pspline(z, k=100, by=C(id // 4))",
                     "pspline(z, k=4, by=C(g))"),
    "wide product": model("simplify it", "C(id):C(centre)", "C(centre)"),
    "many levels": model("use random()",
                         *(on(LONG[:4200], f) for f in ("C(id)", "id", "random(id)"))),
    "many groups": model("Merge levels", on(LONG, "random(id)"),
                         on(LONG[:4200], "random(id // 99)")),
    "many effects": model("fewer transitions", on(LONG[:7000], "random(id)"),
                          on(LONG[:7000], transitions={"a->b": "random(id)", "b->dead": "1"})),
    "rough": model("Make it smoother", *(
        partial(own, f, grid="continuous") for f in (lambda t, x: t * 1e9 % 1, lambda t, x: t))),
    "shared": model('{"age": [[', on(R, "x", shared=["x"]), on(R, "x", shared={"x": [BOTH]})),
    "coding": model("same intercept", *(
        {"transitions": {"a->b": first, "b->a": "C(g)", "b->dead": "1"}, "shared": {"C(g)": BOTH}}
        for first in ("0 + C(g)", "C(g)"))),
    "one level": model("a whole random term", RANDOM | {"shared": {"random(centre)[1]": BOTH}},
                       RANDOM | {"shared": {"random(centre)": BOTH}}),
    "fixed effect": model("`smoothing`", RANDOM | {"constraints": "a->b:random(centre)[1] = 0"},
                          lambda: build(**RANDOM).fit(smoothing=10)),
    "contradiction": model("Remove one",
                           {"constraints": ["a->b:Intercept = 0", "a->b:Intercept = 1"]},
                           {"constraints": ["a->b:Intercept = 0"]}),
    "matrix": model("a matrix with 3 columns", {"constraints": np.eye(2)},
                    {"constraints": np.eye(3)[:1]}),
    "params": model("map names", lambda: build().loglike([0, 0]),
                    lambda: build().loglike([0, 0, 0]),
                    lambda: build().fit(dict.fromkeys(build().exog_names, -1))),
    "new level": model("Use one of: 0, 1, 2", *(
        lambda g=g: general.fit("C(g)").intensities(0, {"g": g}, draws=0) for g in (3, 2))),
    "new label": model("Use one of: False, True", *(
        lambda s=s: build("s", edited(s=R["x"] > 0)).fit().intensities(0, {"s": s}, draws=0)
        for s in ("yes", True))),
}
# fmt: on


def changed(call, table, **usual):
    """Return a reshaper of a small table. Keywords in capitals replace its columns."""

    def reshaped(**changes):
        columns = {key.lower(): changes.pop(key) for key in list(changes) if key.isupper()}
        data = changes.pop("data", pd.DataFrame(table | columns))
        return call(data, **usual | changes)

    return partial(through, reshaped)


LONGS = {"subject": "id", "time": "t", "state": "s"}
SEEN = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "s": "a"}
deaths = changed(reshape.add_deaths, SEEN | {"at": [2, 2, NAN, NAN]}, **LONGS, died="at", dead="d")
DOSES = pd.DataFrame({"id": [1, 1, 2], "t": [0, 0.5, 0], "dose": [1, 2, 3]})
doses = changed(reshape.add_covariates, SEEN, **LONGS, history=DOSES, unknown=99)
stays = changed(
    reshape.from_episodes,
    {"id": 1, "a": [0, 3], "b": [3, 8], "s": ["in", "out"], "to": ["out", None]},
    **{"subject": "id", "start": "a", "stop": "b", "from_": "s", "to": "to"},
)
WIDE = {"id": [1, 2], "ill": [1, NAN], "last": [3, 4], "died": [1, 0]}
EVENTS = {"b": "ill", "dead": ("last", "died")}
events = changed(reshape.from_events, WIDE, events=EVENTS, first="a", subject="id")
waves = changed(
    reshape.from_waves,
    {"id": [1, 2], "s1": "a", "s2": "b", "t1": 0, "t2": 2, "w": 1},
    **{"states": ["s1", "s2"], "times": ["t1", "t2"], "subject": "id"},
)
TEN = np.arange(10.0)
CROWD = pd.DataFrame({"id": TEN, "t": 0, "s": "a", "s1": "a", "s2": "b", "t1": 0, "t2": 2})
ILLS = CROWD[["id"]].assign(ill=NAN, last=2000 + TEN, died=1, entry=0)
CLOSED = {"end": 3, "alive": 99}
RIVALS = {"A": 0, "B": 3, "S": "in", "TO": ["out", "dead"]}
DAYS = pd.to_datetime(["2001-01-01", "2001-03-09"] * 2)
BMI = {"varying": {"v": ["v1", "v2"]}}


def with_doses(**options):
    history = pd.DataFrame({"id": 1, "time": [0, 0.5], "dose": [1, 2]})
    plan = {"subject": "id", "time": "time", "state": "state", "unknown": 99}
    data = reshape.add_covariates(LONE.assign(state=["a", "dead"]), history, **plan)
    return build(data=data, death=None, **options)


def doses_dropped():
    history = R[["id", "time", "x"]][1:].rename(columns={"x": "dose"})
    with pytest.warns(Warning, match="first measurement"):
        data = reshape.add_covariates(
            R, history, subject="id", time="time", state="state", unknown=9
        )
    build("dose", data, **DROP)


# fmt: off
RESHAPING = {
    "no id": deaths("or remove the row", {"ID": [1, 1, 2, NAN]}, {},
                    {"data": pd.DataFrame(SEEN | {"at": 2})[:3]}),
    "no original": deaths("Fill it in",
                          {"ID": ["1", "1", "2#2", "2#2"], "ORIGINAL_ID": [1, 1, NAN, NAN]},
                          {"ID": ["1", "1", "2#2", "2#2"], "ORIGINAL_ID": [1, 1, 2, 2]}),
    "two deaths": deaths("the same, or none", {"AT": [2, 3, NAN, NAN]}, {},
                         {"AT": [NAN, 3, NAN, NAN]}),
    "measured": deaths("Leave it out", {"measured": ["t"]}, {"measured": []}),
    "infinite": deaths("Make them missing", {"AT": [2, 2, np.inf, np.inf]}, {}),
    "kinds": deaths("in one form", {"T": DAYS}, {"T": DAYS, "AT": pd.Timestamp("2002-01-01")}),
    "by month": deaths("whole dates", {"T": DAYS, "AT": "2002-01"},
                       {"T": DAYS, "AT": "2002-01-15"}),
    "ghost": deaths("make it missing", {"AT": [2, 2, -9, -9]}, {}, {"AT": [2, 2, 1.5, 1.5]}),
    "living cause": deaths("labels of their own", {"WHY": "a", "cause": "why"},
                           {"WHY": ["c", "c", None, None], "cause": "why"}),
    "cause column": deaths("pass cause='d'", {"AT": 2, "D": ["u", "u", "v", "v"]},
                           {"AT": 2, "D": ["u", "u", "v", "v"], "cause": "d", "dead": "?"}),
    "cause alone": deaths("Fill in the times", {"WHY": "c", "cause": "why"},
                          {"WHY": "c", "cause": "why", "AT": 2}),
    "last contact": deaths("left missing",
                           {"data": CROWD.assign(at=2, e=1), "end": "e", "alive": 9},
                           {"data": CROWD.assign(at=2, e=NAN), "end": "e", "alive": 9},
                           {"data": CROWD.assign(at=2), **CLOSED}),
    "undated": deaths('mark them "panel"', {"S": ["a", "a", "a", "d"]}, lambda: build(
        data=edited(how=np.where(UNDATED, "panel", HOW)), observation="how")),
    "in both": doses("drop it from one", {"DOSE": 1}, {}),
    "no time": doses("Fill it in", {"T": [0, NAN, 0, 1]}, {}),
    "no dose time": doses("or remove the row", {"history": DOSES.assign(t=[0, NAN, 0])}, {},
                          {"history": DOSES.drop(1)}),
    "two doses": doses("Keep one", {"history": DOSES.assign(t=0)}, {"history": DOSES.drop(1)}),
    "strangers": doses("the same way", {"ID": ["p1", "p1", "p2", "p2"]}, {}),
    "late doses": doses("add earlier values", {"history": DOSES[1:]}, {}, doses_dropped),
    "denied death": through(with_doses, "censored={99: ['a', 'b', 'dead']}", ALIVE,
                            {"censored": {99: NAMES}}, {"censored": {99: ["a", "b"]}}),
    "backwards": stays("Mend it", {"B": [3, 2]}, {}),
    "status alone": stays("Give both", {"to": None, "status": "a"}, {"OK": [1, 0], "status": "ok"}),
    "status codes": stays("== <the event's code>", {"OK": [2, 1], "status": "ok"},
                          {"OK": np.array([2, 1]) == 2, "status": "ok"}),
    "no status": stays("Fill it in", {"OK": [1, NAN], "status": "ok"},
                       {"OK": [1, 0], "status": "ok"}),
    "repeated events": stays("number the states", {"S": 0, "TO": 0, "OK": 1, "status": "ok"},
                             {"S": [0, 1], "TO": [1, 2], "OK": 1, "status": "ok"}),
    "one state": stays("add a column of it", {"from_": "in"},
                       {"IN": "in", "from_": "in", "TO": None}),
    "rivals": stays("as `status`", RIVALS, RIVALS | {"OK": [1, 0], "status": "ok"}),
    "two moves": stays("Mend column 'ok'",
                       *(RIVALS | {"OK": ok, "status": "ok"} for ok in (1, [1, 0]))),
    "all idle": stays("Check `start` and `stop`", {"stop": "a", "TO": None}, {}),
    "overlap": stays("Mend the times", {"B": [4, 8]}, {}),
    "astray": stays("make it missing", {"TO": ["none", None], "S": "in"}, {"TO": None, "S": "in"},
                    {}),
    "instant": stays("ties=0.5", {"A": 0, "B": [0, 8]}, {"A": 0, "B": [0, 8], "ties": 0.5}),
    "inclusive": stays("add one day", {"B": [2, 7]}, {},
                       lambda: after_gap(transitions=BOTH, death=None).fit(
        cov_type="cluster", cov_kwds={"groups": "original_id"})),
    "subject's name": stays("Rename it", {"STATE": 1, "subject": "state"}, {}),
    "events": events('"dead": ("last_seen", "died")', {"events": ["ill"]}, {}),
    "repeats": events("another `subject`", {"ID": 1}, {"ID": 1, "KEY": [1, 2], "subject": "key"},
                      {"data": pd.DataFrame(WIDE)[:1]}, from_stays(STAYS)),
    "no start": events("Fill it in", *({"IN": at, "start": "in"} for at in ([0, NAN], 0))),
    "no first": events("Fill it in", *({"S": s, "first": "s"} for s in (["a", None], "a"))),
    "early event": events("`first` as a column", {"ILL": [-9, NAN]}, {"ILL": NAN},
                          {"ILL": NAN, "S": ["b", "a"], "first": "s"}),
    "late entry": events("leave out those", {"IN": [0, 5], "start": "in"},
                         {"data": pd.DataFrame(WIDE | {"in": [0, 5]})[:1], "start": "in"}),
    "no status of event": events("Fill them in", {"DIED": [1, NAN]}, {}),
    "tie": events("a pair of columns", {"ILL": [3, NAN]}, {"ILL": NAN},
                  {"ILL": [3, NAN], "ties": 0.1},
                  {"ILL": [3, 4], "WAS": 0, "events": EVENTS | {"b": ("ill", "was")}}),
    "everybody": events("make it missing", {"data": ILLS.assign(ill=0, last=TEN + 1), "ties": 0.1},
                        {"data": ILLS.assign(last=TEN + 1)}),
    "no end": events("Give it as `end`",
                     *({"events": {"b": "ill"}, "end": e} for e in (None, "last"))),
    "unwatched": events("earlier times as `end`", *(
        {"ILL": [3, 2], "WAS": 0, "events": EVENTS | {"b": ("ill", "was")}, "end": end}
        for end in (None, "ill"))),
    "calendar": events("time of entry as `start`", {"data": ILLS}, {"data": ILLS, "start": 1999},
                       {"data": ILLS, "start": "entry"}),
    "varying": waves('{"bmi": [', {"varying": ["w"]}, {"varying": {"v": ["w", "w"]}}),
    "unmeasured": waves("Write None", {"varying": {"v": ["w"]}}, {"varying": {"v": ["w", None]}}),
    "no state": waves("censoring code", {"S2": ["b", None]}, {"S2": ["b", 99]}),
    "no wave time": waves("add_deaths()", {"T2": [2, NAN]}, lambda: general.deaths()),
    "no wave": waves("Check `states` and `times`", {"S1": None, "S2": None, "times": [0, 1]},
                     {"times": [0, 1]}),
    "disorder": waves("`na_values`", {"T2": [2, -9], "S2": ["b", -9]},
                      {"T2": [2, -9], "S2": ["b", -9], "na_values": [-9]}, {}),
    "codings": waves("recode one", {"data": CROWD.assign(v1=TEN % 2, v2=TEN % 2 + 1)} | BMI,
                     {"data": CROWD.assign(v1=TEN % 2, v2=TEN % 2)} | BMI),
}
# fmt: on

KINDS = {"table": TABLES, "time": TIMES, "hidden": HIDDEN, "term": TERMS, "reshape": RESHAPING}
REMEDIES = {f"{kind}: {name}": row for kind, own in KINDS.items() for name, row in own.items()}


@pytest.mark.parametrize("name", REMEDIES)
def test_each_remedy_is_offered_and_works(name):
    offer, slip, *remedies = REMEDIES[name]
    general.test_a_remedy_is_offered_and_works(slip, offer, lambda: [one() for one in remedies])


def test_a_function_that_has_changed_is_restored_or_built_again():
    class Scale:
        factor = 1

        def __call__(self, time, x):
            return self.factor * x

    before = own(Scale()).fit()
    Scale.factor = 2
    with pytest.raises(ValueError, match="Restore that, or build the model again"):
        before.intensities(0, {"x": 1}, draws=0)
    own(Scale()).fit().intensities(0, {"x": 1}, draws=0)
    Scale.factor = 1
    before.intensities(0, {"x": 1}, draws=0)


def test_a_narrow_window_is_found_as_a_function_of_one_difference(monkeypatch):
    monkeypatch.setattr(curves, "_MOST_SAMPLES", 2**14)  # as if there were very many subjects

    def window(time, onset=0):
        return np.exp(-(((time - 2.1 * onset - 2.3) / 0.002) ** 2))

    plan = {"subject": "id", "transitions": MOVES, "grid": "continuous"}
    with pytest.warns(Warning, match="one difference"):
        MultiStateMarkov.from_formula("state ~ time", R, covariates="window(time, x)", **plan)
    MultiStateMarkov.from_formula("state ~ time", R, covariates="window(time - 2.1 * x)", **plan)
