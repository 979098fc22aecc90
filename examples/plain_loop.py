"""Train a rotation network with `KSDLoss` in a plain PyTorch loop."""

import torch
from torch import nn

import torch_ksd as tk

torch.manual_seed(0)
inputs, labels = tk.data.keypoints(20_000)  # (n, 17) inputs and (n, 3, 3) rotations
network = nn.Sequential(
    nn.Linear(17, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 9)
)
criterion = tk.KSDLoss()
optimizer = torch.optim.Adam(network.parameters(), lr=5e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 10)

for epoch in range(10):
    for rows in torch.randperm(len(inputs)).split(128):
        loss = criterion(network(inputs[rows]), labels[rows])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    schedule.step()
    print(f"epoch {epoch}: loss {loss.item():.2f}")

inputs, labels = tk.data.keypoints(2_000)
with torch.no_grad():
    prediction = criterion.density(network(inputs))  # .mode holds the rotations
print(f"median error {tk.metrics.angular_error(prediction, labels).median():.1f} degrees")
print(f"90% regions cover {tk.metrics.Coverage(0.9)(prediction, labels):.1%}")
