"""Example data: a real clinical trial, and a simulated ageing cohort."""

from statsmodels_msm.datasets.ageing import ageing_hazards, load_ageing
from statsmodels_msm.datasets.pbc import load_pbc

__all__ = ["ageing_hazards", "load_ageing", "load_pbc"]
