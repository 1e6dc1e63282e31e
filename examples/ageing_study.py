"""Repeat Machado and van den Hout's analysis of word recall, on a simulated cohort.

    python examples/ageing_study.py [table.csv]

Holders of the real ELSA files can pass their own table: see docs/ageing-study.md.
Figures are written to the current folder, as ageing_*.png.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov, compare, datasets, graphics, state_table

SIMULATED = len(sys.argv) == 1
data = datasets.load_ageing() if SIMULATED else pd.read_csv(sys.argv[1])
SOURCE = "Simulated cohort" if SIMULATED else sys.argv[1]
FORWARD, BACKWARD = ["1->2", "2->3", "3->4"], ["2->1", "3->2", "4->3"]
DEATHS = ["1->5", "2->5", "3->5", "4->5"]
GOMPERTZ, WEIBULL, SPLINE = "gompertz(t)", "weibull(t)", "pspline(t, k=10)"
MAN = {"sex": 1, "educ": 1}


def show(heading, table):
    """Print a table under a heading."""
    print(f"\n{SOURCE}: {heading}\n{table}")


def save(name, figure):
    """Write a figure, saying which data it shows."""
    figure.suptitle(SOURCE, fontsize="medium")
    figure.savefig(f"ageing_{name}.png", dpi=110)


def model(living=GOMPERTZ, dying=GOMPERTZ, covariates=True, splines=()):
    """Build one of the paper's models. Backward moves share a slope, as do deaths."""
    forward, death = (" + sex + educ", " + sex") if covariates else ("", "")
    transitions = {
        **{move: (SPLINE if move in splines else living) + forward for move in FORWARD},
        **dict.fromkeys(BACKWARD, living),
        **dict.fromkeys(DEATHS, dying + death),
    }
    shared = {"sex": [DEATHS]} if covariates else {}
    for term, group in ((living, BACKWARD), (dying, DEATHS)):
        if term != "1":
            shared.setdefault(term, []).append(group)
    return MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=transitions, death=5, shared=shared
    )


# The paper holds each hazard from one visit to the next. Fits would warn of that, one by one.
warnings.filterwarnings("ignore", "The observed grid is coarse")
print('As in the paper, the grid is the observed one. For your own results, use grid="continuous".')

# The data
baseline = data.sort_values("t").groupby("id").first()
show("moves between visits", state_table("state ~ t", data, subject="id"))
show("states at baseline", baseline["state"].value_counts().sort_index().to_frame().T)
save("trajectories", graphics.plot_trajectories(model(), 16))

# The eight models. 1e7 is the paper's lambda for a straight line.
lambdas = [*10.0 ** np.arange(-3, 4), 1e7]
fits = {
    "constant": model("1", "1", covariates=False).fit(),
    "Gompertz": model(covariates=False).fit(),
    "+ covariates": model().fit(),
    "Weibull deaths": model(dying=WEIBULL).fit(),
    "Weibull": model(WEIBULL, WEIBULL).fit(),
    "Weibull living": model(living=WEIBULL).fit(),
    "two splines": model(splines=["2->3", "3->4"]).fit(smoothing_grid=lambdas),
    "one spline": model(splines=["3->4"]).fit(smoothing_grid=lambdas),
}
show("the eight models", compare(fits).round(1).to_string())
save("lambdas_two", graphics.plot_smoothing_path(fits["two splines"]))
save("lambdas_one", graphics.plot_smoothing_path(fits["one spline"]))
rivals = {"Gompertz": fits["+ covariates"], "P-spline": fits["two splines"]}
save("hazards", graphics.plot_hazards(rivals, MAN, transitions=["2->3", "3->4"]))

# The last model, and its fit
results = fits["one spline"]
show("the model with one spline", results.summary())
save("survival", results.check_survival().plot())

# An educated man of 60, two and ten years on
two_years = results.transition_probabilities(11, 13, MAN, step=0.5)
for which in ("estimate", "se", "lower", "upper"):
    show(f"two-year probabilities, {which}", two_years.matrix(which).round(3))
ten_years = results.transition_probabilities(11, np.linspace(11, 21, 21), MAN, step=0.5)
save("ten_years", ten_years.plot())

# Beyond the paper: years lived from 65 to 95, for the mix of states seen at baseline
mix = baseline["state"].value_counts(normalize=True)
groups = pd.DataFrame(
    {"sex": [0, 1, 0, 1], "educ": [1, 1, 0, 0]},
    index=["educated woman", "educated man", "other woman", "other man"],
)
years = results.life_expectancy(16, 46, groups, initial=mix)
show("years in each state from 65 to 95", years.matrix().droplevel("from").round(1))
total = years.select(to="total")
gaps = total - total.select(profile="educated woman")
columns = ["profile", "estimate", "se", "lower", "upper"]
show("total years, less an educated woman's", gaps.summary_frame()[columns][1:].round(2))
