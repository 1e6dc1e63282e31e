"""Coverage and the size of tests in stratified cluster samples, with informative weights.

python -m tests.validation.survey [study] [samples] [the correlation of neighbours]

A study is `estimates`, `jackknife`, `checks`, `smooths` or `bootstrap`.
It prints the figures of docs/validation.md. The population is simulated event by event,
without the package. Neighbours' chances are joined by a normal copula, so that each person alone
follows the model exactly, and the truth is known.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov, Survey

MOVES = {"1->2": (-2.6, 0.3), "2->1": (-1.7, 0.0), "1->3": (-3.3, -0.4), "2->3": (-1.9, -0.3)}
SOURCE, TARGET = np.array([[int(move[0]), int(move[-1])] for move in MOVES]).T
TERMS = ("Intercept", "female")
TRUTH = pd.Series(
    {f"{move}:{term}": own[at] for move, own in MOVES.items() for at, term in enumerate(TERMS)}
)
ILL_AT_FIRST = 0.2
WAVES = np.arange(0.0, 13, 3)
PEOPLE = 150  # in a unit, of whom about 45 are drawn
MOST_MOVES = 12
WOMAN = {"female": 1}


def rates(female):
    intercept, effect = np.transpose(list(MOVES.values()))
    return np.exp(intercept + effect * female)


def population(rng, strata, units, correlation):
    """Return each person of some units, with the times of their moves and the states after.

    A stratum is a band of the units' risk of a first illness.
    """
    stratum = np.arange(strata).repeat(units)
    shared = rng.normal(size=(len(stratum), MOST_MOVES + 1, len(MOVES)))
    shared[:, 1, 0] = special.ndtri((stratum + rng.random(len(stratum))) / strata)
    unit = np.arange(len(stratum)).repeat(PEOPLE)
    own = rng.normal(size=(len(unit), *shared.shape[1:]))
    chance = special.ndtr(np.sqrt(correlation) * shared[unit] + np.sqrt(1 - correlation) * own)
    people = pd.DataFrame({"stratum": stratum[unit], "unit": unit % units})
    people["female"] = rng.integers(2, size=len(unit))
    people["idle"] = rng.normal(size=len(stratum))[unit] + rng.normal(size=len(unit))  # no effect
    rate = rates(people[["female"]].to_numpy())
    times = [np.zeros(len(unit))]
    states = [np.where(chance[:, 0, 0] < ILL_AT_FIRST, 2, 1)]
    for draws in chance[:, 1:].swapaxes(0, 1):
        possible = states[-1][:, None] == SOURCE
        due = np.where(possible, times[-1][:, None] - np.log(draws) / rate, np.inf)
        times.append(due.min(axis=1))
        states.append(np.where(possible.any(axis=1), TARGET[due.argmin(axis=1)], states[-1]))
    return people, np.transpose(times), np.transpose(states)


def sample(seed, strata=15, units=2, correlation=0.04, exact=False):
    """Draw people by their stratum and by how soon they are ill. A tenth are seen only once."""
    rng = np.random.default_rng(seed)
    people, times, states = population(rng, strata, units, correlation)
    soon_ill = ((states == 2) & (times < 6)).any(axis=1)
    chance = np.where(soon_ill, 0.45, 0.18) * (0.7 + 0.6 * people["stratum"] / strata)
    people["weight"] = 1000 / chance
    last = np.where(rng.random(len(people)) < 0.1, 0, WAVES[-1])
    seen = (times > 0) & (times < last[:, None]) & (exact | (states == 3))
    events = pd.DataFrame({"id": seen.nonzero()[0], "time": times[seen], "state": states[seen]})
    at_waves = np.take_along_axis(states, (times[:, None] <= WAVES[:, None]).sum(axis=2) - 1, 1)
    who, wave = np.nonzero((at_waves < 3) & (last[:, None] >= WAVES))
    visits = pd.DataFrame({"id": who, "time": WAVES[wave], "state": at_waves[who, wave]})
    drawn = people[rng.random(len(people)) < chance]
    rows = pd.concat([visits, events]).join(drawn, on="id", how="inner")
    return rows.sort_values(["id", "time"], ignore_index=True)


def jackknifed(data):
    """Return the table with a column of weights for each unit left out, and their design."""
    sizes = data.groupby("stratum")["unit"].nunique()
    columns = {}
    scales = []
    for stratum, unit in data.groupby(["stratum", "unit"]).groups:
        size = sizes[stratum]
        factor = np.where(data["unit"] == unit, 0, size / (size - 1))
        columns[f"r{len(columns)}"] = data["weight"] * np.where(
            data["stratum"] == stratum, factor, 1
        )
        scales.append((size - 1) / size)
    return data.assign(**columns), Survey(replicates=list(columns), scale=scales)


def model(data, covariates="female", **more):
    design = {"survey": Survey(strata="stratum", units="unit"), "weights": "weight"}
    common = {"subject": "id", "transitions": list(MOVES), "death": 3}
    arguments = {**design, **common, "covariates": covariates, **more}
    return MultiStateMarkov.from_formula("state ~ time", data, **arguments)


def healthy_years():
    """Return a woman's expected time in state 1."""
    matrix = np.zeros((2, 3))
    matrix[SOURCE - 1, TARGET - 1] = rates(1)
    leaving = np.diag(matrix.sum(axis=1)) - matrix[:, :2]
    return ([1 - ILL_AT_FIRST, ILL_AT_FIRST] @ np.linalg.inv(leaving))[0]


