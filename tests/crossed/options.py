"""The options that are crossed, and one simulated study told in any combination of them."""

import warnings
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd

from statsmodels_msm import DataWarning, MultiStateMarkov, simulate
from tests import studies

OPTIONS = {
    "weights": ["none", "counts", "survey"],
    "scheme": ["panel", "undated", "exact", "mixed"],
    "grid": ["observed", "step", "continuous"],
    "hazard": ["gompertz", "piecewise", "spline", "quantile", "cyclic", "tensor"],
    "extra": [False, "random", "offset", "prior"],
    "hidden": [False, "misrecorded", "outcomes", "phases"],
    "errors": ["opg", "oim", "robust"],  # survey weights have clustered ones instead
    "censoring": [False, True],
    "dates": [False, True],
    "shared": [False, True],
    "constraints": [False, True],
}
SUBJECTS = 250
PHASES = {"1[1]->1[2]": 0, "1[1]->2": -0.7, "1[2]->2": -2, "1[1]->3": -2.8, "1[2]->3": -2.8}
PHASES = {f"{name}:Intercept": value for name, value in PHASES.items()}
PHASES_REPLACE = ("1->2:Intercept", "1->3:Intercept")
TIMED = ["exact", "entry"]
EPOCH = pd.Timestamp("2001-03-04")


def pairs_in(case):
    settled = {"errors"} if case["weights"] == "survey" else set()
    return set(combinations([item for item in case.items() if item[0] not in settled], 2))


def every_pair():
    pairs = {
        ((a, x), (b, y))
        for a, b in combinations(OPTIONS, 2)
        for x, y in product(OPTIONS[a], OPTIONS[b])
    }
    return {pair for pair in pairs if pair[0] != ("weights", "survey") or pair[1][0] != "errors"}


def covering_cases():
    """Choose few cases, greedily, that between them hold every pair of options."""
    rng, wanted, cases = np.random.default_rng(0), every_pair(), []
    while wanted:
        drawn = [{k: v[rng.integers(len(v))] for k, v in OPTIONS.items()} for _ in range(300)]
        cases.append(max(drawn, key=lambda case: len(pairs_in(case) & wanted)))
        wanted -= pairs_in(cases[-1])
    return cases


def counted_cases():
    """Give dated moves and prompted visits to few cases, that hold every value of each option."""
    return [
        {
            name: values[(at + turn) % len(values)]
            for turn, (name, values) in enumerate(OPTIONS.items())
        }
        | {"counted": True}
        for at in range(max(map(len, OPTIONS.values())))
    ]


@cache
def _histories(scheme, phased):
    people = studies.illness(SUBJECTS).drop_duplicates("id")
    visits = np.random.default_rng(3).uniform(0.6, 1.6, (SUBJECTS, 6)).cumsum(axis=1)

    def seen(**how):
        given = {"visits": visits, "exog": people[["x", "sex"]], "initial": people["state"]}
        truth = {k: v for k, v in studies.TRUTH.items() if not (phased and k in PHASES_REPLACE)}
        given |= {"params": truth | PHASES, "phases": {1: 2}} if phased else {"params": truth}
        return simulate(studies.FORMULAS, time="t", rng=4, **given, **how)

    if scheme != "mixed":
        how = "exact" if scheme == "exact" else "panel"
        return seen(observation=how, death=None if scheme == "undated" else 3)
    exact, panel = seen(observation="exact"), seen(death=3)
    panel = panel.assign(how=np.where(panel["state"] == 3, "entry", "panel"))
    both = pd.concat([exact[exact["id"] % 2 == 0].assign(how="exact"), panel[panel["id"] % 2 == 1]])
    return both.sort_values(["id", "t"], ignore_index=True)


