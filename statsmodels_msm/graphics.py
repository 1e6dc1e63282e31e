"""Figures of a model or its results.

Each takes ``ax`` or ``fig``, returns the figure, and never shows it. Predictions and
checks of fit draw themselves, with their ``plot`` method.
"""

from statsmodels_msm.plots.hazards import (
    plot_hazard_ratios,
    plot_hazards,
    plot_smooth,
    plot_smoothing_path,
)
from statsmodels_msm.plots.states import plot_occupancy, plot_states, plot_trajectories

__all__ = [
    "plot_hazard_ratios",
    "plot_hazards",
    "plot_occupancy",
    "plot_smooth",
    "plot_smoothing_path",
    "plot_states",
    "plot_trajectories",
]
