"""torchmetrics for predicted rotations and translations, and for the KSD itself.

Each pose metric takes `update(preds, target, weight=None, object_id=None)`, the last three as for
`KSDLoss`. `preds` is what `loss.density(output)` returns, or the raw output of a matrix Fisher
head. The error metrics take rotations or poses too. Of a pose, each metric reads its own part.
"""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently

# isort: split
from torch_ksd.metrics.ambiguous import ComponentsInUse, Recall, Spread, TopKAccuracy
from torch_ksd.metrics.angular import (
    AngularAccuracy,
    MeanAngularError,
    MedianAngularError,
    angular_error,
)
from torch_ksd.metrics.discrepancy import KSDSquared
from torch_ksd.metrics.probabilistic import Coverage, LogLikelihood
from torch_ksd.metrics.recalls import (
    ADDAUC,
    ADDAccuracy,
    MSPDRecall,
    MSSDRecall,
    RiskCoverage,
    average_recall,
    recall_auc,
    risk_coverage,
)
from torch_ksd.metrics.surface import add_error, adds_error, mspd_error, mssd_error
from torch_ksd.metrics.translation import (
    MeanTranslationError,
    MedianTranslationError,
    TranslationCoverage,
)

__all__ = [  # noqa: RUF022  (by topic)
    "AngularAccuracy", "ComponentsInUse", "Coverage", "KSDSquared", "LogLikelihood",
    "MeanAngularError", "MeanTranslationError", "MedianAngularError", "MedianTranslationError",
    "Recall", "Spread", "TopKAccuracy", "TranslationCoverage", "angular_error",
    "ADDAUC", "ADDAccuracy", "MSPDRecall", "MSSDRecall", "RiskCoverage", "add_error", "adds_error",
    "average_recall", "mspd_error", "mssd_error", "recall_auc", "risk_coverage",
]  # fmt: skip