@cache
def _with_counted_events(scheme, phased):
    """Tell the exact histories as a register of onsets, with scheduled and prompted visits."""
    rng = np.random.default_rng(5)
    rows = []
    for who, path in _histories("exact", phased).groupby("id"):
        times, states = path["t"].to_numpy(), path["state"].to_numpy()
        watched = scheme == "exact" or (scheme == "mixed" and who % 2 == 0)
        own = [(times[0], states[0], "panel")]
        for start, end, state, after in zip(times, times[1:], states, states[1:], strict=False):
            visits = rng.uniform(start, end, rng.poisson(0.15 * state**2 * (end - start)))
            own += [(t, state, "prompted") for t in visits]
            if watched:
                own.append((end, after, "exact"))
                continue
            own += [(t, state, "panel") for t in np.arange(np.floor(start) + 1, end)]
            if after == 3 and scheme == "undated":
                own.append((np.ceil(end), 3, "panel"))
            elif after > state or end == times[-1]:
                own.append((end, after, "entry" if after > state else "panel"))
        rows += [(who, *row, *path[["x", "sex"]].iloc[0]) for row in sorted(own)]
    table = pd.DataFrame(rows, columns=["id", "t", "state", "how", "x", "sex"])
    return table.astype({"sex": int})


def _veiled(data, with_errors, exact):
    """Add a marker of the state. Where moves are not timed, perhaps misrecord some states too."""
    rng, living = np.random.default_rng(6), data["state"] < 3
    data = data.assign(y=(1.5 * data["state"] + rng.normal(size=len(data))).where(living))
    sure = ~data["id"].duplicated() | data.get("how", pd.Series("panel", data.index)).isin(TIMED)
    if exact:
        return data.assign(sure=True)
    wrong = with_errors & living & ~sure & (rng.random(len(data)) < 0.12)
    return data.assign(state=data["state"].mask(wrong, 3 - data["state"]), sure=sure)


