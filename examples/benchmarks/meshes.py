"""`torch-ksd learn` on Linemod's scans, judged on the photographs of Linemod-Occluded.

No photograph is used in training. Each network trains on one core, which also renders, for a number
of steps, and is kept in `--runs`.
MegaPose's best-scored estimates are judged on the same instances, where it found them.
"""

import argparse
import json
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
import trimesh
import yaml
from reporting import table
from torch import Tensor

import torch_ksd as tk
from torch_ksd.cli.learn import mesh_config
from torch_ksd.cli.trainer import run_trainer
from torch_ksd.metrics import angular_error

NAMES, MOVED = {1: "ape", 6: "cat", 9: "duck", 10: "egg box"}, [110, 119, 266, 283, 402, 703, 1012]
ABLATIONS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "fixed light": {"randomization": {"lights": False}},
    "plain backgrounds": {"randomization": {"clutter": False}},
    "no occluders": {"randomization": {"occlusion": 0.0}},
    "a perfect camera": {"randomization": {"camera": False}},
    "no colours": {"colour": False},
    "all rotations": {"up": None},
    "one density": {"single": True},
}


def learnt(
    mesh: Path, folder: Path, steps: int, single: bool = False, **changes: Any
) -> tk.PoseEstimator:
    if not (folder / "estimator.pt").exists():
        config = mesh_config(
            {"meshes": [str(mesh)], "up": "+z", "seed": 0} | changes, str(folder), 1
        )
        config["trainer"] |= {"max_time": None, "max_steps": steps, "enable_progress_bar": False}
        if single:
            model = config["model"]["init_args"]
            space = model["loss"]["init_args"]["family"]["init_args"]["manifold"]
            model["loss"]["init_args"] = {
                "family": "torch_ksd.RotationTranslation",
                "manifold": space,
            }
            model["backbone"]["init_args"]["out_features"] = 18
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        run_trainer(["fit", "--config", str(folder / "config.yaml")], save_config_callback=None)
    return tk.PoseEstimator.load(folder)


class Photographs(NamedTuple):
    """One object's instances of which at least 30% is visible."""

    images: list[Path]
    boxes: Tensor
    K: Tensor
    poses: Tensor
    visible: Tensor
    frames: Tensor

    @classmethod
    def read(cls, root: Path, object_id: int) -> "Photographs":
        scene, rows = root / "test/000002", []
        truth, info, cameras = (
            json.loads((scene / f"scene_{name}.json").read_text())
            for name in ("gt", "gt_info", "camera")
        )
        for frame in truth:
            for own, seen in zip(truth[frame], info[frame], strict=True):
                if own["obj_id"] == object_id and seen["visib_fract"] >= 0.3:
                    rows.append(
                        [
                            seen["bbox_obj"],
                            cameras[frame]["cam_K"],
                            own["cam_R_m2c"],
                            own["cam_t_m2c"],
                            seen["visib_fract"],
                            int(frame),
                        ]
                    )
        boxes, K, R, t, visible, frames = map(torch.tensor, zip(*rows, strict=True))
        poses = tk.make_pose(tk.SO(3).projx(R.view(-1, 3, 3)), t)
        images = [scene / f"rgb/{frame:06}.jpg" for frame in frames.tolist()]
        return cls(images, boxes.float(), K.view(-1, 3, 3), poses, visible, frames)

    def take(self, rows: Tensor) -> "Photographs":
        return Photographs([self.images[i] for i in rows], *(column[rows] for column in self[1:]))

    def predicted(self, estimator: tk.PoseEstimator) -> tk.Density:
        return tk.cat([estimator(*each) for each in zip(*self[:3], strict=True)])

    def covered(self, estimator: tk.PoseEstimator) -> float:
        with warnings.catch_warnings(action="ignore"):
            inside = [
                estimator.region(*each).contains(pose[None])
                for *each, pose in zip(*self[:4], strict=True)
            ]
        return 100 * float(torch.cat(inside).float().mean())


def errors(poses: Tensor, photos: Photographs, mesh: Path, symmetry: str | None) -> list[float]:
    """The median turns at 80% and 30% visible, the median shift, and ADD(-S), in percent."""
    turns, truth = angular_error(poses, photos.poses, symmetry), photos.poses[:, :3, 3]
    shifts = (poses[:, :3, 3] - truth).norm(dim=1) / truth.norm(dim=1)
    accuracy = tk.metrics.ADDAccuracy(mesh, symmetry=symmetry)(poses, photos.poses)
    return [
        float(x)
        for x in (
            turns[photos.visible >= 0.8].median(),
            turns.median(),
            100 * shifts.median(),
            100 * accuracy,
        )
    ]


def fusion_gain(p: tk.Density, photos: Photographs, symmetry: str | None) -> list[float]:
    """The mean error of one view and of four, in 100 random groups of an unmoved object."""
    scenes = torch.bucketize(photos.frames, torch.tensor(MOVED), right=True)
    same = scenes.unsqueeze(1) == scenes
    rows = torch.multinomial(
        same[torch.multinomial((same.sum(1) >= 4).float(), 100, True)].float(), 4
    )
    truth = photos.poses[rows[:, 0]]
    views = [p[row].transform(truth @ photos.poses[row].inverse()) for row in rows.T]
    single = torch.stack([angular_error(view, truth, symmetry) for view in views]).mean()
    return [float(single), float(angular_error(tk.fuse(views), truth, symmetry).mean())]


