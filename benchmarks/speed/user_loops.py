"""Six loops that people have, each written by hand with stock optimizers and converted to a pair.

The tests show that the two are equal, and conversions.py times them. The hand-written ones waste nothing:
each backward pass reaches only the player that needs it.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, softplus

import torch_minimax as tm

#: Takes one step for each `next`.
Steps = Iterator[None]
LR, LATENT = 2e-4, 64
adam = partial(torch.optim.Adam, betas=(0.5, 0.9))


def _convolutions(width: int, outputs: int, norm: Callable[[int], nn.Module]) -> nn.Module:
    layers: list[nn.Module] = [nn.Conv2d(3, width, 4, 2, 1), nn.LeakyReLU(0.2)]
    for size in (width, 2 * width):
        layers += [nn.Conv2d(size, 2 * size, 4, 2, 1, bias=False), norm(2 * size), nn.LeakyReLU(0.2)]
    return nn.Sequential(*layers, nn.Conv2d(4 * width, outputs, 4, bias=False), nn.Flatten())


def _generator(width: int) -> nn.Module:
    layers: list[nn.Module] = [nn.Unflatten(1, (LATENT, 1, 1))]
    for inputs, outputs, stride in ((LATENT, 4 * width, 1), (4 * width, 2 * width, 2), (2 * width, width, 2)):
        up = nn.ConvTranspose2d(inputs, outputs, 4, stride, stride - 1, bias=False)
        layers += [up, nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(*layers, nn.ConvTranspose2d(width, 3, 4, 2, 1), nn.Tanh())


def _step(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward(inputs=optimizer.param_groups[0]["params"])
    optimizer.step()


class Loop:
    """Networks and data for 32 x 32 colour images. Two instances start equal and draw the same batches."""

    #: Steps after which the work repeats.
    period = 1

    def __init__(self, width: int, batch: int, dtype: torch.dtype = torch.float32) -> None:
        torch.manual_seed(0)
        self.networks = nn.ModuleList(self.build(width)).to(dtype)
        self.random, self.batch, self.dtype = torch.Generator().manual_seed(0), batch, dtype
        self.images = 2 * torch.rand(4 * batch, 3, 32, 32, dtype=dtype) - 1

    def build(self, width: int) -> list[nn.Module]:
        return [_generator(width), _convolutions(width, 1, nn.BatchNorm2d)]

    def rows(self) -> Tensor:
        return torch.randperm(len(self.images), generator=self.random)[: self.batch]

    def real(self) -> Tensor:
        return self.images[self.rows()]

    def noise(self) -> Tensor:
        return torch.randn(self.batch, LATENT, generator=self.random, dtype=self.dtype)

    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [adam(network.parameters(), LR) for network in self.networks]

    def by_hand(self) -> Steps:
        raise NotImplementedError

    def converted(self, **options: Any) -> Steps:
        raise NotImplementedError

    def result(self) -> dict[str, Any]:
        return self.networks.state_dict()


class DCGAN(Loop):
    """The generator runs once, and both turns use its images."""

    def by_hand(self) -> Steps:
        (G, D), (opt_g, opt_d) = self.networks, self.optimizers()
        while True:
            real, fake = self.real(), G(self.noise())
            _step(opt_d, softplus(-D(real)).mean() + softplus(D(fake.detach())).mean())
            _step(opt_g, softplus(-D(fake)).mean())
            yield

    def converted(self, **options: Any) -> Steps:
        G, D = self.networks
        game = tm.AlternatingGDA(G, D, LR, base=adam, dual_first=True, **options)
        while True:
            real, fake = self.real(), G(self.noise())
            game.step(
                dual=lambda: softplus(-D(real)).mean() + softplus(D(fake)).mean(),
                primal=lambda: softplus(-D(fake)).mean(),
            )
            yield


class WGANGP(Loop):
    """Five critic steps, each on its own batch."""

    def build(self, width: int) -> list[nn.Module]:
        return [_generator(width), _convolutions(width, 1, nn.Identity)]

    def critic_loss(self) -> Tensor:
        G, D = self.networks
        with torch.no_grad():
            real, fake = self.real(), G(self.noise())
        mix = torch.rand(self.batch, 1, 1, 1, generator=self.random, dtype=self.dtype)
        between = torch.lerp(real, fake, mix).requires_grad_()
        (slope,) = torch.autograd.grad(D(between).sum(), between, create_graph=True)
        return D(fake).mean() - D(real).mean() + 10 * (slope.flatten(1).norm(dim=1) - 1).square().mean()

    def generator_loss(self) -> Tensor:
        G, D = self.networks
        return -D(G(self.noise())).mean()

    def by_hand(self) -> Steps:
        opt_g, opt_d = self.optimizers()
        while True:
            for _ in range(5):
                _step(opt_d, self.critic_loss())
            _step(opt_g, self.generator_loss())
            yield

    def converted(self, **options: Any) -> Steps:
        G, D = self.networks
        game = tm.AlternatingGDA(G, D, LR, base=adam, dual_steps=5, dual_first=True, **options)
        while True:
            game.step(primal=self.generator_loss, dual=self.critic_loss)
            yield


class LazyR1(WGANGP):
    """The critic takes a step of its own on a penalty every fourth batch, and the generator keeps an EMA."""

    period = 4

    def critic_loss(self) -> Tensor:
        G, D = self.networks
        with torch.no_grad():
            fake = G(self.noise())
        return softplus(D(fake)).mean() + softplus(-D(self.real())).mean()

    def penalty(self) -> Tensor:
        real = self.real().requires_grad_()
        (slope,) = torch.autograd.grad(self.networks[1](real).sum(), real, create_graph=True)
        return 20 * slope.square().flatten(1).sum(dim=1).mean()

    def by_hand(self) -> Steps:
        opt_g, opt_d = self.optimizers()
        live = self.networks[0].state_dict()
        average = copy.deepcopy(live)
        floats = [[each for each in state.values() if each.is_floating_point()] for state in (average, live)]
        self.average = lambda: average | {name: each for name, each in live.items() if not each.is_floating_point()}
        for step in count():
            _step(opt_d, self.critic_loss())
            _step(opt_g, self.generator_loss())
            torch._foreach_lerp_(floats[0], floats[1], 0.1 if step else 1.0)
            if step % 4 == 0:
                _step(opt_d, self.penalty())
            yield

    def converted(self, **options: Any) -> Steps:
        G, D = self.networks
        game = tm.AlternatingGDA(G, D, LR, base=adam, dual_first=True, average=0.9, dual_average=None, **options)
        self.average = game.averaged()(lambda: copy.deepcopy(G.state_dict()))
        for step in count():
            game.step(primal=self.generator_loss, dual=self.critic_loss)
            if step % 4 == 0:
                game.step(dual=self.penalty)
            yield

    def result(self) -> dict[str, Any]:
        return super().result() | {"average": self.average()}


class GroupDRO(Loop):
    """Multiplicative weights over four groups, and the model's step at the new weights, from one forward pass."""

    def build(self, width: int) -> list[nn.Module]:
        return [_convolutions(width, 10, nn.BatchNorm2d), nn.ParameterList([torch.full((4,), 0.25)])]

    def group_losses(self) -> Tensor:
        rows = self.rows()
        return cross_entropy(self.networks[0](self.images[rows]), rows % 10, reduction="none").view(4, -1).mean(dim=1)

    def by_hand(self) -> Steps:
        optimizer, weights = self.optimizers()[0], next(self.networks[1].parameters()).detach()
        while True:
            losses = self.group_losses()
            weights.mul_((0.1 * losses.detach()).exp()).div_(weights.sum())
            _step(optimizer, weights @ losses)
            yield

    def converted(self, **options: Any) -> Steps:
        model, weights = self.networks[0], next(self.networks[1].parameters())
        options |= {"base": adam, "dual_base": None, "dual_constraint": tm.Simplex(geometry="entropy")}
        game = tm.AlternatingGDA(model, [weights], LR, 0.1, dual_first=True, **options)
        while True:
            losses = self.group_losses()
            game.step(dual=lambda: -(weights @ losses), primal=lambda: weights @ losses)
            yield


