"""What users do to an optimizer and its model between steps."""

from functools import partial

import pytest
import torch
from helpers.loops.converted import compare
from helpers.loops.program import Program
from torch import nn

import torch_minimax as tm

pytestmark = pytest.mark.filterwarnings("error::torch_minimax.MinimaxWarning")
PLAIN = {"method": "gda", "dual_steps": 1, "dual_first": False, "lookaheads": (), "form": "objective"}
PLAIN |= {"micro_batches": 1, "clearing": "to none", "modules": True, "layers": (("linear", "linear"),) * 2}
PLAIN |= {"bases": ("plain", "plain"), "options": ({}, {}), "clipping": (None, None), "average": False}
PLAIN |= {"encoder": False, "events": ("nothing",) * 3}
FOUND = {
    "saving lazy layers": {"layers": (("linear", "lazy"),) * 2, "events": ("resume", "nothing")},
    "a pull through momentum": {"method": "smoothed", "options": ({"base": None, "momentum": 0.5}, {})},
    "clearing a new layer": {"form": "by hand", "events": ("nothing", "replace dual")},
    "clearing only a new primal": {
        "form": "grad",
        "clearing": "the generator's",
        "events": ("nothing", "replace primal"),
    },
    "initialising at a look-ahead": {"method": "reflected", "layers": (("act norm", "centred"),) * 2},
    "initialising on a bad batch": {"layers": (("act norm", "centred"),) * 2, "events": ("fail", "nothing")},
    "nested slow points": {"lookaheads": (2, 3), "events": ("nothing",) * 7},
}


@pytest.mark.parametrize("name", FOUND)
def test_a_program_equals_its_stock_twin(name):
    compare(Program(**PLAIN | FOUND[name]))


def stepped(**options):
    G, D = nn.Sequential(nn.Linear(2, 2)), nn.Linear(2, 1)
    game = tm.GDA(G, D, lr=0.1, **options)
    (step := partial(game.step, lambda: D(G(torch.ones(2))).sum()))()
    return game, G, step


def test_the_state_shows_the_bases_and_clearing_it_spares_the_average():
    game, G, _ = stepped(base=torch.optim.Adam, average=0.5)
    game.state[G[0].bias]["exp_avg"] = ones = torch.ones(2)
    assert game.primal.base.state[G[0].bias]["exp_avg"] is ones
    game.state.clear()
    assert list(game.state[G[0].bias]) == ["average"]


def test_an_added_layer_is_warned_of():
    _, G, step = stepped()
    G.append(nn.Linear(2, 2))
    with pytest.warns(UserWarning, match="1.weight, 1.bias. If it should, give them to add_param_group"):
        step()


@pytest.mark.parametrize(
    ("stock", "base", "message"),
    [
        (torch.optim.Adam, None, "pass that one as its base"),
        (partial(torch.optim.SGD, momentum=0.9), torch.optim.Adam, "momentum"),
        (partial(torch.optim.Adam, maximize=True), torch.optim.Adam, "maximises"),
        (lambda params: torch.optim.Adam(list(params)[:1]), torch.optim.Adam, "groups of"),
    ],
)
def test_a_stock_checkpoint_that_does_not_fit_is_refused(stock, base, message):
    game, G, _ = stepped(base=base)
    with pytest.raises(ValueError, match=message):
        game.primal.load_state_dict(stock(G.parameters()).state_dict())
    assert game.steps == 1


@pytest.mark.parametrize(("base", "option"), [(None, {"betas": (0.5, 0.9)}), (torch.optim.Adam, {"momentum": 0.9})])
def test_a_groups_option_that_nothing_reads_is_warned_of(base, option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))} is ignored"):
        tm.GDA([{"params": nn.Linear(1, 1), **option}], nn.Linear(1, 1), lr=0.1, base=base)
