"""How estimates, features and errors are put to the network of an error model.

An error is a pose. Its rotation is the turn from the estimate to the truth in the object's own
frame, where a flip is the same at every pose. Its translation is seen along the ray to the
estimate, where depth is one axis, in a unit that grows with the distance as the errors do.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_ksd._utils import constant, identity_like
from torch_ksd.data.vision.crops import looking_along
from torch_ksd.geometry import make_pose, split_pose


def ray_frames(t: Tensor) -> Tensor:
    """The least rotations that take the z axis to the line along each `t`, either way."""
    return looking_along(torch.where(t[..., 2:] < 0, -t, t) + 1e-12 * identity_like(t)[2])


class Description(nn.Module):
    """Its constants come from `of`, and are plain tensors so that no cast can round them.

    Args:
        ranges: For each input `(4, m)`: its median, its spread, its least and its largest value.
        law: The errors' typical length at a distance d is law[0] · max(d, law[2])^law[1].
        objects: The ids that were seen.
    """

    def __init__(self, ranges: Tensor, law: Tensor, objects: Tensor) -> None:
        super().__init__()
        self.ranges, self.law, self.objects = ranges, law, objects

    @classmethod
    def of(
        cls, estimates: Tensor, truth: Tensor, features: Tensor, ids: Tensor | None
    ) -> "Description":
        law = estimates.new_tensor([1.0, 0.0, 1.0])
        if estimates.shape[-1] == 4:
            distances, lengths = (x[:, :3, 3].norm(dim=1) for x in (estimates, truth - estimates))
            law[2] = max(float(distances.median()) / 4, 1e-9)
            x, y = distances.clamp_min(law[2]).log(), lengths.clamp_min(1e-6 * law[2]).log()
            # The slope between the medians of the nearest and the furthest third ignores outliers.
            near, *_, far = x.argsort().chunk(3)
            run = x[far].median() - x[near].median()
            law[1] = ((y[far].median() - y[near].median()) / run.clamp_min(0.3)).clamp(0, 2)
            law[0] = (y - law[1] * x).median().exp()
        objects = torch.zeros(0, dtype=torch.long) if ids is None else ids.unique()
        values = cls(torch.zeros(0), law, objects).raw(estimates, features)
        middle = values.median(0).values if values.shape[1] else values[0]
        spread = (values - middle).abs()
        spread = spread.median(0).values + 0.1 * spread.mean(0) + 1e-30 if len(middle) else middle
        return cls(torch.stack([middle, spread, *values.aminmax(dim=0)]), law, objects)

    def units(self, t: Tensor) -> Tensor:
        law = constant(self.law, t)
        return law[0] * torch.linalg.vector_norm(t, dim=-1, keepdim=True).maximum(law[2]) ** law[1]

    def length_scale(self) -> float:
        """Ten typical errors at the median distance, as a tracker takes for a pose's own spread."""
        return float(10 * self.law[0] * (4 * self.law[2]) ** self.law[1])

    def raw(self, estimates: Tensor, features: Tensor) -> Tensor:
        """A pose adds its distance to the features, and the side from which the object is seen."""
        if estimates.shape[-1] == 3:
            return features
        R, t = split_pose(estimates)
        distances = torch.linalg.vector_norm(t, dim=-1, keepdim=True).maximum(
            constant(self.law, t)[2]
        )
        return torch.cat(
            [features, distances.log(), (R * (t / distances).unsqueeze(-1)).sum(-2)], 1
        )

    def inputs(self, estimates: Tensor, features: Tensor, object_id: Tensor | None) -> Tensor:
        """Standardised, with long tails drawn in, and never beyond what fitting saw."""
        middle, spread, least, most = constant(self.ranges, estimates).unbind(0)
        x = (self.raw(estimates, features).maximum(least).minimum(most) - middle) / (1.5 * spread)
        x = x.sign() * (x.abs() + (x * x + 1).sqrt()).log()  # asinh, in operations that ONNX has
        if object_id is None:
            return pad(x, [0, self.objects.shape[0]])
        return torch.cat(
            [x, (object_id.unsqueeze(1) == constant(self.objects, object_id)).to(x.dtype)], 1
        )

    def errors(self, estimates: Tensor, truth: Tensor) -> Tensor:
        turns = estimates[:, :3, :3].mT @ truth[:, :3, :3]
        if estimates.shape[-1] == 3:
            return turns
        t = estimates[:, :3, 3]
        shifts = ((truth[:, :3, 3] - t).unsqueeze(1) @ ray_frames(t))[:, 0]
        return make_pose(turns, shifts / self.units(t))
