"""torchmetrics for predicted rotations, all aware of symmetry, and for translations.

Each takes `update(preds, target, weight=None, object_id=None)`, with the last three as for
`KSDLoss`. `preds` is what `loss.density(output)` returns, or the raw output of a matrix Fisher
head. The angular metrics take rotation matrices too. Of a pose, each reads its own part.
"""

from torch_ksd.metrics.angular import (
    AngularAccuracy,
    MeanAngularError,
    MedianAngularError,
    angular_error,
)
from torch_ksd.metrics.probabilistic import Coverage, LogLikelihood
from torch_ksd.metrics.translation import (
    MeanTranslationError,
    MedianTranslationError,
    TranslationCoverage,
)

__all__ = [
    "AngularAccuracy",
    "Coverage",
    "LogLikelihood",
    "MeanAngularError",
    "MeanTranslationError",
    "MedianAngularError",
    "MedianTranslationError",
    "TranslationCoverage",
    "angular_error",
]
