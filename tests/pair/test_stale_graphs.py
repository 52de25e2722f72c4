"""A forward pass made before the step serves until its inputs move, and is an error from then on."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from table import TABLE, Game, assert_same, each, play, played
from torch import nn

import torch_minimax as tm

# The first two save no tensor, so autograd alone would not notice.
OPERATIONS = {"flip": lambda t: t.flip(-1), "sum": lambda t: t + 1, "square": torch.square}
knows_new_nodes = pytest.mark.skipif(torch.__version__ < "2.14", reason="needs node_creation_hook")


@pytest.mark.filterwarnings("ignore:.*seems not to")
@each(lambda row: row.calls != 1)
@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("warm", [0, 6])
def test_used_after_a_move(row, operation, backward, warm):
    model, game = played(row, warm, box=0.7)
    start, early = model.snapshot(), [OPERATIONS[operation](player[0]) for player in (model.x, model.y)]

    def closure():
        value = model() + early[0].sum() - early[1].sum()
        if backward:
            value.backward(retain_graph=True)
        return value

    with pytest.raises(RuntimeError, match="into the closure"):
        game.step(closure)
    assert_same(model.snapshot(), start)


@each()
def test_made_once_and_used_in_every_step(row):
    model, game = played(row, 0)
    early = model.x[0].flip(0)
    with pytest.raises(RuntimeError, match="into the closure"):
        play(game, lambda: model() + early.sum(), 2)


@pytest.mark.parametrize("fused", [False, True])
def test_a_view_follows_its_parameter(fused):
    ends = []
    for early in (True, False):
        model, game = played(TABLE["ExtraGradient"], 0, base=lambda groups: torch.optim.Adam(groups, fused=fused))
        view = model.x[0].t()
        play(game, lambda: model() + (view if early else model.x[0].t()).square().sum(), 3)
        ends.append(model.snapshot())
    assert_same(*ends)


def test_closures_share_a_pass_made_before_the_step():
    model, game = played(TABLE["GDA"], 0)
    for _ in range(6):
        value = model()
        game.step(primal=[lambda: value, lambda: value], dual=lambda: -value)
    assert_same(model.snapshot(), played(TABLE["GDA"], 6)[0].snapshot())
    kept = []
    if torch.__version__ < "2.14":  # it cannot tell where a graph was made, so every one is retained
        return
    with pytest.raises(RuntimeError, match="just before the step"):
        game.step(primal=lambda: kept.append(model()) or kept[0], dual=lambda: -kept[0])


def test_the_order_of_turns_decides():
    for dual_first in (True, False):
        model = Game()
        game, fake = tm.AlternatingGDA(model.x, model.y, 0.1, dual_first=dual_first), model.x[1].flip(0)
        if dual_first:
            game.step(lambda: fake @ model.y[0][:2])
        else:
            with pytest.raises(RuntimeError, match="primal player's parameters"):
                game.step(lambda: fake @ model.y[0][:2])


@pytest.mark.parametrize("warm", [0, 6])
def test_augmenting_outside_the_closure(warm):
    model, images = nn.Linear(4, 1), torch.full((2, 4), 0.5)
    game = tm.AdversarialGDA(model, tm.PerturbationPlayer(2, (4,), 0.1), 0.1)
    for _ in range(warm):
        perturbed = game.dual.visit([0, 1], images)
        game.step(lambda: model(perturbed.flip(-1)).sum())
    flipped = game.dual.visit([0, 1], images).flip(-1)
    with pytest.raises(RuntimeError, match=r"visit.*into the closure"):
        game.step(lambda: model(flipped).sum())


@knows_new_nodes
def test_a_term_that_is_switched_on_late():
    (model, game), kept = played(TABLE["AlternatingGDA-3"], 0), []

    def step(late):
        game.step(
            dual=lambda: kept.append(model.y[0].flip(0)) or -model(),
            primal=lambda: model() + kept[-1].sum() if late else model(),
        )

    for _ in range(9):
        step(False)
    with pytest.warns(UserWarning, match="dual player's parameters"):
        step(True)


@knows_new_nodes
def test_a_method_that_moves_before_its_only_pass():
    model, game = played(TABLE["ReflectedGDA"], 2)
    early = model.x[0].flip(0)
    with pytest.warns(UserWarning, match="into the closure"):
        game.step(lambda: model() + early.sum())


@pytest.mark.parametrize("when", [1, 10, 70])
def test_a_tensor_from_the_step_before(when):
    model, game = played(TABLE["GDA"], 0)
    for _ in range(when):
        old = model.x[1] + 0
        game.step(lambda: model() + old.sum())
    with pytest.raises(RuntimeError, match="primal player's parameters"):
        game.step(lambda: model() + old.sum())


def test_a_pass_on_a_worker_thread_is_not_stale(recwarn):
    model, game = played(TABLE["ExtraGradient"], 0)
    for _ in range(3):
        with ThreadPoolExecutor(1) as pool:
            game.step(lambda: pool.submit(model).result())
    assert_same(model.snapshot(), played(TABLE["ExtraGradient"], 3)[0].snapshot())
    assert not recwarn


@pytest.mark.parametrize("returned", ["another loss", "a sum with it", "itself", "half of it"])
def test_a_backward_that_missed_the_returned_loss(returned, recwarn):
    model, game = played(TABLE["GDA"], 0)

    def closure():
        (first := model()).backward()
        forms = {"another loss": model(), "a sum with it": first + model(), "itself": first, "half of it": first / 2}
        return forms[returned]

    game.step(closure)
    assert any("seems not to" in str(each.message) for each in recwarn) == (returned[0] == "a")
