"""Write the fixtures of the current file format, once, when that format is new.

python -m tests.saved.write
"""

import numpy as np

from statsmodels_msm import MultiStateMarkov
from statsmodels_msm.storage.states import FORMAT
from tests import studies
from tests.storage.test_storage import FIXTURES, PROFILE, TERMS


def softened(x):
    return np.arctan(x)


if __name__ == "__main__":
    if (FIXTURES / f"format{FORMAT}.csv").exists():
        raise SystemExit(f"Format {FORMAT} has its fixtures, and they must not change.")
    results = MultiStateMarkov.from_formula(
        "state ~ t",
        studies.hidden(studies.illness(200), 0.1),
        subject="id",
        transitions={**TERMS, "1->2": f"{TERMS['1->2']} + softened(x)"},
        death=3,
        censored=99,
        constraints="1->2:softened(x) = 0.1",
    ).fit(smoothing=10)
    results.save(FIXTURES / f"format{FORMAT}_whole.pickle")
    results.save(FIXTURES / f"format{FORMAT}_bare.pickle", remove_data=True)
    table = results.transition_probabilities(1, 6, PROFILE, method="delta").summary_frame()
    table.to_csv(FIXTURES / f"format{FORMAT}.csv", index=False)
