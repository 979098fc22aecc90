"""Pictures, as matplotlib figures that need no screen."""

from torch_ksd.plots.poses import plot_poses

__all__ = ["plot_poses"]
