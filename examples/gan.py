"""A DCGAN on Fashion-MNIST, before and after its conversion. The two loops train the same networks.

`python examples/gan.py 1500` trains for that many steps and saves the averaged generator's samples.
"""

import copy
import sys
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch_minimax.recipes.data.npz import fashion_sample
from torchvision.utils import save_image

import torch_minimax as tm

adam = partial(torch.optim.Adam, betas=(0.5, 0.999))


def before(generator: nn.Module, critic: nn.Module, steps: int) -> None:
    opt_g, opt_d = adam(generator.parameters(), lr=1e-3), adam(critic.parameters(), lr=1e-3)
    for real, noise in batches(steps):
        fake = generator(noise)
        opt_d.zero_grad()
        (softplus(-critic(real)).mean() + softplus(critic(fake.detach())).mean()).backward()
        opt_d.step()
        opt_g.zero_grad()
        softplus(-critic(fake)).mean().backward()
        opt_g.step()


def after(generator: nn.Module, critic: nn.Module, steps: int) -> tm.Pair:
    """It also keeps an average of the generator, and undoes a step that meets a NaN."""
    game = tm.AlternatingGDA(generator, critic, lr=1e-3, base=adam, dual_first=True, average=0.99, dual_average=None)
    for real, noise in batches(steps):
        fake = generator(noise)
        game.step(
            dual=lambda: softplus(-critic(real)).mean() + softplus(critic(fake)).mean(),
            primal=lambda: softplus(-critic(fake)).mean(),
        )
    return game


def batches(steps: int) -> Iterator[tuple[Tensor, Tensor]]:
    images, random = fashion_sample().train.images, torch.Generator().manual_seed(0)
    for _ in range(steps):
        yield images[torch.randint(len(images), (64,), generator=random)], torch.randn(64, 32, 1, 1, generator=random)


def networks() -> tuple[nn.Module, nn.Module]:
    generator = nn.Sequential(
        *(nn.ConvTranspose2d(32, 64, 7, bias=False), nn.BatchNorm2d(64), nn.ReLU()),
        *(nn.ConvTranspose2d(64, 32, 4, 2, 1, bias=False), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.ConvTranspose2d(32, 1, 4, 2, 1), nn.Sigmoid()),
    )
    critic = nn.Sequential(
        *(nn.Conv2d(1, 32, 4, 2, 1), nn.LeakyReLU(0.2)),
        *(nn.Conv2d(32, 64, 4, 2, 1, bias=False), nn.BatchNorm2d(64), nn.LeakyReLU(0.2)),
        nn.Conv2d(64, 1, 7),
    )
    return generator, critic


if __name__ == "__main__":
    torch.manual_seed(0)
    by_hand = networks()
    converted = copy.deepcopy(by_hand)
    before(*by_hand, steps=20)
    game = after(*converted, steps=20)
    torch.testing.assert_close([net.state_dict() for net in converted], [net.state_dict() for net in by_hand])
    print(f"the loops agree; the generator's loss is {game.losses.primal:.3f} and the critic's {game.losses.dual:.3f}")
    if sys.argv[1:] and sys.argv[1].isdigit():
        generator, critic = networks()
        with after(generator, critic, int(sys.argv[1])).averaged():
            save_image(generator.eval()(torch.randn(64, 32, 1, 1)), "samples.png")
