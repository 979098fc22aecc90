"""`torch-ksd locate`: the poses in one photograph, printed and drawn."""

import argparse
import json
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from torch_ksd import PoseEstimator
from torch_ksd._utils import written_whole
from torch_ksd.data.vision.camera import Camera
from torch_ksd.distributions import Modes
from torch_ksd.nn.estimator.estimator import UNCALIBRATED
from torch_ksd.nn.estimator.photographs import read_photograph
from torch_ksd.plots.predictions import AXIS_COLOURS

_MODES, _LEAST_MASS = 4, 0.05  # how many poses of a box are given, and how likely each must be


def _camera(numbers: list[float]) -> Tensor:
    if len(numbers) == 4:
        fx, fy, cx, cy = numbers
        numbers = [fx, 0, cx, 0, fy, cy, 0, 0, 1]
    if len(numbers) != 9:
        raise ValueError(f"--K takes fx,fy,cx,cy, or the matrix's nine entries; got {len(numbers)}")
    return torch.tensor(numbers).float().view(3, 3)


def _picture(pixels: Tensor, K: Tensor, boxes: Tensor, modes: Modes, points: Tensor) -> Figure:
    """Each box with the mesh's points in its best pose, and the axes of all its likely poses."""
    height, width = pixels.shape[1:]
    figure = Figure(figsize=(10, 10 * height / width))
    axes, camera = figure.add_axes((0, 0, 1, 1)), Camera(K)
    axes.imshow(pixels.permute(1, 2, 0).clamp(0, 1))
    for box, poses, masses, own in zip(boxes.tolist(), *modes[:2], points, strict=True):
        axes.add_patch(
            Rectangle((box[0] - 0.5, box[1] - 0.5), box[2], box[3], fill=False, color="w")
        )
        centre = own.mean(0)
        tips = centre + (own - centre).norm(dim=1).max() * torch.eye(4, 3)  # and last the centre
        for rank, (pose, mass) in enumerate(zip(poses, masses.tolist(), strict=True)):
            if rank == 0 or mass >= _LEAST_MASS:
                seen = camera.project(torch.cat([tips, own]) @ pose[:3, :3].T + pose[:3, 3])
                for axis, colour in enumerate(AXIS_COLOURS):
                    axes.plot(*seen[[3, axis]].T, color=colour, lw=2, ls="-" if rank == 0 else ":")
                if rank == 0:
                    axes.scatter(
                        seen[4:, 0], seen[4:, 1], s=1.5, color="cyan", alpha=0.4, linewidths=0
                    )
    axes.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
    axes.set_axis_off()
    return figure


def run_locate(options: argparse.Namespace) -> None:
    out = options.out or Path(f"{options.image.stem}-poses.png")
    if (
        out.suffix.lower() not in (".png", ".jpg", ".pdf", ".svg")
        or out.resolve() == options.image.resolve()
    ):
        raise ValueError(f"--out must name a .png, .jpg, .pdf or .svg file beside the image: {out}")
    if any(len(box) != 4 for box in options.box):
        raise ValueError("--box takes four numbers: x,y,width,height")
    estimator, boxes, K = (
        PoseEstimator.load(options.folder),
        torch.tensor(options.box),
        _camera(options.K),
    )
    names = options.object or estimator.names
    if len(names) not in (1, len(boxes)) or (options.object is None and len(names) > 1):
        raise ValueError(f"give one --object, or one for each box, of {', '.join(estimator.names)}")
    names, pixels = names * (len(boxes) // len(names)), read_photograph(options.image)
    p = estimator(pixels, boxes, K, names)
    modes, found = p.modes(_MODES), []
    for name, box, chance, *own in zip(
        names, options.box, p.probability_within(15), *modes, strict=True
    ):
        poses = [
            {"mass": float(mass), "pose": pose.tolist(), "covariance": covariance.tolist()}
            for rank, (pose, mass, covariance) in enumerate(zip(*own, strict=True))
            if rank == 0 or mass >= _LEAST_MASS
        ]
        found.append(
            {"object": name, "box": box, "within_15_degrees": float(chance), "modes": poses}
        )
    points = estimator.points[[estimator.names.index(name) for name in names]]
    with written_whole(out) as draft:
        _picture(pixels, K, boxes, modes, points).savefig(draft, dpi=100)
    print(json.dumps(found, indent=2) if options.json else "\n".join(map(_as_text, found)))
    notes = [f"Note: {UNCALIBRATED}."] * (not estimator.photographs)
    print(*notes, f"Wrote {out}", sep="\n", file=sys.stderr)


def _as_text(entry: dict) -> str:
    lines = [
        f"{entry['object']} at {entry['box']}: the first pose is within 15 degrees "
        f"with probability {entry['within_15_degrees']:.2f}"
    ]
    for mode in entry["modes"]:
        rows = ["  ".join(f"{value:10.4f}" for value in row) for row in mode["pose"][:3]]
        lines += [f"  mass {mode['mass']:.2f}  {rows[0]}", *(" " * 13 + row for row in rows[1:])]
    return "\n".join(lines)
