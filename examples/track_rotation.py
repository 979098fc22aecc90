"""Track an attitude from two noisy directions, by projecting each posterior onto a family."""

import geoopt
import torch

import torch_ksd as tk

torch.manual_seed(0)
spin = tk.SO(3).expmap(torch.eye(3), torch.tensor([[0, -0.2, 0.1], [0.2, 0, 0], [-0.1, 0, 0]]))
drift = tk.MatrixFisher(200 * torch.eye(3))  # the gyroscope's error in one step
landmarks, sigma = torch.eye(3)[:2], 0.2  # known directions, seen from the body with this noise
truth, belief = tk.SO(3).random(3, 3), tk.MatrixFisher(torch.zeros(3, 3))

for step in range(8):
    truth = truth @ spin @ drift.sample()
    seen = tk.RiemannianNormal(geoopt.Sphere(), landmarks @ truth, sigma).sample()

    # Predict: the moved belief has no closed form, so fit draws from it.
    prior = tk.mksde(tk.MatrixFisher, belief.sample(1000) @ spin @ drift.sample(1000)).density

    # Update: the posterior is known only up to a constant, which is all that projection needs.
    def log_posterior(
        R: torch.Tensor, prior: tk.Density = prior, seen: torch.Tensor = seen
    ) -> torch.Tensor:
        errors = tk.RiemannianNormal(geoopt.Sphere(), seen, sigma)
        return prior.unnormalized_log_prob(R) + errors.unnormalized_log_prob(
            (landmarks @ R).movedim(-2, 0)
        ).sum(0)

    proposal = None if step == 0 else prior
    belief = tk.project(
        tk.Density(tk.SO(3), log_posterior), tk.MatrixFisher, 1000, proposal
    ).density
    print(f"step {step}: error {tk.metrics.angular_error(belief, truth):.1f} degrees")
