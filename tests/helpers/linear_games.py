"""Generated linear classifiers and threats, with each example's exact result. It uses nothing of the library."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import torch
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

SHAPES = [(1,), (7,), (40,), (3, 5), (2, 3, 3), (1, 12, 10), (3, 10, 14)]
BOUNDS = ["none", "unit", "shifted", "one side", "far", "per feature", "per example"]
SIZE = 14


@dataclass(frozen=True)
class Case:
    seed: int
    norm: str
    #: The share of the examples that the radius is chosen to break.
    broken: float
    bounds: str
    #: Of all features together, and how many decades they differ by.
    scale: float
    spread: int
    radii: bool
    fixed: bool
    shape: tuple
    dtype: torch.dtype
    classes: int
    confidence: float
    output: str
    normalised: bool
    loader: str
    batch_size: int


@st.composite
def cases(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    bounds, classes = one_of(*BOUNDS), one_of(2, 3, 5, 14)
    outputs = ["logits", "dict", "tuple", "softmax", "log softmax", "in place"]
    return Case(
        seed=draw(st.integers(0, 10**6)),
        norm=one_of("linf", "l2"),
        broken=one_of(0.5, 0.2, 0.8),
        bounds=bounds,
        scale=one_of(1.0, 1e-4, 300.0, 1e6),
        spread=0 if bounds in ("unit", "shifted") else one_of(0, 2, 7),
        radii=one_of(False, True),
        fixed=one_of(False, True),
        shape=one_of(*SHAPES),
        dtype=one_of(torch.float32, torch.float64),
        classes=classes,
        confidence=one_of(1.0, 1e-3, 8.0, 1e3),
        output=one_of(*outputs, *["one logit", "sigmoid"] * (classes == 2)),
        normalised=one_of(False, True),
        loader=one_of("tensors", "data set", *["loader", "dicts"] * (bounds != "per example")),
        batch_size=one_of(250, 13, 5),
    )


class LinearGame:
    """Everything is held flat and in float64, with values that the case's dtype can hold."""

    def __init__(self, case):
        self.case, size = case, math.prod(case.shape)
        torch.manual_seed(case.seed)
        self.units = case.scale * 10 ** (case.spread * torch.rand(size).double() * (torch.rand(size) < 0.3))
        # Some values lie on their bounds.
        unit = (1.4 * torch.rand(SIZE, size) - 0.2).clamp(0, 1).double()
        low = -3 * self.units if case.bounds == "shifted" else 0 * self.units
        self.x, self.low, self.high = map(self.rounded, (low + unit * self.units, low, low + self.units))
        if case.bounds == "per example":
            self.low = self.rounded(self.x - 0.2 * self.units * torch.rand(SIZE, size))
            self.high = self.x.where(torch.rand(SIZE, size) < 0.3, self.high)
        if case.bounds in ("none", "one side", "far"):
            self.high = torch.full_like(self.high, 1e4 * self.units.max() if case.bounds == "far" else math.inf)
            self.low = self.low if case.bounds == "one side" else -self.high
        self.weight = case.confidence * torch.randn(case.classes, size) * torch.rand(case.classes, 1).mul(2).exp()
        self.weight, self.centre = self.weight / self.units / size**0.5, low + self.units / 2
        self.bias = 0.1 * case.confidence * torch.randn(case.classes).double()
        self.labels = (self.logits(self.x).argmax(dim=1) + (torch.arange(SIZE) == 3)) % case.classes
        self.fixed = (torch.rand(size) < 0.4) & (torch.arange(size) > 0) & case.fixed
        self.relative = self.units * (0.1 + torch.rand(size)) if case.radii else self.units.min().expand(size)
        # Neighbours are 0.14% apart, so one example breaks with under 0.5% to spare, and a short radius misses it.
        shares = torch.logspace(-3, 2, 2**13).tolist()
        place = bisect_left(shares, case.broken, key=lambda share: 1 - self.robust(share).double().mean().item())
        self.factor = 1.003 * [*shares, 0.3][place]

    def rounded(self, values):
        return values.to(self.case.dtype).double()

    def logits(self, x):
        return (x - self.centre.to(x)) @ self.weight.T.to(x) + self.bias.to(x)

    def robust(self, factor, slack=0.0):
        """Whether no class can overtake the label, where each feature's reach is lengthened by ``slack`` roundings."""
        toward = self.weight - self.weight[self.labels, None]  # examples x classes x features
        radii = factor * self.relative * ~self.fixed
        down, up = (self.low - self.x)[:, None], (self.high - self.x)[:, None]
        if self.case.norm == "linf":
            change = (toward.sign() * radii).clamp(down, up)
        else:
            near, far = (torch.full((SIZE, self.case.classes, 1), end).double() for end in (-120.0, 120.0))
            push, room = toward.abs() * radii, (up.where(toward > 0, -down) / radii).nan_to_num()
            for _ in range(40):
                middle = (near + far) / 2
                moves = (middle.exp() * push).clamp_(max=room)  # in each feature's radius
                inside = moves.norm(dim=2, keepdim=True) <= 1
                near, far = middle.where(inside, near), far.where(inside, middle)
            change = toward.sign() * radii * moves
        logits = self.logits(self.x)
        lead = logits - logits.gather(1, self.labels[:, None]) + (toward * change).sum(dim=2)
        lead += slack * (toward.abs() * self.rounding(factor)[:, None]).sum(dim=2)
        return (lead.scatter(1, self.labels[:, None], -1.0) < 0).all(dim=1)

    def rounding(self, factor):
        return torch.finfo(self.case.dtype).eps * (self.x.abs() + self.units + factor * self.relative)

    def model(self, inputs):
        case = self.case
        if case.output == "in place":
            inputs = inputs.mul_(2) / 2
        logits = self.logits(self.pixels(inputs))
        return {
            "dict": lambda: {"logits": logits, "features": inputs},
            "tuple": lambda: (logits, None),
            "softmax": lambda: logits.softmax(dim=1),
            "log softmax": lambda: logits.log_softmax(dim=1),
            "one logit": lambda: logits.diff(),
            "sigmoid": lambda: logits.diff().sigmoid(),
        }.get(case.output, lambda: logits)()

    def pixels(self, inputs):
        flat = inputs.flatten(1)
        return flat * self.units.to(flat) + self.centre.to(flat) if self.case.normalised else flat

    def arguments(self):
        """For evaluate."""
        case = self.case

        def shaped(values):
            return values.view(*values.shape[:-1], *case.shape)

        inputs = shaped((self.x - self.centre) / self.units if case.normalised else self.x).to(case.dtype)
        data = TensorDataset(inputs, self.labels)
        data = {
            "tensors": data.tensors,
            "loader": DataLoader(data, 9),
            "dicts": [{"image": x, "label": y} for x, y in DataLoader(data, 9)],
        }.get(case.loader, data)
        bounds = [shaped(each) if case.bounds.startswith("per") else each[0].item() for each in (self.low, self.high)]
        radii = self.factor * self.relative
        return {
            "model": self.model,
            "data": data,
            "epsilon": shaped(radii) if case.radii else radii[0].item(),
            "fixed": shaped(self.fixed) if case.fixed else None,
            "bounds": None if case.bounds == "none" else bounds,
            "norm": case.norm,
            "batch_size": case.batch_size,
            "outputs": {"one logit": "binary_logits"}.get(case.output),
            **({"mean": shaped(self.centre), "std": shaped(self.units)} if case.normalised else {}),
        }

    def is_allowed(self, inputs):
        change = self.pixels(inputs.double()) - self.x
        change = change.sign() * (change.abs() - 4 * self.rounding(self.factor)).clamp(min=0)
        relative = (change / (self.factor * self.relative * ~self.fixed)).nan_to_num()
        within = relative.norm(math.inf if self.case.norm == "linf" else 2, dim=1) <= 1 + 1e-5
        return within & ((self.low <= self.x + change) & (self.x + change <= self.high)).all(dim=1)


def network(shape, classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), 12), nn.Tanh(), nn.Linear(12, classes)).double()
