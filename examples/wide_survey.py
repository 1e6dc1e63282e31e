"""From a wide survey file to a healthy life expectancy.

The file is simulated. It is laid out as ageing surveys often are: a row for each respondent,
columns for each wave, -9 for a missed interview, and dates of death from a register.
"""

import io

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov, reshape, simulate, state_table

WAVES = {1: "2004-06-01", 2: "2006-06-01", 3: "2008-06-01", 4: "2010-06-01", 5: "2012-06-01"}
REGISTER_CLOSES = "2013-06-01"
MOVES = ["able<->disabled", "able->dead", "disabled->dead"]


def simulated_file(n=3000):
    """Return the text of a CSV file, such as a survey's archive might supply."""
    rng, year = np.random.default_rng(0), pd.Timedelta(days=365.25)
    born = pd.Timestamp("1915") + pd.to_timedelta(rng.integers(0, 9000, n), unit="D")
    dates = pd.to_datetime([*WAVES.values(), REGISTER_CLOSES])
    ages = np.column_stack([(date - born) / year for date in dates])
    truth = [-9, 0.08, 0.3, 1.5, -0.04, -0.1, -10.5, 0.09, -0.5, -7.5, 0.07, -0.4]
    people = pd.DataFrame({"female": rng.integers(0, 2, n)})
    rows = simulate(
        MOVES, truth, covariates="time + female", visits=ages, exog=people, death="dead"
    )
    rows["wave"], rows["id"] = rows.groupby("id").cumcount() + 1, rows["id"] - 1
    dead = rows[rows["state"] == "dead"].set_index("id")["time"]
    people["born"] = born
    people["died"] = (people["born"] + dead * year).dt.ceil("D")
    for wave in WAVES:
        seen = rows[(rows["wave"] == wave) & (rows["state"] != "dead")].set_index("id")["state"]
        missed = (rng.random(n) < 0.1) & (wave > 1)
        people[f"adl{wave}"] = seen.reindex(people.index).mask(missed).fillna("-9")
    return people.to_csv(index_label="respondent")


wide = pd.read_csv(io.StringIO(simulated_file()))
print(wide.head(), end="\n\n")

visits = reshape.from_waves(
    wide, [f"adl{wave}" for wave in WAVES], WAVES.values(), subject="respondent", na_values=[-9]
)
columns = {"subject": "respondent", "time": "time", "state": "state"}
data = reshape.add_deaths(
    visits, **columns, died="died", dead="dead", end=REGISTER_CLOSES, alive="alive"
)
print(state_table("state ~ time", data, subject="respondent"), end="\n\n")

results = MultiStateMarkov.from_formula(
    "state ~ time",
    data,
    subject="respondent",
    transitions=MOVES,
    covariates="gompertz(time) + female",
    death="dead",
    censored="alive",
    time_unit="years",
    time_origin="born",  # so time is age
    grid="continuous",
).fit()
print(results.summary(), end="\n\n")

sexes = pd.DataFrame({"female": [0, 1]}, ["men", "women"])
print(results.life_expectancy(65, 110, sexes).select(from_="able"))
