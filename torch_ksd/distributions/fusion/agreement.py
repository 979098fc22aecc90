"""Whether two predictions can be about the same pose."""

import warnings

import torch
from torch import Tensor

from torch_ksd.distributions.density import Density
from torch_ksd.distributions.fusion.product import fuse
from torch_ksd.distributions.fusion.views import setting_of


@torch.no_grad()
def agreement(p: Density, q: Density) -> Tensor:
    """From 0 to 1, `batch_shape`: the largest α at which the two 1 − α credible regions overlap.

    >>> p = tk.MatrixFisher(100 * torch.eye(3))
    >>> turned = p.transform(torch.diag(torch.tensor([1.0, -1, -1])))
    >>> bool(tk.agreement(p, p) > 0.99), bool(tk.agreement(p, turned) < 0.01)
    (True, True)

    So below 0.01 no pose lies in both 99% regions, and one of the views is wrong, or they are in
    different frames. Calibrated views of one pose fall below α at most 2α of the time, however
    their errors are correlated. A vague prediction agrees with a sharp one that lies within it.

    Args:
        p: A prediction.
        q: One in the same frame, whose batch shape broadcasts against that of `p`.
    """
    setting = setting_of({"p": p, "q": q})
    p, q = setting.working(p), setting.working(q)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the disagreement that is being measured
        between = fuse([p, q])
    # The regions first touch between two peaks, where the product lies, or on one's own flank.
    axis, points = len(setting.batch_shape), []
    for each in (between, p, q):
        x = each.sample(256, each._fixed()).to(setting.dtype)
        if (mode := each.if_known("mode")) is not None:
            x = torch.cat([x, mode.unsqueeze(len(each.batch_shape)).to(x)], len(each.batch_shape))
        points.append(x.expand(*setting.batch_shape, *x.shape[len(each.batch_shape) :]))
    x = torch.cat(points, axis)
    a, b = (
        each.expanded(setting.batch_shape, "the other") if each.batch_shape else each
        for each in (p, q)
    )
    return (1 - a.credible_level(x).maximum(b.credible_level(x)).amin(-1)).to(setting.device)
