"""Time and peak memory of `torch-ksd analyze` against the number of rows."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from reporting import diag, run_parts, table

import torch_ksd as tk

MEASURED = """
import sys, time
from torch_ksd import cli, read_points
start = time.perf_counter()
read_points(sys.argv[1])
middle = time.perf_counter()
cli.main(["analyze", sys.argv[1]])
status = open("/proc/self/status").read()
print(middle - start, time.perf_counter() - middle, status, file=sys.stderr)
"""


def quaternions(quick: bool) -> None:
    row = table("Rows", "File MB", "Reading (s)", "Reading and analysis (s)", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for n in [100] if quick else [125_000, 250_000, 500_000, 1_000_000]:
            path = Path(folder, "turns.csv")
            q = tk.matrix_to_quaternion(tk.MatrixFisher(diag(25, 5, 1)).sample(n), "wxyz")
            np.savetxt(path, q, "%.8f", ",", header="qw,qx,qy,qz", comments="")
            command = [sys.executable, "-c", MEASURED, path]
            printed = subprocess.run(command, check=True, capture_output=True, text=True).stderr
            peak = int(re.findall(r"VmHWM:\s*(\d+)", printed)[0]) // 1024
            row(f"{n:,}", path.stat().st_size / 1e6, *map(float, printed.split()[:2]), peak)


if __name__ == "__main__":
    run_parts(__doc__, [quaternions])