class Lagrangian(GroupDRO):
    """The mean loss, subject to no group's being more than 0.05 above it."""

    def by_hand(self) -> Steps:
        optimizer, multipliers = self.optimizers()[0], next(self.networks[1].parameters()).detach()
        while True:
            losses = self.group_losses()
            excess = losses - losses.mean() - 0.05
            multipliers.add_(excess.detach(), alpha=0.5).clamp_(min=0)
            _step(optimizer, losses.mean() + multipliers @ excess)
            yield

    def converted(self, **options: Any) -> Steps:
        model, multipliers = self.networks[0], next(self.networks[1].parameters())
        options |= {"base": adam, "dual_base": None, "dual_constraint": tm.NonNegative()}
        game = tm.AlternatingGDA(model, [multipliers], LR, 0.5, dual_first=True, **options)
        while True:
            losses = self.group_losses()
            excess = losses - losses.mean() - 0.05
            game.step(lambda: losses.mean() + multipliers @ excess)
            yield


class ExtraAdam(Loop):
    """As Gidel et al. (2019) train it: a fresh batch for each half-step."""

    def backward(self) -> None:
        G, D = self.networks
        self.networks.zero_grad()
        on_fake = D(G(self.noise()))
        critic_loss = softplus(on_fake).mean() + softplus(-D(self.real())).mean()
        critic_loss.backward(inputs=list(D.parameters()), retain_graph=True)
        softplus(-on_fake).mean().backward(inputs=list(G.parameters()))

    def by_hand(self) -> Steps:
        optimizers, live = self.optimizers(), list(self.networks.state_dict().values())
        saved = copy.deepcopy(live)
        while True:
            self.backward()
            torch._foreach_copy_(saved, live)
            for optimizer in optimizers:
                optimizer.step()
            self.backward()
            torch._foreach_copy_(live, saved)
            for optimizer in optimizers:
                optimizer.step()
            yield

    def converted(self, **options: Any) -> Steps:
        G, D = self.networks
        game = tm.ExtraGradient(G, D, LR, base=adam, dual_minimizes=True, **options)
        while True:
            self.backward()
            game.extrapolate()
            self.backward()
            game.step()
            yield


LOOPS: dict[str, type[Loop]] = {
    "DCGAN with BatchNorm": DCGAN,
    "WGAN-GP, five critic batches": WGANGP,
    "lazy R1, EMA generator": LazyR1,
    "group DRO": GroupDRO,
    "Lagrangian": Lagrangian,
    "ExtraAdam, a batch each half-step": ExtraAdam,
}
