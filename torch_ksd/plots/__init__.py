"""Plots, returned as matplotlib figures that need no display."""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently

# isort: split
from torch_ksd.plots.diagnostics import (
    plot_calibration,
    plot_null,
    plot_risk_coverage,
    plot_witness,
)
from torch_ksd.plots.distributions import plot_distribution
from torch_ksd.plots.predictions import plot_modes, plot_poses
from torch_ksd.plots.tracks import plot_track

__all__ = [
    "plot_calibration",
    "plot_distribution",
    "plot_modes",
    "plot_null",
    "plot_poses",
    "plot_risk_coverage",
    "plot_track",
    "plot_witness",
]
