"""A program's run with stock optimizers. It uses nothing of the library."""

import copy
from collections import defaultdict

import torch

from .program import BASES, World

LR = (0.05, 0.1)


class Stock:
    def __init__(self, program):
        self.program, self.world, self.steps = program, World(program), 0
        self.optimizers = [self._optimizers(role) for role in (0, 1)]
        #: What the method itself keeps for each tensor, and the generator's moving average.
        self.kept, self.average = defaultdict(dict), {}

    def _optimizers(self, role):
        groups = self.world.groups(modules=False)[role]
        apart = [group for group in groups if "base" in group]
        shared = (BASES[self.program.bases[role]] or torch.optim.SGD)([g for g in groups if "base" not in g], LR[role])
        return [shared, *((group.pop("base") or torch.optim.SGD)([group], LR[role]) for group in apart)]

    def groups(self, role):
        return [group for optimizer in self.optimizers[role] for group in optimizer.param_groups]

    def params(self, *roles):
        return [p for role in roles for group in self.groups(role) for p in group["params"] if p.requires_grad]

    def event(self, name):
        if name.startswith("clear"):
            for role in {"primal": [0], "dual": [1], "both": [0, 1]}[name.split()[1]]:
                for param in self.params(role):
                    self._forget(param)
        elif name == "rate":
            for group in self.groups(0) + self.groups(1):
                group["lr"] *= 0.5
        elif name == "resize":
            self.world.resize()
            self._forget(self.world.delta)
        elif name.startswith("replace"):
            old, new = self.world.replace(role := int(name.endswith("dual")))
            successors = dict(zip(old.parameters(), new.parameters()))
            for group in self.groups(role):
                group["params"] = [successors.get(param, param) for param in group["params"]]
            for param in successors:
                self._forget(param)
        elif name == "resume from stock":
            self.kept.clear()
            self.average.clear()

    def _forget(self, param):
        for store in (self.kept, *(optimizer.state for each in self.optimizers for optimizer in each)):
            store.pop(param, None)

    def step(self, number):
        self.batches, self.served = self.world.begin(number), set()
        getattr(self, self.program.method)()
        self.world.third.step()
        self.steps += 1
        with torch.no_grad():
            for level, k in enumerate(self.program.lookaheads):
                for param in self.params(0, 1) if self.steps % k == 0 else ():
                    param.copy_(self.kept[param]["slow", level].lerp_(param, 0.5))
            for param in self.params(0):
                if self.kept[param].pop("pulled", False):
                    self.kept[param]["anchor"].lerp_(param, 0.5)
                self.average[param] = (self.average.get(param, param) + param) / 2

    def backward(self, *roles, looking_ahead=False):
        """Leave in each player's `.grad` the gradient of its loss."""
        world, form, grads = self.world, self.program.form, defaultdict(int)
        buffers = self._buffers() if looking_ahead and self.program.modules else []
        by_user = "backward" in form or form in ("grad", "by hand")
        for turn in [[role] for role in roles] if "own" in form or form == "by hand" else [roles]:
            for batch in self.batches:
                if form == "two losses":
                    losses = world.two_losses(batch)
                elif "own" in form or form == "by hand":
                    losses = {turn[0]: world.loss(turn[0], batch)}
                else:
                    losses = (value := world.objective(batch)), -value
                for role in turn:
                    loss, params = losses[role] / len(self.batches), self.params(role)
                    for param, grad in zip(
                        params, torch.autograd.grad(loss, params, retain_graph=True, allow_unused=True)
                    ):
                        if grad is not None:
                            grads[param] = grads[param] + grad
                    one_objective = form.startswith(("objective", "grad"))
                    if one_objective and by_user:
                        loss = losses[0] if role == turn[0] else None
                    elif not by_user and (looking_ahead or (one_objective and role == 1)):
                        loss = None
                    if world.outside and loss is not None:
                        loss.backward(inputs=world.outside, retain_graph=True)
            for buffer, value in buffers:
                buffer.data.copy_(value)
        for param in self.params(0, 1):
            param.grad = grads.get(param)
        for role in roles:
            if limit := self.program.clipping[role]:
                torch.nn.utils.clip_grad_norm_(self.params(role), limit)

    def _buffers(self):
        return [(buffer, buffer.clone()) for network in (self.world.G, self.world.D) for buffer in network.buffers()]

    def move(self, *roles):
        for param in self.params(*roles):
            for level in range(len(self.program.lookaheads)):
                self.kept[param].setdefault(("slow", level), param.detach().clone())
        for role in roles:
            for optimizer in self.optimizers[role]:
                optimizer.step()

    def point(self):
        return {param: param.detach().clone() for param in self.params(0, 1)}

    def gda(self):
        self.backward(0, 1)
        self.move(0, 1)

    def alternating(self):
        dual = [1] * self.program.dual_steps
        for role in [*dual, 0] if self.program.dual_first else [0, *dual]:
            self.backward(role)
            self.move(role)

    def smoothed(self):
        for role in (1, 0) if self.program.dual_first else (0, 1):
            self.backward(role)
            if role == 0:
                for param in (param for param in self.params(0) if param.grad is not None):
                    self.kept[param]["pulled"] = True
                    param.grad += param.detach() - self.kept[param].setdefault("anchor", param.detach().clone())
            self.move(role)

    def extragradient(self):
        self.backward(0, 1)
        start = self.point()
        self.move(0, 1)
        self.backward(0, 1, looking_ahead=True)
        for param, value in start.items():
            param.data.copy_(value)
        self.move(0, 1)

    def optimistic(self):
        self.backward(0, 1)
        start = self.point()
        self.move(0, 1)
        for group in self.groups(0) + self.groups(1):
            for param in (param for param in group["params"] if param.grad is not None):
                direction = (param.detach() - start[param]) / group["lr"]
                param.data += group["lr"] * (direction - self.kept[param].get("direction", direction))
                self.kept[param]["direction"] = direction

    def reflected(self):
        start = {param: value for param, value in self.point().items() if "previous" in self.kept[param]}
        for param, value in start.items():
            param.data += value - self.kept[param]["previous"]
        self.backward(0, 1)
        for param, value in start.items():
            param.data.copy_(value)
        for param, value in self.point().items():
            self.kept[param]["previous"] = value
        self.move(0, 1)

    def saved(self, role):
        return copy.deepcopy(self.optimizers[role][0].state_dict())
