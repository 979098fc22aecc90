"""The names of `torch_ksd` itself. Importing this module loads torch and the whole core."""

from torch_ksd import _quiet  # noqa: F401  (first, so that geoopt is imported silently)
from torch_ksd.densities.base import Density
from torch_ksd.densities.mixture import Mixture
from torch_ksd.densities.peaks import Modes
from torch_ksd.densities.product import ProductDensity
from torch_ksd.densities.uniform import Uniform
from torch_ksd.estimation.em import MixtureFit, ksd_em
from torch_ksd.estimation.fit import Fit, IdentificationError
from torch_ksd.estimation.latent import LatentFit, LatentModel, ProbabilisticPGA, latent_ksd_em
from torch_ksd.estimation.mksde import mksde, project
from torch_ksd.export import Predictor, TopKPredictor, export_model
from torch_ksd.families.base import Family, Parametrization
from torch_ksd.families.bingham import Bingham
from torch_ksd.families.bivariate_von_mises import BivariateVonMises
from torch_ksd.families.cayley import Cayley
from torch_ksd.families.exponential import ExponentialFamily
from torch_ksd.families.fisher_bingham import FisherBingham
from torch_ksd.families.gaussian import Gaussian
from torch_ksd.families.grassmann_bingham import GrassmannBingham, GrassmannFisher
from torch_ksd.families.matrix_bingham import MatrixBingham
from torch_ksd.families.matrix_fisher import MatrixFisher
from torch_ksd.families.matrix_fisher_bingham import MatrixFisherBingham
from torch_ksd.families.riemannian_normal import RiemannianNormal, sample_horizontal_stiefel
from torch_ksd.families.rotation_translation import RotationTranslation
from torch_ksd.families.student_fisher import StudentFisher, StudentFisherHead
from torch_ksd.families.von_mises import VonMises
from torch_ksd.families.von_mises_fisher import VonMisesFisher
from torch_ksd.families.wishart import Wishart
from torch_ksd.files.points import read_points
from torch_ksd.files.symmetries import read_symmetries
from torch_ksd.files.validation import Points
from torch_ksd.gof.calibration import calibration_test
from torch_ksd.gof.composite import composite_test
from torch_ksd.gof.finite_set import FiniteSetResult, finite_set_test
from torch_ksd.gof.one_sample import gof_test
from torch_ksd.gof.result import CompositeResult, GofResult
from torch_ksd.gof.two_sample import two_sample_test
from torch_ksd.gof.witness import Witness, stein_witness
from torch_ksd.heads.base import Head
from torch_ksd.kernels import GaussianKernel, IMQKernel, Kernel, MaternKernel, median_heuristic
from torch_ksd.losses.calibrate import calibrate
from torch_ksd.losses.ksd_loss import KSDLoss
from torch_ksd.losses.region import Region
from torch_ksd.manifolds._rotations import nearest_rotation
from torch_ksd.manifolds.fields import KillingFields, killing_fields, register_killing_fields
from torch_ksd.manifolds.grassmann import Grassmann
from torch_ksd.manifolds.group import MatrixGroup
from torch_ksd.manifolds.quaternions import matrix_to_quaternion, quaternion_to_matrix
from torch_ksd.manifolds.se import SE, make_pose
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.symmetry import Symmetry
from torch_ksd.manifolds.torus import Torus
from torch_ksd.means.clusters import Clusters, k_means
from torch_ksd.means.frechet import FrechetMean, InductiveMean, frechet_mean
from torch_ksd.means.geodesics import PrincipalGeodesics, principal_geodesics
from torch_ksd.mixtures.density import StudentMixture
from torch_ksd.mixtures.head import MixtureHead
from torch_ksd.sampling.mcmc import MCMCResult, mcmc
from torch_ksd.stein.distributed import distributed_ksd_squared
from torch_ksd.stein.linear import ToleranceError
from torch_ksd.stein.statistics import ksd_squared, stein_gram

__all__ = [  # noqa: RUF022  (by topic)
    # Training and deployment
    "KSDLoss", "Head", "MixtureHead", "StudentFisherHead", "StudentMixture", "Modes", "calibrate",
    "Region", "Predictor", "TopKPredictor", "export_model",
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
    "quaternion_to_matrix", "read_points", "read_symmetries", "Points",
]  # fmt: skip

for _name in __all__:  # so that they pickle as `torch_ksd.Name`, whichever file they live in
    globals()[_name].__module__ = "torch_ksd"
