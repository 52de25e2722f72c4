"""Two gloo processes on loopback equal one process."""

import copy
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from table import TABLE, Game, assert_same, each, each_kind, each_rule, play, played, with_adam
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP

import torch_minimax as tm

pytestmark = pytest.mark.two_ranks
BATCH = torch.linspace(-1, 2, 8).double()
# Older DDP breaks autograd when it broadcasts BatchNorm's buffers between two forwards, whatever the optimizer.
BUFFERS = {"broadcast_buffers": False} if torch.__version__ < "2.13" else {}


def mine(batch):
    return batch.chunk(2)[dist.get_rank()]


def assert_ranks_agree(tensor):
    both = [torch.empty_like(tensor) for _ in range(2)]
    dist.all_gather(both, tensor.detach().contiguous())
    assert_same(*both)


def alone(row, steps, **options):
    model, game = played(row, 0, distributed=False, **options)
    play(game, lambda: model(BATCH), steps)
    return model.snapshot()


def options_for(row):
    return {"box": 0.7, **with_adam(row), **({"max_grad_norm": 0.5} if row.has("clipping") else {})}


@each_rule()
def test_ddp(row):
    model, game = played(row, 0, **options_for(row))
    wrapped = DDP(model)
    play(game, lambda: wrapped(mine(BATCH)), 3)
    torch.testing.assert_close(model.snapshot(), alone(row, 3, **options_for(row)))
    assert_ranks_agree(model.snapshot())
    with pytest.raises(tm.NonFiniteError):  # on both ranks, though only one has bad data
        game.step(lambda: wrapped(mine(BATCH) * (torch.nan if dist.get_rank() else 1)))
    assert_ranks_agree(game.step(lambda: wrapped(mine(BATCH))))


@each_kind()
def test_ddp_unused_on_one_rank(row):
    ends = []
    for together in (True, False):
        model, extra = Game(), torch.ones(2).double().requires_grad_()
        game = row([*model.x, extra], model.y.parameters(), distributed=together)
        closures = [model, lambda model=model, extra=extra: model() + extra @ extra]
        play(game, closures[dist.get_rank()] if together else closures, 2)
        ends.append(torch.cat([model.snapshot(), extra]))
    torch.testing.assert_close(*ends)


def gan(batch_norm=True):
    torch.manual_seed(0)
    middle = nn.BatchNorm1d(4) if batch_norm else nn.Identity()
    critic = nn.Sequential(nn.Linear(2, 4), middle, nn.Tanh(), nn.Linear(4, 1, bias=False))
    return nn.Linear(2, 2).double(), critic.double(), torch.randn(8, 2).double(), torch.randn(8, 2).double()


def gan_losses(generator, critic, real, noise, penalty=True):
    fake = generator(noise)
    value = critic(real).mean() - critic(fake).mean()
    if not penalty:
        return value, -value
    between = ((real + fake) / 2).detach().requires_grad_()
    (slope,) = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
    return value, (slope.norm(dim=1) - 1).square().mean() - value


def weights(*modules):
    tensors = [p.full_tensor() if hasattr(p, "full_tensor") else p for m in modules for p in m.parameters()]
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def gan_alone(row, parts, batch_norm, penalty=True):
    generator, critic, real, noise = gan(batch_norm)
    closures = [
        partial(gan_losses, generator, critic, *part, penalty) for part in zip(real.chunk(parts), noise.chunk(parts))
    ]
    play(row(generator.parameters(), critic.parameters(), distributed=False), closures, 3)
    return weights(generator, critic)


@each_kind(lambda row: row.calls)
def test_ddp_gan(row):
    """BatchNorm takes its statistics per rank, so then the match is with micro-batches, not the joined batch."""
    for batch_norm in (False, True):
        generator, critic, real, noise = gan(batch_norm)
        closure = partial(
            gan_losses, DDP(generator), DDP(critic, find_unused_parameters=True, **BUFFERS), mine(real), mine(noise)
        )
        play(row(generator.parameters(), critic.parameters()), closure, 3)
        torch.testing.assert_close(weights(generator, critic), gan_alone(row, 2, batch_norm))
        assert torch.allclose(weights(generator, critic), gan_alone(row, 1, batch_norm)) != batch_norm


def sharded(*modules):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    for module in modules:
        fully_shard(module, mesh=init_device_mesh("cpu", (2,)))


@each()
def test_fsdp(row):
    model = Game(box=0.7)
    sharded(model)
    options = {key: value for key, value in options_for(row).items() if key != "box"}
    if not row.has("sharding"):
        with pytest.raises(tm.UnsupportedError, match="sharded"):
            model.pair(row)
        return
    game = model.pair(row, average="uniform", **options)
    for _ in range(2):
        game.step(lambda: model(mine(BATCH)))
        with torch.no_grad():  # a forward with no backward leaves FSDP's gathered copies behind
            with game.averaged():
                model()
            model()
    game.load_state_dict(copy.deepcopy(game.state_dict()))
    with pytest.raises(tm.NonFiniteError):
        game.step(lambda: model(mine(BATCH) * (torch.nan if dist.get_rank() else 1)))
    game.step(lambda: model(mine(BATCH)))
    torch.testing.assert_close(weights(model), alone(row, 3, **options_for(row)))
    with game.averaged():
        assert weights(model).abs().max() <= 0.7 + 1e-12
    with pytest.raises(tm.UnsupportedError, match="whole tensors"):
        model.pair(row, constraint=tm.L2Ball(1))