@dataclass(frozen=True)
class Telling:
    """A case, and a way to tell it that must not matter."""

    case: tuple
    labels: tuple = (1, 2, 3)
    unit: float = 1  # times are so many times larger
    shift: float = 0  # of the covariate x
    scale: float = 1  # of the weights
    copies: bool = False
    shuffled: bool = False

    def __getitem__(self, option):
        return dict(self.case, counted=("counted", True) in self.case)[option]

    def but(self, **changes):
        return replace(self, **changes)

    def move(self, source, target):
        return f"{self.labels[source - 1]}->{self.labels[target - 1]}"

    @property
    def profile(self):
        return {"x": 0.5 + self.shift, "sex": 1, "z": 0.2, "centre": 3}

    def table(self):
        histories = _with_counted_events if self["counted"] else _histories
        data = histories(self["scheme"], self["hidden"] == "phases")
        watched = data["how"].shift(-1) == "exact" if self["counted"] else None
        moves = data["state"].where(data["how"].isin(TIMED) | watched) if self["counted"] else None
        if self["hidden"] in ("misrecorded", "outcomes"):
            data = _veiled(data, self["hidden"] == "misrecorded", self["scheme"] == "exact")
        data = studies.hidden(data, 0.15) if self["censoring"] else data
        if self["counted"]:  # a register's states are known, as is one that is watched
            data = data.assign(state=moves.fillna(data["state"]).astype(int))
        spread = {"none": 0, "counts": 1, "survey": 0.37}[self["weights"]]
        data = data.assign(w=self.scale * (1 + spread * (data["id"] % 3)), home=data["id"] // 4)
        data = data.assign(centre=data["id"] // 32, z=np.sin(data["id"]))
        if self.copies:
            data = data.loc[data.index.repeat(data["w"].astype(int))]
            data = data.assign(id=10 * data["id"] + data.groupby(level=0).cumcount(), w=1)
            data = data.sort_values(["id", "t"], ignore_index=True)
        names = {**dict(zip((1, 2, 3), self.labels, strict=True)), 99: 99}
        time = data["t"] * self.unit
        if self["dates"]:
            time = EPOCH + pd.to_timedelta(data["t"] * 365.25, unit="D")
        data = data.assign(t=time, state=data["state"].map(names), x=data["x"] + self.shift)
        if self.shuffled:  # and untidy in other ways too
            padded = data["state"].astype(str) + np.resize(["", " "], len(data))
            data = data.assign(state=padded.str.upper().str.encode("ascii"))
            data = data.sample(frac=1, random_state=0).set_index(["id", "t"])
        return data

    def arguments(self):
        baseline = {
            "gompertz": "gompertz(t)",
            "piecewise": f"piecewise(t, knots=[{3 * self.unit}, {5 * self.unit}])",
            "spline": "pspline(t, k=5)",
            "quantile": "pspline(t, k=5, knots='quantile')",
            "cyclic": f"pspline(t, k=4, period={4 * self.unit})",
            "tensor": "tensor(t, z, k=4)",
        }[self["hazard"]]
        formulas = {(1, 2): f"{baseline} + x + sex", (2, 1): "x", (1, 3): "sex", (2, 3): "t + sex"}
        more = {"random": " + random(centre)", "offset": " + offset(z / 5)"}.get(self["extra"], "")
        formulas |= {pair: formulas[pair] + more for pair in [(2, 1), (2, 3)]}
        arguments = {
            "subject": "id",
            "transitions": {self.move(*pair): text for pair, text in formulas.items()},
            "death": None if self["scheme"] == "undated" else self.labels[2],
            "observation": {"exact": "exact", "mixed": "how"}.get(self["scheme"], "panel"),
            "grid": 0.5 * self.unit if self["grid"] == "step" else self["grid"],
            "censored": 99 if self["censoring"] else None,
            "weights": None if self["weights"] == "none" and self.scale == 1 else "w",
        }
        if self["extra"] == "background":
            table = pd.DataFrame({"since": [0, 0, 2.7, 2.7], "sex": [0, 1, 0, 1]})
            arguments["background"] = {
                "table": table.assign(rate=np.array([1, 2, 2, 3]) / (200 * self.unit)),
                "by": {"since": f"t / {self.unit}", "sex": "sex"},
                "transitions": [self.move(1, 3), self.move(2, 3)],
            }
        if self["dates"]:
            arguments |= {"time_unit": {1: "years", 12: "months"}[self.unit], "time_origin": EPOCH}
        if self["shared"]:
            arguments["shared"] = {"sex": [self.move(1, 3), self.move(2, 3)]}
            if self["extra"] == "random":
                arguments["shared"]["random(centre)"] = [self.move(2, 1), self.move(2, 3)]
        if self["constraints"]:
            arguments["constraints"] = f"{self.move(2, 1)}:x = -0.5 * {self.move(1, 2)}:x"
        well, ill, dead = self.labels
        if self["counted"]:
            arguments |= {"observation": "how", "dated": [self.move(1, 2)]}
            arguments["visit_rates"] = {well: "sex", ill: f"{baseline} + x{more}"}
        if self["hidden"] in ("misrecorded", "outcomes"):
            arguments["outcomes"] = {"y": {"family": "gaussian", "formula": "sex"}}
        if self["hidden"] == "outcomes":
            arguments["initial"] = "sex"
        if self["hidden"] == "misrecorded" and self["scheme"] != "exact":
            arguments |= {"misclassification": [f"{well}<->{ill}"], "true_state": "sure"}
        if self["hidden"] == "phases":  # so few subjects need help to identify them
            onward = f"{well}[1]->{well}[2]:Intercept = {-np.log(self.unit)}"
            alike = f"{well}[1]->{dead}:Intercept = {well}[2]->{dead}:Intercept"
            arguments["constraints"] = [
                onward,
                alike,
                *filter(None, [arguments.get("constraints")]),
            ]
            arguments["phases"] = {well: 2}
        return arguments

    def model(self, table=None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if self.shuffled else "error", DataWarning)
            table = self.table() if table is None else table
            return MultiStateMarkov.from_formula("state ~ t", table, **self.arguments())

    def fit(self):
        errors = {"cov_type": self["errors"]}
        if self["weights"] == "survey":
            errors = {"cov_type": "cluster", "cov_kwds": {"groups": "home"}}
        prior = 0.3 if self["extra"] == "prior" else None
        return self.model().fit(
            smoothing="reml", prior=prior, starts=2 if self["hidden"] else None, **errors
        )
