"""What is the space?

`spaces/` pairs each geoopt manifold with a Killing-field adapter, whose contract is in `adapter/`.
`rotations/` holds their algebra, and `means/` the summaries of points that need no density.
"""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently

# isort: split
from torch_ksd.geometry.spaces import euclidean, product, spd, sphere  # which register themselves

# isort: split
# What the other wings use.
from torch_ksd.geometry.adapter.factored import Factored, distance_features, with_ones
from torch_ksd.geometry.adapter.fields import KillingFields, killing_fields, register_killing_fields
from torch_ksd.geometry.adapter.pairs import (
    Terms,
    along_fields,
    centred,
    generic_terms,
    squared_distances,
    terms_of,
)
from torch_ksd.geometry.means.clusters import Clusters, k_means, spread_seeds
from torch_ksd.geometry.means.frechet import FrechetMean, InductiveMean, frechet_mean, mean_of
from torch_ksd.geometry.means.geodesics import PrincipalGeodesics, principal_geodesics
from torch_ksd.geometry.motions import Motions, motions_of, moved_pose_covariance
from torch_ksd.geometry.rotations.algebra import (
    eigenbasis,
    hat,
    inspect_rotations,
    irregular,
    nearest_frame,
    nearest_rotation,
    proper_signs,
    proper_singular_values,
    proper_svd,
    rotation_log,
    rounding_of,
    settled_rotation,
    skew_basis,
    unit_quaternion,
)
from torch_ksd.geometry.rotations.quaternions import (
    matrix_to_quaternion,
    quaternion_to_matrix,
    rotation_forms,
)
from torch_ksd.geometry.samples import (
    checked_points,
    one_sample,
    point_count,
    read_weights,
    require_weight,
)
from torch_ksd.geometry.spaces.grassmann import Grassmann
from torch_ksd.geometry.spaces.matrix_group import MatrixGroup
from torch_ksd.geometry.spaces.se import SE, WorldSEFields, join_blocks, make_pose, split_pose
from torch_ksd.geometry.spaces.so import SO, SOFields
from torch_ksd.geometry.spaces.sphere import SphereFields, log_cap_volume
from torch_ksd.geometry.spaces.torus import Torus, wrap
from torch_ksd.geometry.symmetry import Symmetry
from torch_ksd.geometry.symmetry_table import (
    SymmetryLike,
    SymmetryTable,
    average_about,
    facing_angles,
    turns_by,
    twist_about,
)
from torch_ksd.geometry.units import ball_radius, part_distances
from torch_ksd.geometry.widths import entry_variances, tau_of_variances