def holds(estimate, truth):
    row = estimate.select(to=1).summary_frame().iloc[0]
    return row["lower"] <= truth <= row["upper"]


def covered(intervals):
    return ((intervals[0] <= TRUTH) & (intervals[1] >= TRUTH)).mean()


def of_predictions(results, label, **options):
    shares = results.observed_prevalence(0, WOMAN, "I(time > 0)", **options)
    years = results.life_expectancy(0, np.inf, WOMAN, initial=shares, **options)
    return {
        f"covers: prevalence, {label}": holds(shares, 1 - ILL_AT_FIRST),
        f"covers: healthy life expectancy, {label}": holds(years, healthy_years()),
    }


def estimates(data, **design):
    results = model(data, **design).fit()
    wider = model(data, "female + idle", **design).fit()
    wald = wider.wald_test([f"{move}:idle = 0" for move in MOVES])
    left = wald.df_denom - wald.df_num + 1
    adjusted = special.fdtrc(wald.df_num, left, wald.statistic * left / wald.df_denom)
    independent = model(data, survey=None).fit(cov_type="cluster", cov_kwds={"groups": "id"})
    return {
        "covers: coefficients": covered(results.conf_int()),
        **of_predictions(results, "draws", draws=500),
        **of_predictions(results, "delta", method="delta"),
        "rejects: t": wider.pvalues.filter(like="idle").lt(0.05).mean(),
        "rejects: Wald's F of 4": wald.pvalue < 0.05,
        "rejects: the adjusted F of 4": adjusted < 0.05,
        "rejects: Rao and Scott's of 4": wider.compare_lr_test(results)[1] < 0.05,
        "AIC prefers the 4 idle terms": wider.aic < results.aic,
        "covers: coefficients, weights alone": covered(independent.conf_int()),
        "covers: coefficients, no weights": covered(
            model(data, survey=None, weights=None).fit().conf_int()
        ),
    }


def jackknife(data):
    data, survey = jackknifed(data)
    return estimates(data, survey=survey)


def checks(data, exact):
    results = model(data).fit()
    prevalence = results.check_prevalence(WAVES[1:-1] + 1, nrep=40)
    survival = results.check_survival(WAVES[1:-1]).summary_frame()
    timed = model(exact, observation="exact").fit()
    occupancy = timed.check_occupancy(0, times=WAVES[1:-1]).summary_frame()
    return {
        "rejects: check_markov": results.check_markov().pvalue < 0.05,
        "rejects: check_moves": results.check_moves().pvalue < 0.05,
        "rejects: check_prevalence": prevalence.pvalue < 0.05,
        "outside: check_prevalence": prevalence.summary_frame()["outside"].mean(),
        "outside: check_survival": survival["outside"].mean(),
        "outside: check_occupancy": occupancy["outside"].mean(),
    }


def smooths(data):
    def fit(onset):
        formulas = dict.fromkeys(MOVES, "female") | {"1->2": onset}
        return model(data, None, transitions=formulas).fit()

    idle = fit("female + pspline(idle)")
    return {
        "rejects: an idle smooth, F": idle.wald_test_terms().table.pvalue["1->2:pspline(idle)"]
        < 0.05,
        "rejects: an idle smooth, Rao and Scott's": idle.compare_lr_test(fit("female"))[1] < 0.05,
    }


def bootstrap(data):
    results = model(data).fit()
    refits = results.bootstrap(100)
    return {
        "covers: coefficients, bootstrap": covered(refits.conf_int()),
        **of_predictions(results, "bootstrap", draws=refits),
    }


STUDIES = {one.__name__: one for one in (estimates, jackknife, checks, smooths, bootstrap)}


def main(study="estimates", samples=400, correlation=0.2):
    warnings.simplefilter("ignore", ModelWarning)
    rows = []
    for seed in range(int(samples)):
        drawn = partial(sample, seed, correlation=float(correlation))
        timed = [drawn(exact=True)] if study == "checks" else []
        rows.append(STUDIES[study](drawn(), *timed))
    print(f"| in {samples} samples | share |\n|---|---|")
    for name, share in pd.DataFrame(rows).mean().items():
        print(f"| {name} | {share:.1%} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
