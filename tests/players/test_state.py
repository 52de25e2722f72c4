"""Checkpoints, copies and schedulers, for every algorithm."""

import copy
import pickle
from functools import partial

import pytest
import torch
from helpers.steps import through_a_file
from omegaconf import OmegaConf
from table import (
    FIXTURES,
    TABLE,
    Game,
    assert_same,
    each,
    each_rule,
    having,
    lacking,
    play,
    played,
    with_adam,
)
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

import torch_minimax as tm


@each()
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=["64", "bf16"])
def test_resume_is_bit_identical(row, dtype, device):
    options = {"average": "uniform", "box": 0.7, "dtype": dtype, "device": device, **with_adam(row)}
    whole, whole_game = played(row, 9, **options)
    first, first_game = played(row, 4, **options)
    second, game = played(row, 1, **options)
    saved = through_a_file(first_game.state_dict())
    kept = copy.deepcopy(saved)
    second.load_state_dict(first.state_dict())
    game.load_state_dict(saved)
    play(game, second, 5)
    assert_same(second.snapshot(), whole.snapshot())
    assert_same(game.state_dict(), whole_game.state_dict())
    assert_same(saved, kept)
    assert all(state["average"].dtype in (torch.float32, torch.float64) for state in game.state.values())


@pytest.mark.parametrize("version", [1, 2])
def test_stored_checkpoints_still_load(version):
    """Each file was written once, by `python tests/write_fixtures.py`, and must never be regenerated."""
    stored, rows = torch.load(FIXTURES / f"format_{version}.pt", weights_only=True), TABLE
    assert len(stored) >= 29
    for name, entry in stored.items():
        model, game = played(rows[name], 0, box=0.7, average="uniform", **with_adam(rows[name]))
        model.load_state_dict(entry["model"])
        game.load_state_dict(entry["game"])
        play(game, model, 2)
        with game.averaged():
            torch.testing.assert_close(model.snapshot(), entry["average_two_steps_on"], msg=name)


@having("scheduler")
def test_scheduler_drives_both_players_after_a_resume(row):
    _, source = played(row, 2, **with_adam(row))
    model, game = played(row, 0, **with_adam(row))
    scheduler = torch.optim.lr_scheduler.StepLR(game, 1, gamma=0.5)
    game.load_state_dict(source.state_dict())
    game.step(model)
    scheduler.step()
    for player, original in zip(game.players, source.players):
        for optimizer in filter(None, (player, player.base)):
            assert optimizer.param_groups[0]["lr"] == original.param_groups[0]["lr"] / 2
    twin_model, twin = copy.deepcopy((model, game))
    for group in twin.param_groups:
        group["lr"] *= 2
    game.step(model)
    twin.step(twin_model)
    assert not any(torch.equal(ours, theirs) for ours, theirs in zip(model.point(), twin_model.point()))


@lacking("scheduler")
def test_scheduler_is_refused(row):
    model, game = played(row, 1)
    torch.optim.lr_scheduler.ConstantLR(game, 0.5)
    with pytest.raises(tm.UnsupportedError, match="scheduler"):
        game.step(model)


def test_one_cycle_with_a_base_for_the_primal_only():
    _, game = played(TABLE["GDA"], 0, base=torch.optim.Adam, dual_base=None)
    torch.optim.lr_scheduler.OneCycleLR(game, 0.1, total_steps=10)
    assert game.primal.base.param_groups[0]["betas"][0] == 0.95


def test_one_cycle_finds_the_bases_momentum():
    model, game = played(TABLE["GDA"], 0, base=torch.optim.Adam)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(game, [0.1, 0.3], total_steps=10)
    for _ in range(2):
        game.step(model)
        scheduler.step()
    assert game.dual.base.param_groups[0]["lr"] == pytest.approx(0.3)
    assert game.dual.base.param_groups[0]["betas"][0] == pytest.approx(0.85)


@having("base")
def test_hydra_options_reach_no_checkpoint(row):
    config = OmegaConf.create({"betas": [0.5, 0.9]})
    model = Game()
    groups = [{"params": model.x.parameters(), "tags": config, "hook": partial(print), "constraint": tm.L2Ball(9)}]
    game = row(groups, model.y.parameters(), base=partial(torch.optim.Adam, betas=config.betas))
    game.step(model)
    assert through_a_file(game.state_dict())["param_groups"][1]["betas"] == (0.5, 0.9)


@each()
def test_a_checkpoint_that_does_not_fit_changes_nothing(row):
    _, game = played(row, 2, **with_adam(row))
    before, own = copy.deepcopy(game.state_dict()), played(row, 3, **with_adam(row))[1].state_dict()
    other_model = Game()
    misfits = {
        "is from": played(TABLE["GDA"] if game.name != "GDA" else TABLE["AlternatingGDA"], 1)[1].state_dict(),
        "dual player.*shapes": row(other_model.x.parameters(), [torch.ones(9)], **with_adam(row)).state_dict(),
        "format 99": own | {"format": 99},
        "no format": torch.optim.SGD(other_model.parameters()).state_dict(),
        "incomplete": own | {"param_groups": own["param_groups"][:1]},
    }
    if row.has("base"):
        misfits["base"] = played(row, 1, base=torch.optim.RMSprop)[1].state_dict()
    for message, state in misfits.items():
        with pytest.raises(ValueError, match=message):
            game.load_state_dict(state)
        assert_same(game.state_dict(), before)


