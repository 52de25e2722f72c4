"""A program's run with a pair, and its comparison with the stock run."""

import warnings
from functools import partial

import pytest
import torch

import torch_minimax as tm
from helpers.steps import through_a_file

from .program import BASES, World
from .stock import LR, Stock

close = partial(torch.testing.assert_close, rtol=1e-7, atol=1e-9)


class Converted:
    def __init__(self, program):
        self.program, self.world = program, World(program)
        self.game = self._pair()

    def _pair(self):
        program = self.program
        method = {
            "gda": tm.GDA,
            "optimistic": tm.OptimisticGDA,
            "alternating": partial(tm.AlternatingGDA, dual_steps=program.dual_steps, dual_first=program.dual_first),
            "smoothed": partial(tm.SmoothedAGDA, dual_first=program.dual_first),
            "extragradient": tm.ExtraGradient,
            "reflected": tm.ReflectedGDA,
        }[program.method]
        game = method(
            *self.world.groups(program.modules),
            *LR,
            base=BASES[program.bases[0]],
            dual_base=BASES[program.bases[1]],
            average=0.5 if program.average else None,
            dual_average=None,
            max_grad_norm=program.clipping[0],
            dual_max_grad_norm=program.clipping[1],
            dual_minimizes=program.form == "by hand",
        )
        for k in program.lookaheads:
            game = tm.Lookahead(game, k)
        return game

    def event(self, name, stock):
        game, world = self.game, self.world
        if name.startswith("clear"):
            getattr(game, name.split()[1], game).state.clear()
        elif name == "rate":
            for group in game.param_groups:
                group["lr"] *= 0.5
        elif name == "resize":
            world.resize()
        elif name.startswith("replace"):
            world.replace(int(name.endswith("dual")))
        elif name == "zero_grad":
            world.G.zero_grad()
        elif name == "resume":
            saved, self.game = through_a_file(game.state_dict()), self._pair()
            self.game.load_state_dict(saved)
            self._clear_all()
        elif name == "resume from stock":
            self.game = self._pair()
            for role, player in enumerate(self.game.players):
                player.load_state_dict(stock.saved(role))
            self._clear_all()
        elif name == "sample the average" and self.program.average and not self._has_lazy_layer():
            with game.averaged(), torch.no_grad():
                world.G(torch.randn(4, 9, 2).double())
        elif name == "fail":
            with pytest.raises(tm.NonFiniteError, match="step was undone"):
                self._take([batch * torch.nan for batch in world.begin(0)])

    def _has_lazy_layer(self):
        return any(map(torch.nn.parameter.is_lazy, self.world.G.parameters()))

    def _clear_all(self):
        """A new process has no gradients."""
        self.game.zero_grad()

    def _clear(self, optimizer):
        if self.program.clearing == "the generator's":
            self.world.G.zero_grad()
        else:
            optimizer.zero_grad(set_to_none=self.program.clearing == "to none")

    def step(self, number):
        self._take(self.world.begin(number))
        self.world.third.step()

    def _take(self, batches):
        game, world, form = self.game, self.world, self.program.form

        def closures(loss):
            if "backward" in form:
                return lambda: _with_backward(loss(batches[0]))
            return [partial(loss, batch) for batch in batches]

        if form.startswith("objective"):
            game.step(closures(world.objective))
        elif form == "two losses":
            game.step(closures(world.two_losses))
        elif form.startswith("own"):
            game.step(primal=closures(partial(world.loss, 0)), dual=closures(partial(world.loss, 1)))
        elif form == "grad":
            for half in (game.extrapolate, game.step)[not game.extrapolates :]:
                self._clear(game)
                world.objective(batches[0]).backward()
                half()
        else:
            self._by_hand(batches[0])

    def _by_hand(self, batch):
        game, dual = self.game, [[1]] * self.program.dual_steps
        for turn in [[0, 1]] if game.simultaneous else [*dual, [0]] if self.program.dual_first else [[0], *dual]:
            for role in turn:
                self._clear(game.players[role])
                self.world.loss(role, batch).backward()
            for role in turn:
                game.players[role].step()


def _with_backward(loss):
    loss.backward()
    return loss


def compare(program):
    """After every step: parameters, buffers, other tensors' gradients, the optimizers' state and the average."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        if program.form == "two losses":  # they share the generator's pass, so the encoder gets both
            warnings.filterwarnings("ignore", "a tensor outside both players gets the sum")
        stock, ours = Stock(program), Converted(program)
        for number, event in enumerate(program.events, 1):
            stock.event(event)
            ours.event(event, stock)
            stock.step(number)
            ours.step(number)
            close(ours.world.contents(), stock.world.contents())
            for role, player in enumerate(ours.game.players):
                held = [param for group in player.param_groups for param in group["params"] if param.requires_grad]
                for param, twin in zip(held, stock.params(role), strict=True):
                    for optimizer in stock.optimizers[role]:
                        expected = {
                            key: value for key, value in optimizer.state.get(twin, {}).items() if value is not None
                        }
                        close({key: player.state[param][key] for key in expected}, expected)
                    if role == 0 and program.average:
                        close(player.state[param]["average"], stock.average[twin])
