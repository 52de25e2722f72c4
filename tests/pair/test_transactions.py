"""A step is whole or undone, wherever the user's code fails and whoever wrote the method."""

import itertools
import signal
import threading
import warnings
from functools import partial

import pytest
import torch
from helpers.steps import without_counter
from table import LONG, TABLE, Game, Row, assert_same, each_rule, play, played, scalars, with_adam
from torch import nn

import torch_minimax as tm
from torch_minimax.errors import StateWarning
from torch_minimax.pair import Wrapper
from torch_minimax.players import OptimisticPlayer

pytestmark = pytest.mark.filterwarnings("error::torch_minimax.errors.StateWarning")


class TakeTurns(tm.Pair):
    primal_rule = dual_rule = OptimisticPlayer

    def _step(self, oracle):
        for player in self.players:
            player.descend(oracle.of(player))


class Careless(tm.Pair):
    """It writes to the parameters, the state and the groups before its passes."""

    dense = True

    def _step(self, oracle):
        for player in self.players:
            player.params.add_(player.buffer("velocity", zeros=True).mul_(0.5), 0.1 * player.sign)
            player.param_groups[0]["turns"] = player.param_groups[0].get("turns", 0) + 1
            player.descend(player.buffer("velocity").add_(oracle.of(player)))


class MovesThenLooksAhead(tm.Pair):
    def _step(self, oracle):
        self.primal.descend(oracle.primal())
        self.primal.save()
        self.primal.descend(oracle.primal())
        gradient = oracle.dual()
        self.primal.restore()
        self.dual.descend(gradient)


class Twice(tm.GDA):
    def _step(self, oracle):
        super()._step(oracle)
        super()._step(oracle)


class Repeated(Wrapper):
    def _step(self, oracle):
        self.inner._step(oracle)
        self.inner._step(oracle)


def repeated(primal, dual, **options):
    return Repeated(tm.AlternatingGDA(primal, dual, **options))


class Heavy(tm.Player):
    def move(self, parts, scale):
        self.memory.setdefault("moves", torch.zeros(())).add_(1)
        moments = [
            (group, params, self.buffer("moment", params, zeros=True).add_(grads)) for group, params, grads in parts
        ]
        super().move(moments, scale)


class HeavyTurns(tm.AlternatingGDA):
    primal_rule = dual_rule = Heavy


class Counting(tm.ExtraGradient):
    def _look_ahead(self, gradients):
        self.primal.buffer("sum", zeros=True).add_(gradients[0])
        super()._look_ahead(gradients)


USERS = [
    Row(method.__name__, method, "base", defaults={"lr": 0.1})
    for method in (TakeTurns, Careless, MovesThenLooksAhead, Twice, repeated, HeavyTurns, Counting)
]


class Saboteur:
    """Counts the calls of all the user's functions together, and makes one of them raise."""

    def __init__(self):
        self.fail_at(None)

    def fail_at(self, call):
        self.calls, self.fatal = 0, call

    def __call__(self, function):
        def sabotaged(*arguments):
            self.calls += 1
            if self.calls == self.fatal:
                raise KeyboardInterrupt
            return function(*arguments)

        return sabotaged


