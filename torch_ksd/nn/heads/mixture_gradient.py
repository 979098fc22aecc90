"""The mixture's loss on SO(3), with its gradient written out, since that is much faster.

It computes what `Layout.read`, `Rotations.stein_terms` and autograd compute together, and a test
holds it to them. Those multiply many 3 × 3 matrices, which a CPU does one at a time. Here the
entries come first and the labels last, `(3, 3, components, labels)`, so every operation runs along
whole rows. For a label x and a centre c, let (w, v) be the quaternion of c⁻¹x. Then

    u = 2v,   J = wI + [v]× is u's derivative in the label's turn,   Λ = L Lᵀ,   δ = uᵀΛu,
    the score is −g for g = JᵀΛu,   and the loss is δ tr W / 4 − tr W JᵀΛJ + trust (gᵀWg + λδ) / 2.

The metric W and the trust are held fixed, and so is Λ in the location term λδ.
"""

import torch
from torch import Tensor, nn

from torch_ksd._utils import constant
from torch_ksd.distributions import Rotations
from torch_ksd.geometry import hat
from torch_ksd.nn.heads.mixture_layout import Layout


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors).sum(1)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(2) * b).sum(1)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a.unsqueeze(1) * b


def _mapped(table: Tensor, entries: Tensor) -> Tensor:
    """One fixed linear map of all the `entries`, whose last two axes are kept."""
    return (table @ entries.flatten(0, -3).flatten(1)).unflatten(1, entries.shape[-2:])


def _across(unit: Tensor, slope: Tensor, length: Tensor) -> Tensor:
    """The derivative in a vector of this `length`, from the `slope` in its `unit` vector."""
    return slope.addcmul(unit, (unit * slope).sum(0), value=-1) / length


