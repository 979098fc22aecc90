import io

import numpy as np
import pytest
import torch

import torch_ksd as tk
from tests.families import member, vector
from tests.helpers import binomial_margin, rotations, turn
from torch_ksd import plots


@pytest.mark.parametrize(
    "p",
    [
        member("Fisher on SO3", 3.0),
        member("pose", 500.0),
        member("Fisher-Bingham", 3.0),
        member("Fisher-Bingham", 500.0),
        member("von Mises", 3.0),
        tk.VonMises(1.0, 2.0),
        member("Wishart", 3.0),
    ],
    ids=lambda p: p.fields.space,
)
@pytest.mark.sampled(2)
def test_every_view_draws(p):
    x = p.sample(60)
    result = tk.finite_set_test(p, x, x[:2], resamples=19)
    for figure in (plots.plot_distribution(p, x), plots.plot_witness(result)):
        figure.savefig(io.BytesIO(), dpi=20)
        assert figure.axes[0].has_data()


def test_a_rotation_is_drawn_where_its_x_axis_points_and_coloured_by_its_turn():
    x = (turn(0, 0, 1.0) @ turn(0, -0.5, 0) @ turn(0.25, 0, 0))[None]
    (dots,) = plots.plot_distribution(x=x, manifold=tk.SO(3), zoom=False).axes[0].collections
    assert dots.get_offsets()[0].tolist() == pytest.approx([1.0, 0.5])
    assert dots.get_array()[0] == pytest.approx(np.degrees(0.25))


def test_the_map_of_a_density_peaks_at_its_mode():
    p = tk.VonMises(vector(1, -2), 3.0)
    (mesh,) = plots.plot_distribution(p).axes[0].collections
    peak = mesh.get_coordinates().reshape(-1, 2)[mesh.get_array().argmax()]
    assert peak.tolist() == pytest.approx(np.degrees([1, -2]), abs=3)


def test_the_calibration_curve_is_the_coverage():
    F = 20 * rotations(400)
    labels, p = tk.MatrixFisher(F).sample(), tk.MatrixFisher(2 * F)
    levels, covered = plots.plot_calibration(p, labels).axes[0].lines[0].get_data()
    expected = (p.credible_level(labels) <= levels[160]).double().mean()
    assert abs(covered[160] - expected) < binomial_margin(0.5, 400) / 2


def test_the_calibration_curve_allows_for_symmetry_and_ties():
    for scale, symmetry in [(0, None), (50, "C2")]:
        p = tk.MatrixFisher(scale * rotations(300))
        labels = p.sample() @ turn(0, 0, np.pi)
        covered = plots.plot_calibration(p, labels, symmetry=symmetry).axes[0].lines[0].get_ydata()
        assert abs(covered[100] - 0.5) < binomial_margin(0.5, 300)


def test_the_null_is_drawn_with_its_statistic():
    result = tk.gof_test(tk.Uniform(tk.SO(3)), rotations(30))
    axes = plots.plot_null(result).axes[0]
    assert sum(bar.get_height() for bar in axes.patches) == 999
    assert torch.tensor(axes.lines[0].get_xdata()[0]) == result.statistic.float()


def test_views_stand_beside_their_product():
    views = [
        tk.MatrixFisher(50 * torch.eye(3).expand(2, 3, 3)).symmetrized(s) for s in ("C4", "D2")
    ]
    figure = tk.plots.plot_modes(tk.fuse(views), views=views)
    titles = [axes.get_title().split(",")[0] for axes in figure.axes[:6]]
    assert titles == ["view 1: 4 modes", "view 2: 4 modes", "product: 2 modes"] * 2


def test_a_tracks_region_has_the_width_of_its_level():
    eye = torch.eye(3).expand(4, 3, 3)
    beliefs = tk.RotationTranslation(tk.MatrixFisher(1e3 * eye), tk.Gaussian(eye[:, 0], 4 * eye))
    target = beliefs.mode.clone()
    target[1] = torch.nan
    panels = tk.plots.plot_track(beliefs, target).axes
    assert [panel.get_ylabel() for panel in panels[2:]] == ["roll (°)", "x", "y", "z"]
    reach = abs(panels[3].collections[0].get_offsets()[:, 1] - 1).max()
    assert 2 * 2.3 < reach < 2 * 3.5  # six dimensions' 90% region reaches 3.3 deviations
    assert panels[3].lines[1].get_ydata()[[0, 2]].tolist() == [1, 1]
