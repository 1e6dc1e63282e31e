"""Continuous-time multi-state models of panel data, for statsmodels."""

from statsmodels_msm import datasets, graphics, reshape
from statsmodels_msm.checks.check import Check
from statsmodels_msm.data.counts import state_table
from statsmodels_msm.exceptions import (
    DataError,
    DataWarning,
    IdentificationWarning,
    PredictionWarning,
    SpecificationError,
)
from statsmodels_msm.inference.bootstrap import Bootstrap
from statsmodels_msm.model import MultiStateMarkov
from statsmodels_msm.pooled import PooledResults, pool
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.reporting.versions import show_versions
from statsmodels_msm.results import MultiStateMarkovResults, compare
from statsmodels_msm.simulation.planning import simulate
from statsmodels_msm.specification.survey import Survey

__version__ = "0.2.0"

__all__ = [
    "Bootstrap",
    "Check",
    "DataError",
    "DataWarning",
    "Estimate",
    "IdentificationWarning",
    "MultiStateMarkov",
    "MultiStateMarkovResults",
    "PooledResults",
    "PredictionWarning",
    "SpecificationError",
    "Survey",
    "compare",
    "datasets",
    "graphics",
    "pool",
    "reshape",
    "show_versions",
    "simulate",
    "state_table",
]