@each_rule()
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))], ids=["deep", "pickle"]
)
def test_copies_are_independent_and_go_on_identically(row, clone):
    model, game = played(row, 2, box=0.7, **with_adam(row))
    torch.optim.lr_scheduler.StepLR(game, 1)  # wraps game.step
    x, y, twin = clone((model.x, model.y, game))
    other = Game(box=0.7)
    other.x, other.y = x, y
    play(twin, other, 3)
    assert game.steps == 2 and twin.param_groups[1] is twin.dual.param_groups[0]
    play(game, model, 3)
    assert_same(other.snapshot(), model.snapshot())


@each()
def test_groups_added_later_named_and_with_their_own_constraint(row):
    model = Game()
    game = row([("w", model.x[0])], (pair for pair in [("v", model.y[0])]), **with_adam(row))
    play(game, model, 2)
    before = model.y[1].item()
    game.add_param_group({"params": [("b", model.x[1])], "constraint": tm.Box(5, 6)})
    game.add_param_group({"params": [("c", model.y[1])], "player": "dual"})
    play(game, model, 3)
    assert [group["param_names"] for group in game.param_groups] == [["w"], ["v"], ["b"], ["c"]]
    assert model.x[1].min() >= 5 > model.x[0].min() and model.y[1].item() != before
    with pytest.raises(ValueError, match="both players"):
        game.dual.add_param_group({"params": [("w", model.x[0])]})
    assert len(game.param_groups) == 4


def test_optimizer_hooks_run_once():
    model, game = played(TABLE["ExtraGradient"], 0)
    seen = []
    for kind in (
        "step_pre",
        "step_post",
        "state_dict_pre",
        "state_dict_post",
        "load_state_dict_pre",
        "load_state_dict_post",
    ):
        getattr(game, f"register_{kind}_hook")(lambda *args, kind=kind: seen.append(kind))
    game.step(model)
    game.load_state_dict(game.state_dict())
    assert len(seen) == len(set(seen)) == 6


@each(lambda row: row.buffers is not None)
def test_buffers_held(row):
    model, game = played(row, 3)
    for player, param, expected in zip(game.players, (model.x[0], model.y[0]), row.buffers):
        held = [*player.state[param].values(), player.rollback.spare.get(param)]
        assert sum(isinstance(tensor, torch.Tensor) and tensor.shape == param.shape for tensor in held) == expected


@each_rule()
@pytest.mark.parametrize("base", [None, torch.optim.Adam, torch.optim.Adagrad])
def test_asking_torch_for_the_state_changes_nothing(row, base):
    options = {"base": base} if row.has("base") else {}
    model, game = played(row, 0, box=0.7, **options)
    for _ in range(3):
        set_optimizer_state_dict(model, game, get_optimizer_state_dict(model, game))
        game.step(model)
    reference, reference_game = played(row, 3, box=0.7, **options)
    assert_same((model.snapshot(), game.state_dict()), (reference.snapshot(), reference_game.state_dict()))


def test_state_that_went_missing_is_noticed():
    model, game = played(TABLE["ExtraGradient"], 2, base=torch.optim.Adam)
    saved = get_optimizer_state_dict(model, game)
    model.x[0].requires_grad_(False)  # torch then leaves its state out
    with pytest.raises(ValueError, match="state is missing"):
        set_optimizer_state_dict(model, game, saved)


def test_groups_are_numbered_as_torch_expects():
    model = Game()
    game = tm.GDA([model.x[0]], model.y, 0.1, average=0.5)
    game.add_param_group({"params": [model.x[1]]})
    game.step(model)
    saved = get_optimizer_state_dict(model, game)
    assert_same({name: state["average"] for name, state in saved["state"].items()}, model.state_dict())


@each()
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_torchs_distributed_checkpoint_loads_into_a_fresh_pair(row, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

    options = {"box": 0.7, "average": "uniform", **with_adam(row)}
    (first, first_game), (model, game) = played(row, 3, **options), played(row, 0, **options)
    saved = get_optimizer_state_dict(first, first_game)
    dcp.save(saved, storage_writer=dcp.FileSystemWriter(tmp_path, sync_files=False), no_dist=True)
    model.load_state_dict(first.state_dict())
    dcp.load(state := get_optimizer_state_dict(model, game), checkpoint_id=tmp_path, no_dist=True)
    set_optimizer_state_dict(model, game, state)
    play(game, model, 2)
    play(first_game, first, 2)
    with game.averaged(), first_game.averaged():
        assert_same((model.snapshot(), game.grad_evals), (first.snapshot(), first_game.grad_evals))
