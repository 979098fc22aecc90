"""LightningModules, DataModules and callbacks, in the `pytorch_lightning` namespace."""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently

# isort: split
from torch_ksd.lightning.bop import BOPDataModule
from torch_ksd.lightning.callbacks import (
    CalibrationCheck,
    CalibrationFit,
    PredictionWriter,
    Threads,
)
from torch_ksd.lightning.datamodules import (
    DepthDataModule,
    IMUDataModule,
    KeypointDataModule,
    PoseKeypointDataModule,
    SolidsDataModule,
)
from torch_ksd.lightning.estimators import KSDEMModule, MKSDEModule
from torch_ksd.lightning.images import PoseImageDataModule
from torch_ksd.lightning.labelled import PoseTableDataModule
from torch_ksd.lightning.meshes import EstimatorWriter, MeshDataModule
from torch_ksd.lightning.points import PointsDataModule, RotationClustersDataModule
from torch_ksd.lightning.pose import PoseModule
from torch_ksd.lightning.symsol import SymsolDataModule

__all__ = [
    "BOPDataModule",
    "CalibrationCheck",
    "CalibrationFit",
    "DepthDataModule",
    "EstimatorWriter",
    "IMUDataModule",
    "KSDEMModule",
    "KeypointDataModule",
    "MKSDEModule",
    "MeshDataModule",
    "PointsDataModule",
    "PoseImageDataModule",
    "PoseKeypointDataModule",
    "PoseModule",
    "PoseTableDataModule",
    "PredictionWriter",
    "RotationClustersDataModule",
    "SolidsDataModule",
    "SymsolDataModule",
    "Threads",
]  # fmt: skip