@each_kind(lambda row: row.has("sharding"))
def test_fsdp_gan(row):
    generator, critic, real, noise = gan(False)
    sharded(generator, critic)
    game = row(generator.parameters(), critic.parameters())
    losses = partial(gan_losses, generator, critic, mine(real), mine(noise), False)
    game.step(losses)
    game.step(primal=lambda: losses()[0], dual=lambda: losses()[1].backward())
    game.step(lambda: losses()[0].backward())
    torch.testing.assert_close(weights(generator, critic), gan_alone(row, 1, False, False))


@each_kind()
def test_lightning(row):
    from helpers.trainers import Module, fit
    from lightning.pytorch.strategies import DDPStrategy

    class Attached(DDPStrategy):
        def _configure_launcher(self):
            """The processes exist already."""

    module = Module(row)
    halves = list(mine(BATCH).chunk(2)) * 3
    fit(module, halves, strategy=Attached(), devices=2, use_distributed_sampler=False, accumulate_grad_batches=2)
    torch.testing.assert_close(module.model.snapshot(), alone(row, 3, **with_adam(row)))
    assert_ranks_agree(module.model.snapshot())


def test_perturbations():
    """Examples change rank every epoch, batches are split unevenly, and the number of ranks changes on resume."""
    torch.manual_seed(0)
    images, labels = torch.rand(12, 4).double(), torch.randint(2, (12,))
    orders, first = [torch.randperm(12) for _ in range(4)], nn.Linear(4, 2).double()

    def train(schedule):
        model, saved = copy.deepcopy(first), None
        for order, together in zip(orders, schedule):
            adversary = tm.PerturbationPlayer(12, (4,), 0.3, lr=0.02, dtype=torch.float64)
            game = tm.AdversarialGDA(model.parameters(), adversary, 0.1, distributed=together)
            if saved:
                game.load_state_dict(saved)
            for batch in order.chunk(4):
                rows = mine(batch) if together else batch
                inputs, scale = adversary.visit(rows, images[rows]), (2 if together else 1) / len(batch)
                game.step(lambda: nn.functional.cross_entropy(model(inputs), labels[rows], reduction="sum") * scale)
            saved = game.state_dict()
        return torch.cat([weights(model), adversary.table.flatten()])

    for schedule in ([True] * 4, [True, False, True, False]):
        torch.testing.assert_close(found := train(schedule), train([False] * 4))
        assert_ranks_agree(found)


@each_kind()
def test_ddp_reducer(row):
    """With closures that call backward, DDP averages its own parameters and the pair only the others."""
    from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook

    model, extra, hooked = Game(box=0.7), torch.zeros(1).double().requires_grad_(), []
    options = {key: value for key, value in options_for(row).items() if key != "box"}
    wrapped = DDP(model, gradient_as_bucket_view=True)
    wrapped.register_comm_hook(None, lambda _, bucket: hooked.append(1) or allreduce_hook(None, bucket))
    game = model.pair(row, **options)
    game.track_buffers(wrapped)

    def loss(sign, batch):
        (value := sign * wrapped(batch)).backward()
        return value

    first, second = mine(BATCH).chunk(2)
    game.step(partial(loss, 1, mine(BATCH)))
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        game.step([partial(loss, 1, first), partial(loss, 1, second)])
        game.step(primal=partial(loss, 1, mine(BATCH)), dual=partial(loss, -1, mine(BATCH)))
    own = [call.args[0].numel() for call in all_reduce.call_args_list if not call.kwargs.get("async_op")]
    assert len(hooked) == game.grad_evals and set(own) == {1}  # just the losses
    with wrapped.no_sync():
        game.step(partial(loss, 1, mine(BATCH)))
    torch.testing.assert_close(model.snapshot(), alone(row, 4, **options_for(row)))
    assert_ranks_agree(torch.cat([model.snapshot(), torch.stack(game.losses)]))
    game.add_param_group({"params": [extra], "player": "dual"})
    game.step(lambda: (wrapped(mine(BATCH)) + dist.get_rank() * extra.sum() - extra @ extra).backward())
    assert_ranks_agree(extra)
    assert extra.item() != 0


