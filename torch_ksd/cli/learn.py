"""`torch-ksd learn`: write a config for some meshes, and train by it."""

import argparse
import json
import logging
import math
import os
import warnings
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning.callbacks import LambdaCallback, Timer
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from torch_ksd._utils import require_extra, showing_progress, written_whole
from torch_ksd.cli.trainer import run_trainer
from torch_ksd.data.files.meshes.surfaces import read_surface
from torch_ksd.data.renders.views import up_vector
from torch_ksd.nn.estimator.estimator import FILE

_COMPONENTS = 32, 64  # with `up` and without, as all rotations are over twice as many
_HEADER = "# Edit this, and train again by: torch-ksd fit --config THIS_FILE\n"


def _made(name: str, **arguments: Any) -> dict[str, Any]:
    path = name if name.startswith("pytorch_lightning") else f"torch_ksd.{name}"
    return {"class_path": path} | ({"init_args": arguments} if arguments else {})


def mesh_config(data: dict[str, Any], folder: str, seconds: float) -> dict[str, Any]:
    """The config that trains for so many `seconds` on a `MeshDataModule` of these arguments."""
    count, components = len(data["meshes"]), _COMPONENTS[data["up"] is None]
    space = _made("SE", n=3, length_scale=0.3)
    head = _made("MixtureHead", components=components, manifold=space, rank=32)
    backbone = _made(
        "networks.PhotoNet",
        in_channels=3 + count * (count > 1),
        widths=[32, 64, 64, 128],
        hidden=[256],
        out_features=27 + 2 * 32,
        smooth=True,
    )
    callbacks = [
        _made("lightning.Threads", count=1),
        _made("lightning.CalibrationFit"),
        _made("lightning.EstimatorWriter", folder=folder),
    ]
    model = {
        "backbone": backbone,
        "loss": _made("KSDLoss", family=head),
        "optimizer": _made("networks.SOAP"),
    }
    trainer = {"max_time": {"seconds": math.ceil(seconds)}, "max_epochs": -1, "devices": 1}
    trainer |= {"num_sanity_val_steps": 0, "logger": False, "enable_checkpointing": False}
    trainer |= {"enable_model_summary": False, "default_root_dir": folder, "callbacks": callbacks}
    return {
        "seed_everything": data["seed"],
        "model": _made("lightning.PoseModule", **model),
        "data": _made("lightning.MeshDataModule", **data),
        "trainer": trainer,
    }


def run_learn(options: argparse.Namespace) -> None:
    if not 0 < options.minutes < math.inf:
        raise ValueError(f"--minutes must be positive, got {options.minutes}")
    if (options.out / FILE).exists():
        raise FileExistsError(f"{options.out} holds an estimator already; choose another --out")
    # Bad input is refused before anything is written.
    require_extra("render", "embreex", "rendering a mesh")
    if options.up is not None:
        up_vector(options.up)
    for path in options.meshes:
        if not read_surface(path, not options.random_colours).is_coloured:
            print(f"{path} is learnt in random colours, from its shape alone.")
    data = {
        "meshes": [str(path.resolve()) for path in options.meshes],
        "up": options.up,
        "colour": not options.random_colours,
        "backgrounds": options.backgrounds and str(options.backgrounds.resolve()),
        "views": min(max(round(500 * options.minutes), 16), 1500),
        "val_size": min(max(round(500 * options.minutes), 64), 500),
        "num_workers": int((os.cpu_count() or 1) > 1),
        "seed": options.seed,
    }
    # Starting, calibrating and reporting take some 25 seconds, and tracing a mesh 10.
    seconds = max(60 * options.minutes - 25 - 10 * len(options.meshes), 30 * options.minutes)
    config = options.out / "config.yaml"
    with written_whole(config) as draft:
        settings = mesh_config(data, str(options.out.resolve()), seconds)
        draft.write_text(_HEADER + yaml.safe_dump(settings, sort_keys=False), "utf-8")
    train(config, seconds)
    report = json.loads((options.out / "report.json").read_text("utf-8"))
    figures = report["on_new_renders"]
    print(
        f"After {report['steps']:,} steps, the median error on new renders is "
        f"{figures['median_error_degrees']:.1f} degrees, and that of the nearest likely mode "
        f"{figures['median_error_of_nearest_likely_mode_degrees']:.1f}.\n{report['note']}\n"
        f"Wrote {options.out}: {FILE}, config.yaml, renders.png and report.json"
    )


def train(config: Path, seconds: float) -> None:
    """With one bar of the time, as Lightning's cannot know the number of steps."""
    bars: list[tqdm] = []

    def advance(trainer: Any, *_: object) -> None:
        if not bars:
            shape = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
            bars.append(tqdm(total=seconds, desc="Training", bar_format=shape, mininterval=0.5))
        (timer,) = (each for each in trainer.callbacks if isinstance(each, Timer))
        bars[0].set_postfix_str(f"loss {trainer.callback_metrics['train_loss']:.1f}", refresh=False)
        bars[0].update(min(timer.time_elapsed(), seconds) - bars[0].n)

    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    progress = LambdaCallback(on_train_batch_end=advance, on_train_end=lambda *_: bars[0].close())
    with showing_progress(True):
        run_trainer(
            ["fit", "--config", str(config), "--trainer.enable_progress_bar=false"],
            trainer_defaults={"callbacks": [progress]},
            save_config_callback=None,
        )
