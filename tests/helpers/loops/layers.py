"""Layers with state, as people write them. All map batch x length x 2 to the same shape."""

import torch
from torch import nn


class Normalised(nn.BatchNorm1d):
    def forward(self, x):
        return super().forward(x.mT).mT


class Positions(nn.Linear):
    """Caches a table, and its length beside it."""

    length = 0

    def forward(self, x):
        if x.shape[1] > self.length:
            self.length = x.shape[1]
            self.register_buffer("table", torch.arange(self.length)[:, None].cos(), persistent=False)
        return super().forward(x + self.table[: x.shape[1]])


class ActNorm(nn.Module):
    """Sets its parameter from the first batch, and notes that in a buffer."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(2))
        self.register_buffer("done", torch.tensor(False))

    def forward(self, x):
        if not self.done:
            self.scale.data.copy_(1 / (0.1 + x.std()))
            self.done.fill_(True)
        return self.scale * x


class Centred(nn.Linear):
    """Fills a buffer from the first batch, and notes that in an attribute."""

    def __init__(self):
        super().__init__(2, 2)
        self.ready = False
        self.register_buffer("centre", torch.zeros(2))

    def forward(self, x):
        if not self.ready:
            self.centre.copy_(x.detach().mean(dim=(0, 1)))
            self.ready = True
        return super().forward(x - self.centre)


class Tied(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 2))
        self[2].weight = self[0].weight


class PartlyIdle(nn.Linear):
    def __init__(self):
        super().__init__(2, 2)
        self.bias.requires_grad_(False)
        self.unused = nn.Parameter(torch.ones(3))


LAYERS = {
    "linear": lambda: nn.Linear(2, 2),
    "tied": Tied,
    "frozen and unused": PartlyIdle,
    "batch norm": lambda: Normalised(2),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2)),
    "older spectral norm": lambda: nn.utils.spectral_norm(nn.Linear(2, 2)),
    "cache": lambda: Positions(2, 2),
    "lazy": lambda: nn.LazyLinear(2),
    "act norm": ActNorm,
    "centred": Centred,
}
STATELESS = {"linear", "tied", "frozen and unused"}
