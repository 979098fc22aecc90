"""The IMU task: orientation from recordings in the layout of the BROAD data set."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import rounding_tolerance
from torch_ksd.data.files.sources import read_columns
from torch_ksd.geometry import quaternion_to_matrix

_SENSORS = [f"{sensor}_{axis}" for sensor in ("acc", "mag", "gyr") for axis in "xyz"]
_COLUMNS = [*_SENSORS, "qw", "qx", "qy", "qz", "movement"]
_UNITS = (9.81, 45.0, 5.0)  # m/s², µT and rad/s: each brings its sensor to about one


class Recording(NamedTuple):
    """The result of `read_imu`, with one row for each time step."""

    inputs: Tensor
    """`(n, 15)`: acceleration before, at and after the row, magnetic field, angular velocity."""
    rotations: Tensor
    """`(n, 3, 3)`, sensor to world; NaN where the label is missing."""
    weights: Tensor
    """`(n,)`: 1, or 0 where the label is missing."""


def read_imu(path: str | Path, moving_only: bool = True) -> Recording:
    r"""One recording: a table with columns `acc_x`..`mag_z`, `qw`, `qx`, `qy`, `qz` and `movement`.

    Inputs are in units of 9.81 m/s², 45 µT and 5 rad/s. Rows with no label are kept, with weight
    0. `moving_only` leaves out the rows at rest, where `movement` is 0.

    The table must hold the x, y and z columns of all three sensors: `acc`, `mag` and `gyr`. The
    result has `inputs` `(n, 15)`, `rotations` `(n, 3, 3)` and `weights` `(n,)`. The inputs are the
    accelerations of the row before, this row and the next, then the magnetic field, then the rates.
    The quaternion takes the sensor's frame to the world's.

    >>> from pathlib import Path
    >>> header = "acc_x,acc_y,acc_z,mag_x,mag_y,mag_z,gyr_x,gyr_y,gyr_z,qw,qx,qy,qz,movement"
    >>> labelled, unlabelled = "0,0,9.81,20,0,-40,0,0,1,1,0,0,0,1", "0,0,9.81,20,0,-40,0,0,1,,,,,1"
    >>> _ = Path("trial.csv").write_text(f"{header}\n{labelled}\n{unlabelled}")
    >>> recording = tk.data.read_imu("trial.csv")
    >>> recording.inputs.shape, recording.weights
    (torch.Size([2, 15]), tensor([1., 0.]))

    Args:
        path: The table.
        moving_only: Whether to leave out the rows at rest.
    """
    path = Path(path)
    table, lines = read_columns(path, _COLUMNS)
    sensors, quaternions, movement = table.split([9, 4, 1], -1)
    labelled = ~quaternions.isnan().all(-1)
    is_unit = (quaternions.norm(dim=-1) - 1).abs() <= rounding_tolerance()
    for bad, cause in [
        (sensors.isnan().any(-1), "a sensor reading is missing"),
        (movement[:, 0].isnan(), "the movement flag is missing"),
        (labelled & ~is_unit, "the quaternion is incomplete or not of unit length"),
    ]:
        if bad.any():
            raise ValueError(f"{path}, line {lines[bad][0]}: {cause} (faulty rows: {bad.sum()})")
    acc, mag, gyr = (part / unit for part, unit in zip(sensors.chunk(3, -1), _UNITS, strict=True))
    padded = torch.cat([acc[:1], acc, acc[-1:]])
    inputs = torch.cat([padded[:-2], acc, padded[2:], mag, gyr], -1)
    keep = movement[:, 0] != 0 if moving_only else slice(None)
    rotations = quaternion_to_matrix(quaternions, "wxyz")
    return Recording(inputs[keep].float(), rotations[keep].float(), labelled[keep].float())
