"""The names of `torch_ksd` itself. Importing this module loads torch and the whole core."""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently

# isort: split
from torch_ksd.data.comparison.matches import Matches, match_poses
from torch_ksd.data.files.bop.symmetries import read_symmetries
from torch_ksd.data.files.points import read_points
from torch_ksd.data.files.validation import Points
from torch_ksd.data.vision.camera import Camera
from torch_ksd.distributions import (
    Bingham,
    BivariateVonMises,
    Cayley,
    Density,
    ExponentialFamily,
    Family,
    FisherBingham,
    Gaussian,
    GrassmannBingham,
    GrassmannFisher,
    MatrixBingham,
    MatrixFisher,
    MatrixFisherBingham,
    MCMCResult,
    Mixture,
    Modes,
    Parametrization,
    ProductDensity,
    RiemannianNormal,
    RotationTranslation,
    StudentFisher,
    StudentMixture,
    Tracker,
    Uniform,
    VonMises,
    VonMisesFisher,
    Wishart,
    agreement,
    cat,
    compose,
    fit_correlation,
    fuse,
    gtsam_covariance,
    mcmc,
    ros_covariance,
    sample_horizontal_stiefel,
    stack,
)
from torch_ksd.geometry import (
    SE,
    SO,
    Clusters,
    FrechetMean,
    Grassmann,
    InductiveMean,
    KillingFields,
    MatrixGroup,
    PrincipalGeodesics,
    Symmetry,
    Torus,
    frechet_mean,
    k_means,
    killing_fields,
    make_pose,
    matrix_to_quaternion,
    nearest_rotation,
    principal_geodesics,
    quaternion_to_matrix,
    register_killing_fields,
)
from torch_ksd.inference.estimation.em import MixtureFit, ksd_em
from torch_ksd.inference.estimation.fit import Fit, IdentificationError
from torch_ksd.inference.estimation.latent import (
    LatentFit,
    LatentModel,
    ProbabilisticPGA,
    latent_ksd_em,
)
from torch_ksd.inference.estimation.mksde import mksde, project
from torch_ksd.inference.gof.calibration import calibration_test
from torch_ksd.inference.gof.composite import composite_test
from torch_ksd.inference.gof.finite_set import FiniteSetResult, finite_set_test
from torch_ksd.inference.gof.one_sample import gof_test
from torch_ksd.inference.gof.result import CompositeResult, GofResult
from torch_ksd.inference.gof.two_sample import two_sample_test
from torch_ksd.inference.gof.witness import Witness, stein_witness
from torch_ksd.inference.points.particles import Particles, stein_points
from torch_ksd.inference.points.thinning import stein_thin
from torch_ksd.inference.points.weights import stein_weights
from torch_ksd.nn.calibrate import calibrate
from torch_ksd.nn.calibrator import Calibrator
from torch_ksd.nn.errors.fit import fit_errors
from torch_ksd.nn.errors.model import ErrorModel
from torch_ksd.nn.estimator.estimator import PoseEstimator
from torch_ksd.nn.export import export_model
from torch_ksd.nn.heads.head import Head
from torch_ksd.nn.heads.matrix_fisher import StudentFisherHead
from torch_ksd.nn.heads.mixture import MixtureHead
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.predictors import Predictor, TopKPredictor
from torch_ksd.nn.recipes import admit as _admit
from torch_ksd.nn.region import Region
from torch_ksd.nn.tracking import TrackingPredictor
from torch_ksd.stein.distributed import distributed_ksd_squared
from torch_ksd.stein.kernels import (
    GaussianKernel,
    IMQKernel,
    Kernel,
    MaternKernel,
    median_heuristic,
)
from torch_ksd.stein.linear import ToleranceError
from torch_ksd.stein.statistics import ksd_squared, stein_gram

__all__ = [  # noqa: RUF022  (by topic)
    # Training and deployment
    "KSDLoss", "Head", "MixtureHead", "StudentFisherHead", "StudentMixture", "Modes", "calibrate",
    "Region", "cat", "stack", "Predictor", "TopKPredictor", "PoseEstimator",
    "export_model",
    # Moving, fusing and tracking
    "fuse", "fit_correlation", "agreement", "compose", "Tracker", "TrackingPredictor",
    "Calibrator", "ros_covariance", "gtsam_covariance",
    # The errors of any estimator
    "fit_errors", "ErrorModel", "match_poses", "Matches",
    # Families
    "Family", "Parametrization", "Bingham", "BivariateVonMises", "Cayley", "ExponentialFamily",
    "FisherBingham", "Gaussian", "GrassmannBingham", "GrassmannFisher", "MatrixBingham",
    "MatrixFisher", "MatrixFisherBingham", "RiemannianNormal", "RotationTranslation",
    "StudentFisher", "VonMises", "VonMisesFisher", "Wishart",
    # Other densities, and sampling
    "Density", "Mixture", "ProductDensity", "Uniform", "mcmc", "MCMCResult",
    "sample_horizontal_stiefel",
    # The discrepancy and its kernels
    "ksd_squared", "distributed_ksd_squared", "stein_gram", "ToleranceError", "Kernel",
    "GaussianKernel", "IMQKernel", "MaternKernel", "median_heuristic",
    # Choosing, weighting and moving points
    "stein_thin", "stein_weights", "stein_points", "Particles",
    # Fitting
    "mksde", "project", "Fit", "IdentificationError", "ksd_em", "MixtureFit", "latent_ksd_em",
    "LatentFit", "LatentModel", "ProbabilisticPGA",
    # Testing
    "gof_test", "GofResult", "composite_test", "CompositeResult", "finite_set_test",
    "FiniteSetResult", "calibration_test", "two_sample_test", "stein_witness", "Witness",
    # Means and clusters
    "frechet_mean", "FrechetMean", "InductiveMean", "k_means", "Clusters", "principal_geodesics",
    "PrincipalGeodesics",
    # Spaces and their points
    "SO", "SE", "Torus", "Grassmann", "MatrixGroup", "Symmetry", "KillingFields", "killing_fields",
    "register_killing_fields", "make_pose", "nearest_rotation", "matrix_to_quaternion",
    "quaternion_to_matrix", "read_points", "read_symmetries", "Points", "Camera",
]  # fmt: skip

_admit(map(globals().get, __all__))
