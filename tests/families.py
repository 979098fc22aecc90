"""The families of the contract suite, each as a function of its concentration."""

import geoopt
import torch

import torch_ksd as tk
from tests.helpers import diag, rotations
from tests.spaces import SPACES, SPD


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def turned(*eigenvalues):
    q = rotations(n=len(eigenvalues))
    return q @ diag(*eigenvalues) @ q.T


def frame(rows, columns):
    return rotations(n=rows)[:, :columns]


def normal(name):
    space = SPACES[name]
    return lambda k: tk.RiemannianNormal(space.manifold, space.points(), (k + 1e-4) ** -0.5)


def gaussian(k):
    return tk.Gaussian(vector(5, -3, 1), precision=(k + 1e-4) * turned(9, 1, 0.5))


def cubic(k):
    family = tk.ExponentialFamily(geoopt.Sphere(), lambda x: x**3, lambda x: x[..., 0], (3,))
    return family(k * vector(1, 0.3, -0.2))


FAMILIES = {
    "von Mises-Fisher": lambda k: tk.VonMisesFisher(k * rotations(n=5)[0]),
    "Bingham": lambda k: tk.Bingham(k * turned(1, 0.2, 0, -1)),
    "Fisher-Bingham": lambda k: tk.FisherBingham(k * turned(1, 0, -1), k * vector(0.5, 1, 0)),
    "Fisher on SO2": lambda k: tk.MatrixFisher(k * frame(2, 2) @ diag(1, -0.3)),
    "Fisher on SO3": lambda k: tk.MatrixFisher(k * frame(3, 3) @ turned(1, 0.5, -0.1)),
    "Fisher on SO4": lambda k: tk.MatrixFisher(k * frame(4, 4) @ turned(1, 0.7, 0.5, -0.2)),
    "Fisher on Stiefel": lambda k: tk.MatrixFisher(k * frame(4, 2) @ turned(1, 0.4)),
    "Fisher on Grassmann": lambda k: tk.GrassmannFisher(k * frame(3, 3) @ diag(2, 1, -1), 1),
    "Bingham on SO3": lambda k: tk.MatrixBingham(k * turned(1, 0, -1), turned(1, 0.4, -0.3)),
    "Bingham on Stiefel": lambda k: tk.MatrixBingham(k * turned(1, 0.5, 0, -1), turned(1, -0.5)),
    "Bingham on Grassmann": lambda k: tk.GrassmannBingham(k * turned(1, 0.7, 0, -0.5), 2),
    "Fisher-Bingham on SO3": lambda k: tk.MatrixFisherBingham(
        k * frame(3, 3), k * turned(1, 0, -1), turned(0.5, 0.2, 0)
    ),
    "Fisher-Bingham on Stiefel": lambda k: tk.MatrixFisherBingham(
        k * frame(3, 2), k * turned(1, 0, -1), turned(0.5, 0.2)
    ),
    "Student-Fisher": lambda k: tk.StudentFisher(2 * k * frame(3, 3) @ turned(1, 0.5, 0.1), 5),
    "Cayley on SO3": lambda k: tk.Cayley(frame(3, 3), 3 * k),
    "Cayley on SO4": lambda k: tk.Cayley(frame(4, 4), 3 * k),
    "normal on SO3": normal("SO3"),
    "normal on SO4": lambda k: tk.RiemannianNormal(tk.SO(4), frame(4, 4), (k + 1e-4) ** -0.5),
    "normal on a sphere": normal("sphere"),
    "normal on Stiefel": lambda k: tk.RiemannianNormal(
        geoopt.Stiefel(), frame(4, 2), (k + 1e-4) ** -0.5
    ),
    "normal on Grassmann": lambda k: tk.RiemannianNormal(
        tk.Grassmann(), frame(4, 2), (2 * k + 1e-4) ** -0.5
    ),
    "normal on SPD": lambda k: tk.RiemannianNormal(SPD, 1e-3 * turned(9, 1, 2), (k + 1) ** -0.5),
    "von Mises": lambda k: tk.VonMises(vector(3, -1), k * vector(1, 0.4)),
    "sine model": lambda k: tk.BivariateVonMises(vector(3, -1), k * vector(1, 2), -0.8 * k),
    "bimodal sine model": lambda k: tk.BivariateVonMises(vector(0, 1), k * vector(1, 0.5), 2 * k),
    "Wishart": lambda k: tk.Wishart(3 + 2 * k, 1e-3 * turned(9, 1, 2) / (3 + 2 * k)),
    "Gaussian": gaussian,
    "pose": lambda k: tk.RotationTranslation(tk.MatrixFisher(k * frame(3, 3)), gaussian(k), 2.0),
    "product": lambda k: tk.ProductDensity(
        tk.VonMisesFisher(k * vector(0, 1)), tk.VonMises(vector(1), k)
    ),
    "mixture": lambda k: tk.Mixture(
        [tk.MatrixFisher(k * frame(3, 3)), tk.Cayley(frame(3, 3), 4 * k)], [0.3, 0.7]
    ),
    "exponential": cubic,
}


def member(name, concentration):
    """The same orientation at every concentration."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return FAMILIES[name](concentration)
