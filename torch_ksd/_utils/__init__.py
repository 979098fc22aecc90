"""Small helpers that know nothing of spaces or densities."""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently

# isort: split
# What the other wings use.
from torch_ksd._utils.checks import (
    check_choice,
    check_count,
    check_finite,
    check_weights,
    first_failure,
    holds,
    require_tensors,
    rounding_tolerance,
)
from torch_ksd._utils.devices import (
    constant,
    has_float64,
    is_exporting_onnx,
    making_constants,
    must_not_wait,
    never_waiting,
    on_cpu,
    runs_plainly,
)
from torch_ksd._utils.extras import require_extra
from torch_ksd._utils.linalg import cofactors, eigh, lower_inverse, small_inverse, svd
from torch_ksd._utils.pickling import is_built_in, upgraded, without
from torch_ksd._utils.precision import (
    accumulator,
    autocasts_to_float16,
    beyond_autocast,
    full_precision,
    in_own_dtype,
    warn_if_rounded,
    widen,
    without_overflow,
)
from torch_ksd._utils.progress import showing_progress, tracked
from torch_ksd._utils.quiet import quiet_onnx, quiet_torchscript
from torch_ksd._utils.tensors import (
    as_sets,
    block_diagonal,
    broadcast_items,
    flatten_batch,
    from_all_processes,
    identity_like,
    log_sum,
    matrix_exp,
    normal_like,
    normalised,
    pad_right,
    pick,
    safe_divide,
    spread_over,
    spread_rows,
    symmetric,
    uniform_like,
    unit,
    weighted_mean,
)
from torch_ksd._utils.writing import save_whole, written_whole
