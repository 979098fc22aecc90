"""The arguments of `torch-ksd analyze`. They import no torch, so that `--help` answers at once."""

import argparse
import math
from pathlib import Path


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be COLUMN=VALUE, got {text!r}")
    return column, value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    switch = argparse.BooleanOptionalAction
    parser.add_argument("file", type=Path, help="a trajectory, BOP file, table, array or JSON file")
    parser.add_argument(
        "--family",
        metavar="NAME",
        help="a name, or module.Class for your own; default: the simplest on the file's space",
    )
    parser.add_argument("--components", type=positive, default=1, metavar="K", help="fit a mixture")
    parser.add_argument("--counts", metavar="COLUMN", help="how often each row was observed")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument("--plot", type=Path, metavar="OUT.png", help="also .pdf or .svg")
    parser.add_argument(
        "--dependent",
        action=switch,
        help="whether the rows are a time series; default: with --against, time stamps or KITTI",
    )
    parser.add_argument(
        "--progress", action=switch, help="whether to draw progress bars; default: on a terminal"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the bootstrap; default: 0")
    _add_reading(parser, False)


def add_error_arguments(parser: argparse.ArgumentParser) -> None:
    """Those of `torch-ksd errors`, which reads its files as `analyze` does."""
    parser.add_argument("file", type=Path, help="estimates whose true values are known")
    parser.add_argument(
        "--new", type=Path, metavar="FILE", help="those to judge; default: the same"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="OUT.json")
    parser.add_argument("--save", type=Path, metavar="MODEL.pt", help="for ErrorModel.load")
    parser.add_argument(
        "--features",
        type=lambda text: text.split(","),
        default=[],
        metavar="A,B",
        help="columns that tell of an estimate's quality",
    )
    parser.add_argument("--groups", metavar="COLUMN", help="rows that are held out together")
    parser.add_argument("--degrees", type=float, default=15.0, help="the tolerance; default: 15")
    parser.add_argument("--distance", type=float, help="that of the position, in the truth's unit")
    parser.set_defaults(counts=None, dependent=None, seed=0, plot=None)
    _add_reading(parser, True)


def _add_reading(parser: argparse.ArgumentParser, required: bool) -> None:
    switch = argparse.BooleanOptionalAction
    group = parser.add_argument_group("errors against ground truth")
    group.add_argument(
        "--against",
        type=Path,
        metavar="TRUTH",
        required=required,
        help="a file, or the folder of a BOP split",
    )
    group.add_argument(
        "--relative", action=switch, help="compare motions; default: for trajectories"
    )
    group.add_argument(
        "--symmetries",
        "--symmetry",
        metavar="FILE",
        help="BOP's models_info.json, or a group such as C2",
    )
    group.add_argument(
        "--max-gap",
        type=float,
        default=0.02,
        metavar="SECONDS",
        help="between matched time stamps; default: 0.02",
    )
    group.add_argument(
        "--time-offset",
        type=float,
        default=0.0,
        metavar="SECONDS",
        help="added to the file's stamps",
    )
    group.add_argument(
        "--match", metavar="HOW", help="row, time, or the columns that identify a row"
    )
    group.add_argument(
        "--align",
        choices=("rigid", "scale", "body", "body-scale"),
        help="first fit the file's world frame to the truth's; with body, its body frame too",
    )
    group.add_argument(
        "--invert",
        choices=("file", "truth", "both"),
        help="invert these poses, as from world-to-camera to camera-to-world",
    )
    group.add_argument(
        "--scale", type=float, metavar="FACTOR", help="of the file's lengths, as 0.001 from mm to m"
    )
    group = parser.add_argument_group("reading, where the file leaves a doubt")
    group.add_argument("--format", metavar="NAME", help="such as tum, colmap, quaternion or euler")
    group.add_argument(
        "--columns",
        type=lambda text: text.split(","),
        metavar="A,B,C",
        help="names, or positions from 0",
    )
    group.add_argument("--order", help="wxyz or xyzw; row or column; Euler axes such as ZYX")
    group.add_argument("--unit", choices=("degrees", "radians"))
    group.add_argument("--time-unit", metavar="UNIT", help="s, ms, us, ns, min, h or days")
    group.add_argument("--key", help="the array, sheet or STAR block, if the file has several")
    group.add_argument(
        "--where",
        type=_condition,
        action="append",
        metavar="COLUMN=VALUE",
        help="take only such rows",
    )
    group.add_argument("--skip-invalid", action="store_true", help="leave out and count bad rows")
    group.add_argument("--tolerance", type=float, help="how far off the manifold a point may be")


def check(options: argparse.Namespace) -> None:
    """Refuse options that contradict each other."""
    if options.against is None and options.relative is not None:
        raise ValueError("--relative and --no-relative need --against")
    for name in ("symmetries", "align", "match", "time_offset", "invert", "scale"):
        if options.against is None and getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} needs --against")
    if options.counts is not None and (options.against is not None or options.dependent):
        raise ValueError(
            "--counts is for binned data, which suit neither --against nor --dependent"
        )
    if options.scale is not None and not 0 < options.scale < math.inf:
        raise ValueError(f"--scale must be a positive number, got {options.scale}")
    if not 0 <= options.seed < 2**63:
        raise ValueError(f"--seed must be from 0 to 2^63 - 1, got {options.seed}")
    if (plot := options.plot) is not None:
        if plot.suffix.lower() not in (".png", ".pdf", ".svg") or plot.is_dir():
            raise ValueError(f"--plot must name a .png, .pdf or .svg file, got {plot}")
        if plot.resolve() in [path.resolve() for path in (options.file, options.against) if path]:
            raise ValueError(f"--plot would overwrite the input {plot}")
