"""Redraw the manual's pictures: `python docs/pictures.py [idea | points | a tutorial's name ...]`.

A tutorial is run in full, and what it prints replaces the text blocks on its page.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torch_ksd as tk

DOCS = Path(__file__).resolve().parent
BLOCKS = re.compile(r"```python\n(.*?)```(\n\n```text\n.*?```)?", re.DOTALL)
PULL, PUSH, REST = "tab:blue", "tab:orange", "tab:red"


def run_tutorial(page: Path) -> None:
    names: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], names)
        # What Lightning draws comes first, and the block's own lines last.
        count = block[1].count("print(") + block[1].count("    print(")
        lines = printed.getvalue().splitlines()[-count:]
        shown = "\n\n```text\n" + "\n".join(lines) + "\n```" if block[2] else ""
        return f"```python\n{block[1]}```{shown}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(BLOCKS.sub(run, page.read_text("utf-8")), "utf-8")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")


def draw_forces(panel: Axes, p: tk.Density, x: torch.Tensor, title: str) -> None:
    """The two parts of the Stein witness of angles `x`, under a von Mises kernel."""
    grid = torch.linspace(-2.5, 2.5, 400).unsqueeze(-1)
    kernel = (6 * (torch.cos(grid - x.T) - 1)).exp()
    pull = (kernel * p.score(x).T).mean(-1)
    push = (6 * torch.sin(grid - x.T) * kernel).mean(-1)
    degrees, density = grid[:, 0].rad2deg(), p.unnormalized_log_prob(grid).softmax(0) * 80
    heights = [5.6 / len(x)] * len(x)
    panel.hist(x[:, 0].rad2deg(), 40, range=(-143, 143), weights=heights, color="0.85")
    panel.plot(degrees, 0.7 * density, color="0.3", label="the density, over the data in grey")
    panel.plot(degrees, pull, color=PULL, label="pull uphill, by the score")
    panel.plot(degrees, push, color=PUSH, label="push away from the neighbours")
    panel.fill_between(degrees, pull + push, color=REST, alpha=0.6, label="what is left over")
    panel.set(title=title, xlabel="angle (°)", ylim=(-1.2, 1.2), yticks=[-0.7, 0, 0.7])
    panel.set_yticklabels(["to the left", "no force", "to the right"])


def draw_field(panel: Axes, axis: int) -> None:
    """The spin of a sphere about one axis, on the half that faces the reader."""
    k = torch.arange(260.0) + 0.5
    z, turn = 1 - 2 * k / 260, k * torch.pi * (3 - 5**0.5)
    x = torch.stack([(1 - z**2).sqrt() * turn.cos(), (1 - z**2).sqrt() * turn.sin(), z], -1)
    view = tk.quaternion_to_matrix(torch.tensor([0.45, -0.3, -0.55, -0.65]), order="wxyz")
    pole = torch.eye(3)[axis]
    x, arrows, pole = (v @ view.T for v in (x, torch.linalg.cross(pole.expand_as(x), x), pole))
    front, rim = x[:, 2] > 0.1, torch.linspace(0, 2 * torch.pi, 200)
    panel.plot(rim.cos(), rim.sin(), color="0.3", linewidth=1)
    panel.quiver(*x[front, :2].T, *arrows[front, :2].T, color=PULL, scale=14, pivot="middle")
    panel.plot(*torch.stack([pole, 1.45 * pole])[:, :2].T, color="black", linewidth=2)
    panel.set(aspect="equal", xlim=(-1.4, 1.4), ylim=(-1.1, 1.4))
    panel.set_title(f"The spin about {'xyz'[axis]}")
    panel.set_axis_off()


def draw_idea() -> None:
    torch.manual_seed(0)
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    upper, lower = figure.subfigures(2, 1, height_ratios=(1.25, 1))
    right, narrow = (tk.VonMises(torch.zeros(1), torch.tensor([kappa])) for kappa in (3.0, 7.0))
    x, panels = right.sample(4000), upper.subplots(1, 2, sharey=True)
    draw_forces(panels[0], right, x, "The right density: the forces cancel")
    draw_forces(panels[1], narrow, x, "Too narrow: the pull wins")
    upper.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    for axis, panel in enumerate(lower.subplots(1, 3)):
        draw_field(panel, axis)
    figure.savefig(DOCS / "images/idea.png", dpi=100)


def draw_points() -> None:
    """The example of `points.md`, by longitude and latitude. A dot's area is its weight."""
    torch.manual_seed(0)
    own: dict = {}
    exec(BLOCKS.search((DOCS / "points.md").read_text("utf-8"))[1], own)
    x, even = own["x"][:40], torch.full((40,), 1 / 40)
    sets = {
        "The sample": (x, even),
        "stein_thin": (own["chosen"], even),
        "stein_weights": (x, own["weights"]),
        "stein_points": (own["points"], own["masses"]),
    }
    across, up = torch.meshgrid(
        torch.linspace(-2.2, 2.8, 200), torch.linspace(-1.2, 1.3, 99), indexing="xy"
    )
    grid = torch.stack([up.cos() * across.cos(), up.cos() * across.sin(), up.sin()], -1)
    figure = Figure(figsize=(9, 5), layout="constrained")
    for panel, (title, (y, w)) in zip(figure.subplots(2, 2).flat, sets.items(), strict=True):
        panel.contourf(across, up, own["p"].log_prob(grid).exp(), 12, cmap="Greys", alpha=0.5)
        panel.scatter(y[:, 1].atan2(y[:, 0]), y[:, 2].asin(), 900 * w, color=PULL)
        panel.set_title(f"{title}: {w[y[:, 1] < 0.1].sum():.2f} on the left, where p has 0.80")
        panel.set(xticks=[], yticks=[], aspect="equal", xlim=(-2.2, 2.8), ylim=(-1.2, 1.3))
    figure.savefig(DOCS / "images/points.png", dpi=100)


if __name__ == "__main__":
    pages = {page.stem: page for page in sorted(DOCS.glob("tutorials/*.md"))}
    drawings = {"idea": draw_idea, "points": draw_points}
    for name in sys.argv[1:] or [*drawings, *pages]:
        drawings[name]() if name in drawings else run_tutorial(pages[name])
