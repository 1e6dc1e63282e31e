"""Fit parametric and P-spline hazards to the Mayo Clinic's biliary cirrhosis trial.

Writes quickstart.png in the current folder.
"""

import numpy as np

from statsmodels_msm import (
    MultiStateMarkov,
    compare,
    datasets,
    graphics,
    show_versions,
    state_table,
)

show_versions()
print()

data = datasets.load_pbc()
print(state_table("state ~ years", data, subject="id"), end="\n\n")


def fit(recovery):
    """Fit bilirubin's course, with this baseline for the two moves downwards."""
    model = MultiStateMarkov.from_formula(
        "state ~ years",
        data,
        subject="id",
        transitions={
            "normal->raised": "1",
            "raised->normal": recovery,
            "raised->high": "1",
            "high->raised": recovery,
            "normal->dead": "age",
            "raised->dead": "age",
            "high->dead": "age",
            "raised->transplant": "1",
            "high->transplant": "1",
        },
        death=["dead", "transplant"],
        censored="alive",
        shared={"age": ["normal->dead", "raised->dead", "high->dead"]},
        grid="continuous",
    )
    return model.fit(smoothing="reml")


fits = {"Gompertz": fit("gompertz(years)"), "P-spline": fit("pspline(years)")}
print(compare(fits).round(1).to_string(), end="\n\n")
print(fits["P-spline"].summary(), end="\n\n")

patient = {"age": 50}
p = fits["P-spline"].transition_probabilities(start=0, end=5, exog=patient)
for which in ("estimate", "lower", "upper"):
    print(f"Five-year probabilities at age 50: {which}")
    print(p.matrix(which).round(3).head(3), end="\n\n")

downwards = ["raised->normal", "high->raised"]
years = np.linspace(0, 10, 100)
figure = graphics.plot_hazards(fits, patient, time=years, transitions=downwards)
figure.savefig("quickstart.png", dpi=130)
print("Saved quickstart.png")