@each(lambda row: row.name in ("ExtraGradient", "Lookahead", "CoinBetting", "Auto"))  # test_state.py has all, unsharded
def test_distributed_checkpoint(row, tmp_path):
    """Through files, into a fresh pair that has no state yet."""
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import (
        StateDictOptions,
        get_optimizer_state_dict,
        set_optimizer_state_dict,
    )

    def fresh():
        model = Game(box=0.7)
        if row.has("sharding"):
            sharded(model)
        game = model.pair(row, average="uniform", **with_adam(row))
        return model, game, lambda: model(mine(BATCH))

    whole, whole_game, f = fresh()
    play(whole_game, f, 5)
    for stop, full in ((0, False), (3, False), (3, True))[: 3 if row.has("sharding") else 2]:
        first, first_game, f = fresh()
        play(first_game, f, stop)
        options = StateDictOptions(full_state_dict=full)
        state = get_optimizer_state_dict(first, first_game, options=options)
        model, game, g = fresh()
        model.load_state_dict(first.state_dict())
        if not full:
            dcp.save(state, checkpoint_id=(place := tmp_path / str(stop)))
            dcp.load(state := get_optimizer_state_dict(model, game), checkpoint_id=place)
        set_optimizer_state_dict(model, game, state, options=options)
        for resumed, resumed_game, closure in ((model, game, g), (first, first_game, f)):
            play(resumed_game, closure, 5 - stop)
            assert_same((weights(resumed), resumed_game.grad_evals), (weights(whole), whole_game.grad_evals))
            with resumed_game.averaged(), whole_game.averaged():
                assert_same(weights(resumed), weights(whole))


@each_kind()
def test_fsdp1(row):
    from torch.distributed.fsdp import FullyShardedDataParallel

    for original in (True, False):
        G, D, _, noise = gan(False)
        G, D = (FullyShardedDataParallel(m, device_id=torch.device("cpu"), use_orig_params=original) for m in (G, D))
        with pytest.raises(tm.UnsupportedError, match="FSDP"):
            row(G.parameters(), D.parameters()).step(lambda: D(G(noise)).mean())


@each(lambda row: row is TABLE["GDA"])
def test_fsdp1_on_grad(row):
    """An elementwise step on `.grad` needs no whole tensor."""
    from torch.distributed.fsdp import FullyShardedDataParallel

    model = Game()
    wrapped = FullyShardedDataParallel(model, device_id=torch.device("cpu"), use_orig_params=True)
    game = model.pair(row)
    for _ in range(2):
        game.zero_grad()
        wrapped(mine(BATCH)).backward()
        game.step()
    with FullyShardedDataParallel.summon_full_params(wrapped):
        torch.testing.assert_close(model.snapshot(), alone(row, 2))


@each_kind()
def test_starts_apart(row):
    model, game = played(row, 0)
    for param in model.parameters():
        param.data += dist.get_rank()
    play(game, lambda: model(mine(BATCH)), 2)
    torch.testing.assert_close(model.snapshot(), alone(row, 2))


@each(lambda row: row.has("extrapolate") or played(row, 0)[1].simultaneous)
def test_without_a_closure(row):
    model, game = played(row, 0)
    for half in (game.extrapolate, game.step)[not row.has("extrapolate") :] * 2:
        game.zero_grad()
        model(mine(BATCH)).backward()
        half()
    torch.testing.assert_close(model.snapshot(), alone(row, 2))


def test_uneven_attacks():
    """One rank's batch is fooled at once, or it makes no attack at all."""
    torch.manual_seed(0)
    network, inputs = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 3)), torch.rand(8, 4)
    wrapped, attack = DDP(network), tm.PGD(0.01, early_stop=True, random_start=False)
    for model in (wrapped, lambda x: wrapped(x), nn.Sequential(wrapped), torch.compile(wrapped, backend="eager")):
        wrapped.zero_grad()
        wrapped.train()(inputs + dist.get_rank()).square().sum().backward()
        assert_ranks_agree(network[0].weight.grad)
        labels = (network.eval()(inputs).argmax(dim=1) + dist.get_rank()) % 3
        for _ in range(2 - dist.get_rank()):
            torch.testing.assert_close(attack(model, inputs, labels), attack(network, inputs, labels))
    game = tm.GDA(network, [extra := torch.zeros(1, requires_grad=True)], 0.1)
    for _ in range(2):  # nothing goes through the wrapper now, so its reducer does not average
        game.zero_grad()
        (network(tm.FGSM(0.1)(wrapped, inputs, labels) + dist.get_rank()).square().sum() + extra).backward()
        game.step()
    assert_ranks_agree(network[0].weight)
    sharded(network)
    with pytest.raises(tm.UnsupportedError, match="FSDP"):
        attack(network, inputs, labels)


@each_kind(lambda row: row.has("sharding"))
def test_fsdp_tensor_bounds(row):
    ends = []
    for shard in (True, False):
        G, D, _, noise = gan(False)
        sharded(*[G, D] * shard)
        box = tm.Box(torch.tensor([[-0.1], [0.2]]), torch.tensor([0.3, 0.4]))
        ball = tm.LinfBall(0.1, center=torch.tensor([1.0, -1.0]))
        game = row([{"params": [G.weight], "constraint": box}, {"params": [G.bias], "constraint": ball}], D)
        play(game, lambda: D(G(mine(noise))).mean(), 2)
        ends.append(weights(G, D))
    torch.testing.assert_close(*ends)
