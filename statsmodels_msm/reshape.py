"""Long tables for `MultiStateMarkov.from_formula`, from the layouts that data come in.

Each function returns a new table, and leaves yours alone. Times may be numbers, dates (ISO text
too) or durations. Whatever is left out or changed is counted in the table's ``attrs["report"]``,
and a `DataWarning` names the subjects if information is lost. Columns that are not named are
carried along; one with the name of a new column is kept as ``original_time``, say.
"""

from statsmodels_msm.data.reshaping.covariates import add_covariates
from statsmodels_msm.data.reshaping.deaths import add_deaths
from statsmodels_msm.data.reshaping.episodes import from_episodes
from statsmodels_msm.data.reshaping.events import from_events
from statsmodels_msm.data.reshaping.registers import add_events
from statsmodels_msm.data.reshaping.waves import from_waves

__all__ = [
    "add_covariates",
    "add_deaths",
    "add_events",
    "from_episodes",
    "from_events",
    "from_waves",
]
