"""Checks that test_distributed.py runs on two real processes. Each compares against one process."""

import copy
import json
import sys
import traceback
from datetime import timedelta
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from table import TABLE, Game, assert_same, play, played, with_adam
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP

import torch_minimax as tm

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


def ddp(row):
    model, game = played(row, 0, **options_for(row))
    wrapped = DDP(model)
    play(game, lambda: wrapped(mine(BATCH)), 3)
    torch.testing.assert_close(model.snapshot(), alone(row, 3, **options_for(row)))
    assert_ranks_agree(model.snapshot())
    with pytest.raises(tm.NonFiniteError):  # on both ranks, though only one has bad data
        game.step(lambda: wrapped(mine(BATCH) * (torch.nan if dist.get_rank() else 1)))
    assert_ranks_agree(game.step(lambda: wrapped(mine(BATCH))))


def ddp_unused_on_one_rank(row):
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


def ddp_gan(row):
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


def fsdp(row):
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


def fsdp_gan(row):
    generator, critic, real, noise = gan(False)
    sharded(generator, critic)
    game = row(generator.parameters(), critic.parameters())
    play(game, partial(gan_losses, generator, critic, mine(real), mine(noise), False), 3)
    torch.testing.assert_close(weights(generator, critic), gan_alone(row, 1, False, False))


def lightning(row):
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


def perturbations(_):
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


SINGLE_LOOP = [row for row in TABLE if row.calls]
CASES = {
    f"{check.__name__}-{row.name}": partial(check, row)
    for check, rows in [
        (ddp, TABLE),
        (ddp_unused_on_one_rank, TABLE),
        (ddp_gan, SINGLE_LOOP),
        (fsdp, TABLE),
        (fsdp_gan, [row for row in SINGLE_LOOP if row.has("sharding")]),
        (perturbations, TABLE[:1]),
        (lightning, TABLE),
    ]
    for row in rows
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    folder, rank, outcomes = Path(sys.argv[1]), int(sys.argv[2]), {}
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=60), 2, rank)
    for name, case in CASES.items():
        try:
            case()
            outcomes[name] = "passed"
        except (Exception, pytest.fail.Exception):
            outcomes[name] = traceback.format_exc()
        (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()