def check_every_call(build, warm, most=12):
    """``build`` gives a step, and a function for all that the step may change. Of a long step, both ends are tried."""
    saboteur, twin_saboteur = Saboteur(), Saboteur()
    (step, everything), (twin_step, twin_everything) = build(saboteur), build(twin_saboteur)
    for _ in range(warm):
        step(), twin_step()
    twin_saboteur.fail_at(None)
    twin_step()
    before, calls = everything(), range(1, twin_saboteur.calls + 1)
    assert calls
    for call in sorted({*calls[: most // 2], *calls[-most // 2 :]}):
        saboteur.fail_at(call)
        with pytest.raises(KeyboardInterrupt):
            step()
        assert_same(everything(), before)
    saboteur.fail_at(None)
    step()
    assert_same(everything(), twin_everything())


def on_the_quadratic(row, projected, **options):
    def build(saboteur):
        model, clamp = Game(box=0.7), saboteur(lambda point: point.clamp(-0.7, 0.7))
        game = model.pair(row, average="uniform", **dict.fromkeys(projected, clamp), **options)
        return partial(game.step, saboteur(model)), lambda: (model.snapshot(), without_counter(game))

    return build


@each_rule()
@pytest.mark.filterwarnings("ignore:Adam rescales")
@pytest.mark.parametrize("warm", [0, 2, pytest.param(3, marks=LONG), pytest.param(9, marks=LONG)])
@pytest.mark.parametrize("projected", [("constraint", "dual_constraint"), pytest.param(("constraint",), marks=LONG)])
def test_a_failure_at_any_call_of_a_closure_or_a_projection_undoes_the_step(row, warm, projected):
    check_every_call(on_the_quadratic(row, projected, **with_adam(row)), warm, 24 if row.calls else 6)


@pytest.mark.parametrize("row", USERS, ids=lambda row: row.name)
@pytest.mark.parametrize("warm", [0, 2])
@pytest.mark.parametrize("base", [None, torch.optim.Adam])
def test_a_users_method_cannot_forget_to_be_undone(row, warm, base):
    check_every_call(on_the_quadratic(row, (), base=base), warm)


def test_a_look_ahead_after_a_move_returns_to_that_move():
    x, y = scalars(1, 1)
    MovesThenLooksAhead([x], [y], 0.25).step(lambda: x * y)
    assert (x, y) == (0.75, 1 + 0.25 * 0.5)


def test_a_users_method_keeps_an_initialisation_when_a_later_pass_fails():
    (x, y), factors = scalars(1, 1), iter([1, torch.nan])

    def closure():
        x.data.fill_(5)
        return next(factors) * x * y

    with pytest.raises(tm.NonFiniteError):
        TakeTurns([x], [y], 0.1).step(closure)
    assert (x, y) == (5, 1)


def test_a_method_may_still_guard_and_restore():
    class Guarded(tm.Pair):
        def _step(self, oracle):
            self.guard(self.dual, oracle)
            self.dual.descend(oracle.dual())
            self.primal.descend(oracle.primal())
            self.dual.restore()

    x, y = scalars(1, 1)
    Guarded([x], [y], 0.5).step(lambda: x * y)
    assert (x, y) == (0.25, 1)


def test_a_wrappers_projection_fails_after_auto_has_stepped():
    row = Row("", lambda *players, **options: tm.Lookahead(tm.Auto(*players, **options), k=3), "")
    check_every_call(on_the_quadratic(row, ("constraint",)), 2)


def test_a_bad_batch_does_not_initialise_a_player_that_sits_out():
    class Scaled(nn.Linear):
        ready = False

        def forward(self, batch):
            if not self.ready:
                self.ready = True
                self.weight.data.div_(batch.std())
            return super().forward(batch)

    G, D = Scaled(2, 2), nn.Linear(2, 1)
    with pytest.raises(tm.NonFiniteError):
        tm.AlternatingGDA(G, D, 0.1).step(dual=lambda: D(G(torch.full((3, 2), torch.nan))).sum())
    assert G.weight.isfinite().all() and not G.ready


def test_the_momentum_of_plain_steps_goes_back():
    def build(saboteur):
        model = Game()
        game = tm.AlternatingGDA([{"params": model.x, "momentum": 0.9}], model.y, 0.1)
        return partial(game.step, saboteur(model)), lambda: (model.snapshot(), without_counter(game))

    check_every_call(build, 2)


def test_a_rule_that_replaces_descend_is_undone():
    class Signed(tm.Player):
        def descend(self, gradient, scale=1.0):
            self.params.add_([grad.sign() for grad in gradient], 0.1 * self.sign)

    def build(saboteur):
        model = Game()
        game = tm.AlternatingGDA(model.x, Signed(model.y, 0.1, maximize=True), 0.1, dual_first=True)
        return partial(game.step, saboteur(model)), model.snapshot

    check_every_call(build, 1)


@pytest.mark.parametrize("method", [tm.AdversarialGDA, tm.GDA, tm.ExtraGradient])
def test_a_failure_in_an_augmentation_undoes_the_step(method):
    def build(saboteur):
        torch.manual_seed(0)
        net, images, labels = (
            nn.Sequential(nn.Linear(4, 2), nn.BatchNorm1d(2)),
            torch.rand(3, 4),
            torch.tensor([0, 1, 1]),
        )
        inputs, groups = tm.PerturbationPlayer(3, (4,), 0.1, augment=saboteur(torch.sin)), tm.GroupWeights(2)
        game = method(net, [groups, inputs], 0.1, base=torch.optim.Adam, average=0.5)

        def step():
            fatal = saboteur.fatal
            saboteur.fail_at(None)
            x = inputs.visit([0, 1, 2], images)
            saboteur.fail_at(fatal)
            game.step(saboteur(lambda: groups(nn.functional.cross_entropy(net(x), labels, reduction="none"), labels)))

        return step, lambda: ({key: value.clone() for key, value in net.state_dict().items()}, without_counter(game))

    check_every_call(build, 2)


def test_a_player_that_steps_alone_is_undone():
    def build(saboteur):
        model = Game()
        player = tm.Player(model.x, 0.1, constraint=saboteur(torch.clone), base=torch.optim.SGD)
        return lambda: player.step(lambda: model.zero_grad() or model().backward()), model.snapshot

    check_every_call(build, 1)


class Hooked(torch.optim.SGD):
    """A base that runs ``hook`` in its step, which is after a step's last pass."""

    def __init__(self, params, lr, hook):
        super().__init__(params, lr)
        self.hook = hook

    def step(self):
        self.hook()
        super().step()


def on_the_main_thread():
    return threading.current_thread() is threading.main_thread()


@pytest.mark.parametrize("alone", [False, True])
def test_ctrl_c_in_the_last_updates_waits_until_the_step_is_whole(alone):
    if not on_the_main_thread():
        pytest.skip("only the main thread gets signals")
    (x, y), earlier = scalars(1, 1), signal.signal(signal.SIGINT, signal.default_int_handler)
    game = tm.GDA(
        [x], [y], 0.5, dual_base=partial(Hooked, hook=lambda: signal.raise_signal(signal.SIGINT)), average=0.5
    )
    try:
        with pytest.raises(KeyboardInterrupt):
            (x * y).backward()
            [player.step() for player in game.players] if alone else game.step()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert (x, y, game.steps, game.state[y]["average"]) == (0.5, 1.5, 1, 1.5)


def test_a_step_on_another_thread():
    model, game = played(TABLE["AlternatingGDA"], 0)
    (thread := threading.Thread(target=play, args=(game, model, 2))).start()
    thread.join()
    assert_same(model.snapshot(), played(TABLE["AlternatingGDA"], 2)[0].snapshot())


def test_a_failure_that_cannot_be_undone_says_so():
    x, y = scalars(1, 1)
    game = tm.GDA([x], [y], 0.5, dual_base=partial(Hooked, hook=lambda: 1 / 0))
    with pytest.raises(ZeroDivisionError), pytest.warns(StateWarning, match="a part of it remains"):
        game.step(lambda: x * y)


def test_a_method_that_asks_more_often_than_it_declares_is_stopped():
    class Boastful(TakeTurns):
        oracle_calls = 1

    model = Game()
    with pytest.raises(RuntimeError, match="oracle_calls"), pytest.warns(StateWarning):
        Boastful(model.x, model.y, 0.1).step(model)


@each_rule()
def test_weights_that_are_loaded_between_steps_are_followed_or_warned_of(row):
    """Followed means that the next steps stay about as near to them as a new pair's do."""

    def moved(warm):
        model, game = played(row, warm, **({"lr": 1e-4, "dual_lr": 1e-4} if "lr" in row.defaults else {}))
        model.load_state_dict({name: torch.full_like(value, 50.0) for name, value in model.state_dict().items()})
        play(game, model, 3 if row.calls else 1)
        return (model.snapshot() - 50).norm()

    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        distance = moved(3)
    assert any("changed between steps" in str(each.message) for each in told) or distance < 2 * moved(0)


@pytest.mark.parametrize("name", ["ReflectedGDA", "EGDA", "PrimalDualHybridGradient", "LiftedPrimalDual", "Lookahead"])
def test_a_solution_that_is_loaded_as_a_vector_is_warned_of(name):
    model, game = played(TABLE[name], 2)
    nn.utils.vector_to_parameters(played(TABLE["Auto"], 20)[0].snapshot(), model.parameters())
    with pytest.warns(StateWarning, match="changed between steps"):
        game.step(model)


def test_a_cast_is_not_taken_for_other_weights():
    model, game = played(TABLE["Lookahead"], 2, dtype=torch.float32)
    play(game, model.double(), 1)
    assert game.steps == 3


@each_rule()
@pytest.mark.parametrize("order", itertools.permutations(range(2)))
def test_weights_that_come_back_or_come_with_their_state_are_not_warned_of(row, order):
    (model, game), (later, later_game) = played(row, 1, average="uniform"), played(row, 2, average="uniform")
    with game.averaged():
        tm.gradient_mapping_norm(game, model)
    game.step(model)
    later_game.step(later)
    for position in order:
        (model, game)[position].load_state_dict((later, later_game)[position].state_dict())
    game.step(model), later_game.step(later)
    assert_same(model.snapshot(), later.snapshot())