def with_mean(header: list[str], rows: dict[str, list[float]]) -> None:
    row = table(*header)
    for name, values in (rows | {"mean": torch.tensor([*rows.values()]).mean(0).tolist()}).items():
        row(name, *values)


def objects(options: argparse.Namespace) -> None:
    ours, theirs, calibration = {}, {}, {}
    pairs = tk.match_poses(options.megapose, options.photos / "test")
    for object_id, name in NAMES.items():
        mesh, symmetry = (
            options.photos / f"models/obj_{object_id:06}.ply",
            "C2" if object_id == 10 else None,
        )
        estimator, photos = (
            learnt(mesh, options.runs / name, options.steps),
            Photographs.read(options.photos, object_id),
        )
        torch.manual_seed(0)
        p = photos.predicted(estimator)
        shaken = photos.boxes + 0.1 * photos.boxes[:, 2:].repeat(1, 2) * (
            2 * torch.rand_like(photos.boxes) - 1
        )
        jittered = photos._replace(boxes=shaken).predicted(estimator).mode
        flipped = p.probability_within(
            30, p.mode @ torch.diag(torch.tensor([-1.0, -1, 1, 1])), draws=512
        )
        ours[name] = [
            *errors(p.mode, photos, mesh, symmetry),
            *errors(jittered, photos, mesh, symmetry)[1:3],
            float(flipped.median()),
        ]

        own = pairs.ids[:, 2] == object_id
        rows, found = (photos.frames.unsqueeze(1) == pairs.ids[own, 1]).nonzero().T
        both = [
            errors(x, photos.take(rows), mesh, symmetry)
            for x in (p.mode[rows], pairs.estimates[own][found].float())
        ]
        theirs[name] = [
            100 * len(rows) / len(photos.images),
            *(x for pair in zip(*both, strict=True) for x in pair),
        ]

        order, before, shares = torch.randperm(len(photos.images)), photos.covered(estimator), []
        for part in range(3):  # three different sets of 50
            held, rest = order.roll(50 * part).split([50, len(order) - 50])
            shares.append(photos.take(rest).covered(estimator.calibrate(*photos.take(held)[:4])))
        ratio = (
            estimator.loss.temperature / tk.PoseEstimator.load(options.runs / name).loss.temperature
        )
        single, fused = fusion_gain(photos.predicted(estimator), photos, symmetry)
        estimator.fine_tune(*photos.take(held)[:4])
        tuned = [
            angular_error(q, photos.poses[rest], symmetry).median()
            for q in (p[rest], photos.take(rest).predicted(estimator))
        ]
        calibration[name] = [before, sum(shares) / 3, ratio, single, fused, *map(float, tuned)]
    figures = [
        "Median error, °: 80% visible",
        "30% visible",
        "Position, % of distance",
        "ADD(-S), %",
    ]
    with_mean(
        ["Object", *figures, "Boxes off by 10%: error, °", "position, %", "Mass half a turn away"],
        ours,
    )
    with_mean(
        [
            "Where MegaPose found it",
            "Found, %",
            *(x for each in figures for x in (each, "MegaPose")),
        ],
        theirs,
    )
    header = [
        "Object",
        "90% regions cover, %: by renders",
        "by 50 photographs",
        "Temperature grows by",
        "Mean error, °: one view",
        "four",
    ]
    with_mean([*header, "Median error, °", "fine-tuned on 50"], calibration)


def ablations(options: argparse.Namespace) -> None:
    mesh, photos = options.photos / "models/obj_000006.ply", Photographs.read(options.photos, 6)
    row = table(
        "The cat with",
        "Median error, °: 80% visible",
        "30% visible",
        "Position, % of distance",
        "ADD(-S), %",
        "Log-likelihood",
    )
    for name, changes in ABLATIONS.items():
        p = photos.predicted(learnt(mesh, options.runs / name, options.ablation_steps, **changes))
        row(name, *errors(p.mode, photos, mesh, None), p.log_prob(photos.poses).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--photos", type=Path, help="Linemod-Occluded in BOP's layout, as JPEG files"
    )
    parser.add_argument("--megapose", type=Path, help="its table of results")
    parser.add_argument("--runs", type=Path, default=Path("runs/meshes"))
    parser.add_argument("--steps", type=int, default=4500, help="of training")
    parser.add_argument("--ablation-steps", type=int, default=600)
    parser.add_argument("--parts", nargs="+", default=["objects", "ablations"])
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    if options.quick or options.photos is None:
        with tempfile.TemporaryDirectory() as name:
            trimesh.creation.box((1, 2, 3)).export(mesh := Path(name, "box.stl"))
            learnt(mesh, Path(name), 1, views=8, val_size=32, batch_size=8)
            figures = json.loads(Path(name, "report.json").read_text())["on_new_renders"]
        table("Mesh", *figures)("a box, for a second", *figures.values())
        return
    torch.set_num_threads(1)
    for part in (objects, ablations):
        if part.__name__ in options.parts:
            part(options)


if __name__ == "__main__":
    main()
