"""torchmetrics for predicted rotations, all aware of symmetry.

Each takes `update(preds, target, weight=None, object_id=None)`, with the last three as for
`KSDLoss`. `preds` is what `loss.density(output)` returns, or the raw output of a matrix Fisher
head. The angular metrics take rotation matrices too.
"""

from torch_ksd.metrics.angular import (
    AngularAccuracy,
    MeanAngularError,
    MedianAngularError,
    angular_error,
)
from torch_ksd.metrics.probabilistic import Coverage, LogLikelihood

__all__ = [
    "AngularAccuracy",
    "Coverage",
    "LogLikelihood",
    "MeanAngularError",
    "MedianAngularError",
    "angular_error",
]
