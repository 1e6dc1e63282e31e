"""Healthy life expectancy from a complex sample.

The sample is simulated. Two areas are drawn in each of 20 regions, neighbours are alike, and the
disabled are oversampled. The analysis is of those aged 65 or more, who are a subpopulation.
"""

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov, Survey, compare, simulate

MOVES = ["able<->disabled", "able->dead", "disabled->dead"]
REGIONS = 20
AREAS = 2  # drawn in each region
SCREENED = 300  # in each area


def simulated_sample():
    """Return a row for each interview or death, with each respondent's region, area and weight."""
    rng = np.random.default_rng(0)
    area = np.arange(REGIONS * AREAS).repeat(SCREENED)
    people = pd.DataFrame({"region": area // AREAS + 1, "area": area % AREAS + 1})
    people["female"] = rng.integers(2, size=len(people))
    people["poverty"] = rng.normal(size=REGIONS * AREAS)[area]  # which the survey does not record
    first = rng.uniform(55, 90, len(people))
    odds = np.exp(-8 + 0.085 * first + 0.3 * people["female"] + 0.3 * people["poverty"])
    disabled = rng.random(len(people)) < odds / (1 + odds)
    people["older"] = first >= 65
    chance = np.where(disabled, 0.8, 0.3)
    people["weight"] = 500 / chance
    drawn = rng.random(len(people)) < chance

    truth = [  # intercept, age, female, poverty
        [-9, 0.08, 0.3, 0.3],
        [1.5, -0.04, -0.1, -0.2],
        [-10.5, 0.09, -0.5, 0.2],
        [-7.5, 0.07, -0.4, 0.1],
    ]
    rows = simulate(
        MOVES,
        np.ravel(truth),
        covariates="time + female + poverty",
        visits=first[drawn, None] + [0, 2, 4, 6, 8],
        exog=people[drawn],
        initial=np.where(disabled[drawn], "disabled", "able"),
        death="dead",
    )
    return rows.rename(columns={"time": "age"}).drop(columns="poverty")


data = simulated_sample()
design = Survey(strata="region", units="area", subset="older")  # the younger stay in the table


def fit(covariates):
    """Fit under the design."""
    return MultiStateMarkov.from_formula(
        "state ~ age",
        data,
        subject="id",
        transitions=MOVES,
        covariates=covariates,
        death="dead",
        grid="continuous",
        weights="weight",
        survey=design,
    ).fit()


results = fit("gompertz(age) + female")
print(results.summary(), end="\n\n")

by_age = fit("gompertz(age)")
print(compare({"age": by_age, "age and sex": results}).round(1))
statistic, pvalue, df = results.compare_lr_test(by_age)
print(f"Rao and Scott's test of sex: {statistic:.1f} on {df:.0f} df, p = {pvalue:.2g}", end="\n\n")

# The intervals carry the design's doubt about the hazards and about who is disabled at 65.
sexes = pd.DataFrame({"female": [0, 1]}, ["men", "women"])
at_65 = results.observed_prevalence(65, sexes)
years = results.life_expectancy(65, 110, sexes, initial=at_65)
print(years, end="\n\n")
healthy = years.select(to="able") / years.select(to="total")
print("The share of life without disability, women less men:")
gap = healthy.select(profile="women") - healthy.select(profile="men")
print(gap.summary_frame()[["estimate", "lower", "upper"]].round(3).to_string(index=False))
