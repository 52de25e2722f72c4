"""What a generated program consists of, and the networks and losses that both of its runs build."""

from dataclasses import dataclass
from functools import partial

import torch
from hypothesis import strategies as st
from torch import nn

from .layers import LAYERS, STATELESS

# A large eps, or rounding in a gradient that should be zero would be scaled up to a whole step.
BASES = {
    "plain": None,
    "momentum": partial(torch.optim.SGD, momentum=0.9),
    "adam": partial(torch.optim.Adam, eps=1e-3),
    "fused adamw": partial(torch.optim.AdamW, eps=1e-3, fused=True),
    "rmsprop": partial(torch.optim.RMSprop, eps=1e-3),
}
GROUP_OPTIONS = [{}, {"lr": 0.02}, {"weight_decay": 0.3}, {"base": BASES["adam"]}, {"base": None, "weight_decay": 0.1}]
GROUP_OPTIONS += [{"base": None, "momentum": 0.5, "nesterov": True}, {"base": None, "momentum": 0.5, "dampening": 0.2}]
CLOSURES = ["objective", "two losses", "own", "objective with backward", "own with backward"]
FORMS = {
    "gda": [*CLOSURES, "grad", "by hand"],
    "optimistic": [*CLOSURES, "grad", "by hand"],
    "alternating": [*CLOSURES, "by hand"],
    "smoothed": [*CLOSURES, "by hand"],
    "extragradient": [*CLOSURES, "grad"],
    "reflected": CLOSURES,
}


@dataclass(frozen=True)
class Program:
    method: str
    dual_steps: int
    dual_first: bool
    #: The k of each Lookahead around it, from the inside.
    lookaheads: tuple
    form: str
    micro_batches: int
    #: How a loop on `.grad` clears it.
    clearing: str
    modules: bool
    #: These three have an entry for each player. The options are those of its second group.
    layers: tuple
    bases: tuple
    options: tuple
    clipping: tuple
    average: bool
    encoder: bool
    #: What the user does before each step.
    events: tuple


@st.composite
def programs(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    method = one_of(*FORMS)
    form, modules = one_of(*FORMS[method]), one_of(True, False)
    lookaheads = () if form == "by hand" else one_of((), (), (2,), (2, 3))
    # A method that copies its parameters before the first pass gets torch's own error about lazy ones.
    names = [name for name in LAYERS if name != "lazy" or not (lookaheads or method == "reflected")]
    layers = tuple((one_of(*names), one_of(*names)) for _ in "GD")
    options = one_of(*GROUP_OPTIONS), one_of(*GROUP_OPTIONS)
    events = ["nothing", "clear primal", "clear dual", "clear both", "rate", "resize", "resume", "zero_grad"]
    if modules:
        events += ["replace primal", "replace dual", "sample the average"]
    if form in CLOSURES and (modules or STATELESS.issuperset(layers[0] + layers[1])):
        events += ["fail"]
    if not (lookaheads or any("base" in each for each in options)):
        events += ["resume from stock"]
    return Program(
        method=method,
        dual_steps=one_of(1, 2) if method == "alternating" else 1,
        dual_first=one_of(False, True),
        lookaheads=lookaheads,
        form=form,
        micro_batches=one_of(1, 2) if form in CLOSURES[:3] else 1,
        clearing=one_of("to none", "in place", "the generator's") if form == "grad" else one_of("to none", "in place"),
        modules=modules,
        layers=layers,
        bases=(one_of(*BASES), one_of(*BASES)),
        options=options,
        clipping=(None, None) if form == "by hand" else (one_of(None, 0.1), one_of(None, 0.05)),
        average=one_of(False, True),
        encoder=one_of(False, True),
        events=tuple(draw(st.lists(st.sampled_from(events), min_size=2, max_size=6))),
    )


class World:
    """A generator, a critic with a perturbation of its real inputs, and tensors that belong to neither."""

    def __init__(self, program):
        torch.manual_seed(0)
        self.program = program
        self.G, self.D = (
            nn.Sequential(nn.Sequential(LAYERS[a]()), nn.Tanh(), LAYERS[b]()).double() for a, b in program.layers
        )
        self.delta = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True)
        self.encoder = nn.Linear(2, 2).double().requires_grad_(program.encoder)
        self.shift = torch.zeros(2, dtype=torch.float64, requires_grad=program.encoder)
        self.outside = [*self.encoder.parameters(), self.shift] if program.encoder else []
        self.third = torch.optim.SGD(self.encoder.parameters(), 0.1, momentum=0.5)

    def groups(self, modules):
        """Each player's two."""
        parts = [[self.G[0]], [self.G[2]]], [[self.D[0], self.delta], [self.D[2]]]
        if not modules:
            parts = [[[p for each in part for p in _tensors(each)] for part in player] for player in parts]
        elif not self.program.options[0]:
            parts = [[self.G]], parts[1]
        if not (modules or self.program.options[0]):
            parts[0] = [parts[0][0] + parts[0][1]]
        extras = [({}, options) for options in self.program.options]
        return [[{"params": part, **extra} for part, extra in zip(*each)] for each in zip(parts, extras)]

    def begin(self, number):
        """The micro-batches of a step."""
        torch.manual_seed(number)
        batches = torch.randn(self.program.micro_batches, 2, 4, *self.delta.shape, dtype=torch.float64)
        torch.manual_seed(0)  # for lazy layers
        self.third.zero_grad()
        self.shift.grad = None
        return list(batches)

    def objective(self, batch, detach=False):
        fake = self.G(self.encoder(batch[0]) + self.shift)
        inputs = torch.cat([self.encoder(batch[1]) + self.delta, fake.detach() if detach else fake])
        on_real, on_fake = self.D(inputs).tanh().chunk(2)
        return on_real.mean() - on_fake.square().mean()

    def loss(self, role, batch):
        return self.objective(batch) if role == 0 else self.delta.square().sum() - self.objective(batch, detach=True)

    def two_losses(self, batch):
        fake = self.G(self.encoder(batch[0]) + self.shift)
        scores = self.D(torch.cat([batch[1] + self.delta, fake])).tanh().chunk(2)
        return scores[1].square().mean(), (scores[1] - scores[0]).mean()

    def replace(self, role):
        torch.manual_seed(1)
        network = (self.G, self.D)[role][0]
        old, network[0] = network[0], LAYERS[self.program.layers[role][0]]().double()
        return old, network[0]

    def resize(self):
        self.delta.data, self.delta.grad = torch.zeros(len(self.delta) % 4 + 2, 2).double(), None

    def contents(self):
        tensors = {"delta": self.delta, **dict(self.encoder.named_parameters())}
        for name, network in (("G", self.G), ("D", self.D)):
            tensors |= dict([*network.named_parameters(name), *network.named_buffers(name)])
        tensors |= {
            f"outside {i}.grad": tensor.grad for i, tensor in enumerate(self.outside) if tensor.grad is not None
        }
        # A cache may be longer or shorter, as long as it serves.
        return {name: t.detach() for name, t in tensors.items() if "table" not in name and not nn.parameter.is_lazy(t)}


def _tensors(entry):
    return list(entry.parameters()) if isinstance(entry, nn.Module) else [entry]
