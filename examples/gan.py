"""A two-optimizer GAN loop, converted to ExtraAdam.

Before: two Adam optimizers, and for each a zero_grad, a backward and a step, with `fake.detach()` for the
discriminator. After: one pair and a closure that returns both losses.
"""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import torch_minimax as tm

torch.manual_seed(0)
generator = nn.Linear(2, 2)
discriminator = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 1))
adam = partial(torch.optim.Adam, betas=(0.5, 0.9))
game = tm.ExtraGradient(generator.parameters(), discriminator.parameters(), lr=1e-2, base=adam, average=0.98)


def losses(real: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    on_fake = discriminator(generator(noise))
    return softplus(-on_fake).mean(), softplus(on_fake).mean() + softplus(-discriminator(real)).mean()


target = torch.tensor([2.0, -1.0])
for _ in range(800):
    # Draw the batch outside the closure: both passes of the step must see the same one.
    game.step(partial(losses, target + 0.5 * torch.randn(128, 2), torch.randn(128, 2)))

with game.averaged(), torch.no_grad():
    mean = generator(torch.randn(4096, 2)).mean(dim=0)
print(f"generated mean {mean.numpy().round(2)}, real mean {target.numpy()}")
assert torch.dist(mean, target) < 0.2
