"""The stay clock on panel data, crossed with the other options."""

from dataclasses import dataclass

import pytest

from tests.crossed import options
from tests.crossed.stays import compare_all

_CASES = [
    ("counts", "panel", "continuous", "gompertz", "offset", "robust", True, True, True),
    ("survey", "mixed", "step", "spline", "prior", "opg", False, False, False),
]
_NAMES = [name for name in options.OPTIONS if name not in ("hidden", "constraints")]


@dataclass(frozen=True)
class WithClock(options.Telling):
    """Nobody recovers, and the deaths of the ill depend on the time since onset."""

    def table(self):
        plain = options.Telling(self.case).table()
        seen = plain["state"].replace(99, 0)
        recovered = (seen == 1) & (seen.groupby(plain["id"]).cummax() == 2)
        kept = plain["id"][~plain["id"].isin(plain["id"][recovered])]
        data = super().table()
        ids = data.index.get_level_values("id") if self.shuffled else data["id"]
        data = data[(ids // 10 if self.copies else ids).isin(kept)]
        return data.assign(spent=self.unit * (1 + data["z"]) / 2)

    def arguments(self):
        arguments = super().arguments()
        moves = arguments["transitions"]
        del moves[self.move(2, 1)]
        moves[self.move(2, 3)] += " + I(u ** 2)"
        return arguments | {"stay": {"name": "u", "first": "spent"}}


def estimates(results, told):
    influence = results.check_influence().summary_frame()["influence"]
    return {
        "clock": results.conf_int().loc[f"{told.move(2, 3)}:I(u ** 2)"] * told.unit**2,
        "hazard_ratios": results.hazard_ratios().loc[f"{told.move(1, 2)}:x"],
        "edf": results.edf,
        "check_influence": influence.max(),
    }


@pytest.mark.parametrize("case", _CASES, ids=lambda case: "-".join(case[:5]))
@pytest.mark.filterwarnings("ignore:In 1 of 2 bootstrap refits a parameter went to a boundary")
def test_what_must_not_matter_does_not(case):
    given = dict.fromkeys(options.OPTIONS, False) | dict(zip(_NAMES, case, strict=True))
    told = WithClock(tuple(given.items()))
    compare_all(told, [estimates])