class RotationGradient(nn.Module):
    def __init__(self, layout: Layout, trained: int) -> None:
        super().__init__()
        self.space, self.trained = Rotations(), trained
        # A column's constants, the bounds of its outputs, and their map to the root's diagonal.
        own = [layout.reach, layout.log_size, layout.df]
        self.columns = torch.cat([layout.embedded.T, layout.anchors.T, torch.stack(own)])
        self.limits = torch.tensor([1e6] * 13 + [100.0] * 3).view(16, 1, 1)
        self.sizes = torch.cat([torch.full([3, 1], 0.5), torch.eye(3) / 8], 1)
        eye, places = torch.eye(4), torch.arange(9).view(3, 3)
        # From the products of x's and c's entries to (w, v), and from that to u and J.
        self.turns = torch.cat([eye.unsqueeze(1), -self.space.frame(2 * eye)], 1).flatten(1).T
        jacobians = torch.cat([torch.eye(3).unsqueeze(0), hat(torch.eye(3))]).flatten(1).T
        self.lifts = torch.cat([2 * eye[1:], jacobians])
        shifts = [(-1, -1), (1, 1), (-1, 1), (1, -1)]
        self.minors = torch.stack([places.roll(each, (0, 1)) for each in shifts]).flatten()
        self.is_free = torch.eye(trained, 1)
        self.shares = torch.full([trained, 1], self.space.dampings[1], dtype=torch.float64)
        self.shares[0] = self.space.dampings[0]

    def _cofactors(self, matrices: Tensor) -> Tensor:
        entries = matrices.flatten(0, 1).index_select(0, constant(self.minors, matrices))
        a, b, c, d = entries.unflatten(0, [4, 3, 3]).unbind(0)
        return (a * b).addcmul(c, d, value=-1)

    def forward(
        self, raw: Tensor, chosen: Tensor, x: Tensor, location_weight: float
    ) -> tuple[Tensor, Tensor]:
        """For `raw` `(B, n, 16)` of the columns `chosen`, and the labels' quaternions `(B, 4)`.

        It gives the trained components' gradients `(B, trained, 16)`, and all log-densities.
        """
        given, limits = raw.detach().permute(2, 1, 0).contiguous(), constant(self.limits, x)
        outputs = given.clamp(-limits, limits)
        fixed = constant(self.columns, x).index_select(1, chosen.T.flatten())
        embedded, anchors, reach, log_size, df = fixed.view(outputs.shape).split([9, 4, 1, 1, 1])
        forms, below = constant(self.space.forms, x), constant(self.space.below, x)
        sizes, lifts = constant(self.sizes, x), constant(self.lifts, x)
        eye = torch.eye(4, dtype=x.dtype, device=x.device).view(4, 4, 1, 1)

        # The centres, by three steps of the power iteration.
        entries = embedded.addcmul(outputs[:9], reach)
        norm = entries.square().sum(0).sqrt().clamp_min(1e-6)
        entries = entries / norm
        davenport = _mapped(forms, entries).unflatten(0, [4, 4]).add(eye, alpha=0.6)
        start = self.space.first_guess(davenport[:, :, 0].permute(2, 0, 1).contiguous())
        q0 = torch.cat([start.permute(2, 1, 0), anchors[:, 1:]], 1)
        q1 = _apply(davenport, q0)
        q2 = _apply(davenport, q1)
        q = _apply(davenport, q2)
        length = q.square().sum(0).sqrt()
        q = q / length
        turns = (constant(self.turns, x) @ x.T).view(4, 4, 1, -1)
        lifted = _mapped(lifts, _apply(turns, q))

        # The roots and the log-densities.
        rise = (_mapped(sizes, outputs[9:13]) + (log_size - 6.9)).sigmoid()
        diagonal = 0.2 + 1000 * rise
        lower = _mapped(below.T, outputs[13:]).unflatten(0, [3, 3]) + eye[:3, :3]
        root = lower * diagonal
        z = _apply(root.transpose(0, 1), lifted[:3])
        delta, trace, df = z.square().sum(0), root.square().sum([0, 1]), df[0]
        pairs, determinant = self._cofactors(root).square().sum([0, 1]), diagonal.prod(0).square()
        volumes = self.space.log_volumes_by(trace, pairs, determinant, df)
        log_densities = self.space.log_kernels(delta, df) - volumes

        # From here on, only the components that learn. Each d_name is the loss's slope in name.
        n, eye = self.trained, eye[:3, :3]
        u, J, z, root = (
            lifted[:3, :n],
            lifted[3:, :n].unflatten(0, [3, 3]),
            z[:, :n],
            root[:, :, :n],
        )
        precision = _product(root, root.transpose(0, 1))
        damped = precision.addcmul(eye, constant(self.shares, x) * trace[:n] + 1)
        adjugate = self._cofactors(damped)
        metric = adjugate / (adjugate[0] * damped[0]).sum(0)
        half_trace = (metric * eye).sum([0, 1]) / 2
        trust, pull, JW = (df[:n] + 3) / (df[:n] + delta[:n]), _apply(root, z), _product(J, metric)
        h = _apply(JW.transpose(0, 1), pull) * trust
        p = _apply(J, h)
        d_precision = _outer(p.addcmul(u, half_trace), u).addcmul(u.unsqueeze(1), p)
        d_root = _product(d_precision.add(_product(JW, J.transpose(0, 1)), alpha=-2), root)
        located = half_trace.addcmul(trust, constant(self.is_free, x), value=location_weight)
        d_u = _apply(precision, p.addcmul(u, located))
        d_J = _outer(pull, h).add(_product(precision, JW), alpha=-2)

        d_q = _apply(turns.transpose(0, 1), _mapped(lifts.T, torch.cat([d_u, d_J.flatten(0, 1)])))
        d_q, davenport = _across(q[:, :n], d_q, length[:n]), davenport[:, :, :n]
        d_q2 = _apply(davenport, d_q)
        d_davenport = _outer(d_q, q2[:, :n]).addcmul(d_q2.unsqueeze(1), q1[:, :n])
        d_davenport = d_davenport.addcmul(_apply(davenport, d_q2).unsqueeze(1), q0[:, :n])
        d_entries = _across(entries[:, :n], _mapped(forms.T, d_davenport), (norm / reach[0])[:n])
        d_size = (d_root * lower[:, :, :n]).sum(0) * (1000 * rise * (1 - rise))[:, :n]
        d_below = _mapped(below, d_root * diagonal[:, :n])
        slopes = torch.cat([d_entries, _mapped(sizes.T, d_size), d_below])
        return (slopes * (outputs[:, :n] == given[:, :n])).permute(2, 1, 0), log_densities.T
