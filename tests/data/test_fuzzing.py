"""Whatever is thrown at the reshapers and the parsers, only our own errors come out."""

import contextlib
import os
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import DataError, SpecificationError, reshape
from tests import studies

ROUNDS = int(os.environ.get("MSM_FUZZ_ROUNDS", "300"))
DAY = pd.Timestamp("2020-01-01")
ODD = [
    None,
    np.nan,
    -9,
    0,
    1,
    2.5,
    np.inf,
    "",
    ".",
    "a",
    b"a",
    "1",
    "2020-01-01",
    "1/2/2020",
    DAY,
    True,
    pd.NA,
    pd.Timedelta(days=2),
    [1],
]
NAMES = ["id", "a", "b", "c", "d", "time", "nowhere", None, 0, 2.5, DAY, ["a"], ("a", "b")]


@contextlib.contextmanager
def only_our_errors(what):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            yield
        except (DataError, SpecificationError):
            pass
        except Exception as error:
            raise AssertionError(f"{error!r} from {what}") from error


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def spoilt(rng, frame):
    """Change the type or the cells of a column or two."""
    frame = frame.copy()
    for name in rng.choice(frame.columns, rng.integers(3), replace=False):
        values, how = list(frame[name]), rng.integers(7)
        if how < 3:
            for at in rng.choice(len(values), [1, 2, len(values)][how], replace=False):
                values[at] = pick(rng, ODD)
            frame[name] = pd.Series(values, dtype=object).infer_objects()
        elif how == 3:
            frame[name] = DAY + pd.to_timedelta(frame[name], unit="D")
        else:
            frame[name] = frame[name].astype(["category", str, "Float64"][how - 4])
    return frame.head(pick(rng, [0, 1, 9, 9, 9, 9]))


@pytest.mark.parametrize("name", reshape.__all__)
def test_reshapers(name):
    rng, made = np.random.default_rng(0), 0
    wide = pd.DataFrame(
        {"id": range(4), "a": [0, 0, 1, 1], "b": [2, 3, 1, 4], "c": [1, 0, 1, 0], "d": [5, 6, 7, 9]}
    )
    long = pd.DataFrame(
        {
            "id": [1, 1, 2, 2],
            "a": [0, 2, 0, 1],
            "b": [2, 5, 1, 1],
            "c": [1, 2, 1, 2],
            "d": [2, 3, 2, 1],
        }
    )
    table, arguments = {
        "from_waves": (
            wide,
            {
                "states": ["c", "d"],
                "times": ["a", "b"],
                "subject": "id",
                "varying": {"x": ["a", None]},
                "na_values": [-9],
            },
        ),
        "from_events": (
            wide,
            {
                "events": {2: ("b", "c"), 3: "d"},
                "first": 1,
                "start": "a",
                "end": 8,
                "ties": 0.5,
                "subject": "id",
            },
        ),
        "from_episodes": (
            long,
            {
                "subject": "id",
                "start": "a",
                "stop": "b",
                "from_": "c",
                "to": "d",
                "status": None,
                "ties": 0.5,
            },
        ),
        "add_deaths": (
            long.assign(b=[7, 7, 9, 9]),
            {
                "subject": "id",
                "time": "a",
                "state": "c",
                "died": "b",
                "dead": 3,
                "end": 8,
                "alive": "?",
            },
        ),
        "add_events": (long, {"subject": "id", "time": "a", "state": "c", "end": 8, "alive": "?"}),
        "add_covariates": (long, {"subject": "id", "time": "a", "state": "c", "unknown": 99}),
    }[name]
    for _ in range(ROUNDS):
        given = {**arguments, "data": spoilt(rng, table)}
        if name == "add_covariates":
            given["history"] = spoilt(
                rng, pd.DataFrame({"id": [1, 1, 2], "a": [0, 1, 0], "x": [1, 2, 3]})
            )
        if name == "add_events":
            moves = {"id": [1, 1, 2], "a": [1, 2, 3], "c": [2, 2, 3], "d": [1, None, 3], "x": 1}
            given["events"] = spoilt(rng, pd.DataFrame(moves))
        if rng.random() < 0.4:
            given[pick(rng, list(arguments))] = pick(rng, NAMES + ODD)
        with only_our_errors(given):
            made += len(getattr(reshape, name)(**given)) > 0
    assert made > ROUNDS / 10


def sentence(rng, words):
    return "".join(pick(rng, words) for _ in range(rng.integers(1, 8)))


SIGNS = [
    " + ",
    " + ",
    " - ",
    "*",
    ":",
    "**",
    "/",
    "(",
    ")",
    ",",
    " ",
    "2",
    "0",
    "1",
    "=",
    "'",
    "[",
    "~",
    "\\",
    "\n",
    "é",
    "1e999",
    "\0",
]
TERMS = [
    "x",
    "t",
    "sex",
    "site",
    "C(",
    "I(",
    "np.log(",
    "pspline(t",
    "pspline(x, k=",
    "piecewise(t,",
    "bs(x, df=3)",
    "weibull(t)",
    "Q('x')",
    "by=",
    "None",
    "C(site, ",
]
ARGUMENTS = {
    "covariates": lambda rng: sentence(rng, SIGNS + 3 * TERMS),
    "formula": lambda rng: sentence(
        rng, [*SIGNS, "state", "t", " ~ ", " ~ ", "Q('t')", "state ~ "]
    ),
    "constraints": lambda rng: pick(
        rng,
        [
            sentence(rng, [*SIGNS, *["1->2:x", " = ", "1->3:sex", "1->2"] * 4]),
            pick(rng, ODD),
            [pick(rng, ODD)],
        ],
    ),
    "shared": lambda rng: {
        pick(rng, ["sex", "1", *ODD[:-1], sentence(rng, SIGNS + TERMS)]): pick(
            rng, [["1->2", "1->3"], pick(rng, ODD), [pick(rng, ODD), "1->2"]]
        )
    },
    "transitions": lambda rng: pick(
        rng,
        [
            [
                *studies.MOVES,
                sentence(rng, ["1", "2", "3", "->", "<->", "-", ">", " ", "a", "nan"]),
            ],
            [*studies.MOVES, (pick(rng, ODD), pick(rng, ODD))],
            [
                [pick(rng, [1, 1, 1, 1, 1, 0, *ODD]) for _ in range(pick(rng, [3, 3, 3, 2]))]
                for _ in range(3)
            ],
            {move: pick(rng, ["1", "1", "x", *ODD]) for move in studies.MOVES},
            pick(rng, ODD),
        ],
    ),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_parsers(name):
    rng, refused = np.random.default_rng(0), ROUNDS
    for _ in range(ROUNDS):
        given = {name: ARGUMENTS[name](rng)}
        with only_our_errors(given):
            studies.model(studies.illness(40), **given)
            refused -= 1
    assert refused > ROUNDS / 10
