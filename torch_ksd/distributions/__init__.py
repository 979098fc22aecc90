"""What is a density on a space, and what can be done with one?

`density.py` is the interface that every prediction has. `families/` and `mixtures/` hold the
densities themselves, and `integrals/` and `sampling/` what several of them share.
"""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently

# isort: split
# What the other wings use.
from torch_ksd.distributions.batching import cat, stack, take_rows
from torch_ksd.distributions.conventions import gtsam_covariance, ros_covariance
from torch_ksd.distributions.copies import orientation_labels, symmetric_copies
from torch_ksd.distributions.density import Density, Estimated, Tempered
from torch_ksd.distributions.families.bingham import Bingham
from torch_ksd.distributions.families.bivariate_von_mises import BivariateVonMises
from torch_ksd.distributions.families.cayley import Cayley
from torch_ksd.distributions.families.exponential import ExponentialDensity, ExponentialFamily
from torch_ksd.distributions.families.family import (
    DirectionParametrization,
    Family,
    Parametrization,
    gradient_at,
    known_families,
    manifold_of,
)
from torch_ksd.distributions.families.fisher_bingham import FisherBingham
from torch_ksd.distributions.families.gaussian import Gaussian
from torch_ksd.distributions.families.grassmann_bingham import GrassmannBingham, GrassmannFisher
from torch_ksd.distributions.families.matrix_bingham import MatrixBingham
from torch_ksd.distributions.families.matrix_fisher import (
    MatrixFisher,
    fisher_mode,
    fisher_precision,
)
from torch_ksd.distributions.families.matrix_fisher_bingham import MatrixFisherBingham
from torch_ksd.distributions.families.riemannian_normal import (
    RiemannianNormal,
    sample_horizontal_stiefel,
)
from torch_ksd.distributions.families.rotation_translation import RotationTranslation, split_outputs
from torch_ksd.distributions.families.student_fisher import (
    StudentFisher,
    checked_df,
    fisher_deficit,
)
from torch_ksd.distributions.families.von_mises import VonMises
from torch_ksd.distributions.families.von_mises_fisher import VonMisesFisher, direction
from torch_ksd.distributions.families.wishart import Wishart
from torch_ksd.distributions.fusion.agreement import agreement
from torch_ksd.distributions.fusion.composition import compose
from torch_ksd.distributions.fusion.correlation import fit_correlation
from torch_ksd.distributions.fusion.product import fuse
from torch_ksd.distributions.fusion.tracker import Tracker
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, cast
from torch_ksd.distributions.mixtures.filter import Noise
from torch_ksd.distributions.mixtures.mixture import Mixture
from torch_ksd.distributions.mixtures.modes import ModeFinder
from torch_ksd.distributions.mixtures.rotations import Rotations
from torch_ksd.distributions.mixtures.sketches import GAUSSIAN_DF, sketch_of
from torch_ksd.distributions.mixtures.student_mixture import StudentMixture, component_space
from torch_ksd.distributions.moved import Moved
from torch_ksd.distributions.offset_axis import AboutOffsetAxis
from torch_ksd.distributions.parametric import constructor_arguments, named_parameters, rebuilt
from torch_ksd.distributions.peaks import (
    Modes,
    check_modes,
    finer_steps,
    laplace_covariance,
    only_mode,
    slopes_between,
    whitening_metric,
)
from torch_ksd.distributions.product import ProductDensity
from torch_ksd.distributions.sampling.mcmc import MCMCResult, mcmc
from torch_ksd.distributions.sampling.rejection import NoExactSampler
from torch_ksd.distributions.search.basins import Basins, find_basins
from torch_ksd.distributions.search.landscape import Landscape
from torch_ksd.distributions.search.masses import mode_masses
from torch_ksd.distributions.symmetrized import Symmetrized
from torch_ksd.distributions.uniform import Uniform
