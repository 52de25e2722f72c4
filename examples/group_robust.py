"""Group-robust training: the dual is a simplex of weights that moves towards the worst group."""

import torch
from torch import Tensor, nn

import torch_minimax as tm

torch.manual_seed(0)
# A large group follows y = x and a small one y = 3x. Least squares would settle near 1.2.
groups = [(x, slope * x) for x, slope in ((torch.randn(900, 1), 1.0), (torch.randn(100, 1), 3.0))]
model = nn.Linear(1, 1)
weights = torch.full((2,), 0.5, requires_grad=True)


def group_losses() -> Tensor:
    return torch.stack([nn.functional.mse_loss(model(x), y) for x, y in groups])


game = tm.OptimisticGDA(model.parameters(), [weights], lr=0.1, dual_constraint=tm.Simplex(geometry="entropy"))
for _ in range(500):
    game.step(lambda: weights @ group_losses())

first, second = group_losses().tolist()
print(f"slope {model.weight.item():.2f}, group losses {first:.3f} and {second:.3f}")
assert abs(first - second) < 1e-2
