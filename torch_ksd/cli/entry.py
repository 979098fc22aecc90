"""The `torch-ksd` command."""

import argparse
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_ksd import __version__
from torch_ksd.cli.analyze import arguments as analyze

_TRAINER_COMMANDS = {
    "fit": "train the model of a YAML config",
    "validate": "evaluate a checkpoint on the validation split",
    "test": "evaluate a checkpoint on the test split",
    "predict": "save a checkpoint's predictions on the test split",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers with commas between: {text!r}") from None


def _add_mesh_commands(commands: Any) -> None:
    learn = commands.add_parser("learn", help="train a pose estimator on renders of a mesh")
    learn.add_argument(
        "meshes", type=Path, nargs="+", metavar="MESH", help="PLY, OBJ, STL, OFF or GLB"
    )
    learn.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder")
    learn.add_argument("--up", metavar="AXIS", help="as --up=+z, if the object stands on a table")
    learn.add_argument("--minutes", type=float, default=10.0, help="in all; default: 10")
    learn.add_argument(
        "--backgrounds", type=Path, metavar="DIR", help="photographs without the object"
    )
    learn.add_argument("--random-colours", action="store_true", help="ignore the mesh's own")
    learn.add_argument("--seed", type=int, default=0, help="default: 0")
    locate = commands.add_parser("locate", help="find poses in a photograph, and draw them")
    locate.add_argument("folder", type=Path, metavar="DIR", help="what learn wrote")
    locate.add_argument("image", type=Path, metavar="IMAGE")
    locate.add_argument(
        "--box",
        type=_numbers,
        action="append",
        required=True,
        metavar="X,Y,W,H",
        help="one an object",
    )
    locate.add_argument(
        "--K", type=_numbers, required=True, metavar="FX,FY,CX,CY", help="or all nine"
    )
    locate.add_argument(
        "--object", action="append", metavar="NAME", help="one, or one for each box"
    )
    locate.add_argument(
        "--out", type=Path, metavar="OUT.png", help="default: IMAGE-poses.png, here"
    )
    locate.add_argument("--json", action="store_true", help="print the poses as JSON")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-ksd", description="Kernel Stein discrepancy on manifolds.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="train a small pose network, with no files needed")
    demo.add_argument(
        "--max-steps", type=analyze.positive, default=2400, help="default: %(default)s"
    )
    demo.add_argument("--output", type=Path, help="default: a new folder, torch-ksd-demo")
    analyze.add_arguments(commands.add_parser("analyze", help="fit and test the points of a file"))
    analyze.add_error_arguments(
        commands.add_parser("errors", help="give an estimator's poses their uncertainty")
    )
    _add_mesh_commands(commands)
    for name, summary in _TRAINER_COMMANDS.items():
        commands.add_parser(name, help=summary)
    export = commands.add_parser(
        "export", help="save a checkpoint as a model that needs no torch_ksd"
    )
    export.add_argument("--ckpt_path", "--ckpt-path", type=Path, required=True)
    export.add_argument(
        "--output", type=Path, required=True, help="TorchScript, unless it ends in .pt2 or .onnx"
    )
    export.add_argument(
        "--config", type=Path, help="the run's config, if it names your own classes"
    )
    export.add_argument(
        "--top-k", "--top_k", type=analyze.positive, help="give so many modes, with their masses"
    )
    return parser


def _run(arguments: list[str], from_shell: bool) -> None:
    # torch and Lightning take seconds to import, so they wait until the arguments have been read.
    if arguments and arguments[0] in _TRAINER_COMMANDS:
        from torch_ksd.cli.trainer import run_trainer

        return run_trainer(None if from_shell else arguments)
    options = _parser().parse_args(arguments)
    if options.command == "analyze":
        analyze.check(options)
        from torch_ksd.cli.analyze.command import run

        return run(options)
    if options.command == "errors":
        analyze.check(options)
        from torch_ksd.cli.errors import run_errors

        return run_errors(options)
    if options.command == "learn":
        from torch_ksd.cli.learn import run_learn

        return run_learn(options)
    if options.command == "locate":
        from torch_ksd.cli.locate import run_locate

        return run_locate(options)
    if options.command == "demo":
        from torch_ksd.cli.demo import run_demo

        return run_demo(options.max_steps, options.output)
    from torch_ksd.cli.trainer import run_export

    return run_export(options.ckpt_path, options.output, options.config, options.top_k)


def _refusal(error: BaseException | None) -> BaseException | None:
    """The error, or the cause behind it, that is about the input and not a fault in code."""
    while error is not None:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        ours = frames and frames[-1].f_globals["__name__"].startswith("torch_ksd.")
        if isinstance(error, OSError) or (ours and isinstance(error, ValueError | ImportError)):
            return error
        error = error.__cause__
    return None


def main(arguments: Sequence[str] | None = None) -> None:
    warnings.filterwarnings("ignore", message=".*LeafSpec")  # Lightning's use of a torch API
    try:
        _run(sys.argv[1:] if arguments is None else list(arguments), arguments is None)
    except (ValueError, OSError, ImportError) as error:
        refusal = _refusal(error)
        if refusal is None:
            raise
        print(f"torch-ksd: error: {' '.join(str(refusal).split())}", file=sys.stderr)
        raise SystemExit(2) from None
