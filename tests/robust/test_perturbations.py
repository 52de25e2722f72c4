import copy
import math

import pytest
import torch
from helpers.steps import through_a_file
from table import assert_same
from torch import nn

import torch_minimax as tm

DATA = torch.rand(8, 4, generator=torch.Generator().manual_seed(0)).double()
LABELS = torch.arange(8) % 2


def setup(device="cpu", table_device=None, **options):
    torch.manual_seed(0)
    model = nn.Linear(4, 2).double().to(device)
    options = {"epsilon": 0.3, "lr": 0.04, "dtype": torch.float64, "device": table_device or device} | options
    return model, tm.AdversarialGDA(model.parameters(), tm.PerturbationPlayer(8, (4,), **options), 0.1)


def closure_for(model, game, rows):
    inputs = game.dual.visit(rows, DATA[rows].to(model.weight))
    return lambda: nn.functional.cross_entropy(model(inputs), LABELS[rows].to(inputs.device))


@pytest.mark.parametrize("table_device", [None, "cpu"])
def test_matches_a_hand_written_loop(device, table_device):
    model, game = setup(device, table_device)
    twin, table = copy.deepcopy(model).cpu(), torch.zeros_like(DATA)
    for _ in range(8):
        rows = torch.randperm(8)[:5]
        game.step(closure_for(model, game, rows))
        for _ in range(2):
            twin.zero_grad()
            delta = table[rows].requires_grad_()
            nn.functional.cross_entropy(twin(DATA[rows] + delta), LABELS[rows]).backward()
            table[rows] = (DATA[rows] + (table[rows] + 0.04 * delta.grad.sign()).clamp(-0.3, 0.3)).clamp(0, 1) - DATA[
                rows
            ]
        torch.optim.SGD(twin.parameters(), 0.1).step()
    torch.testing.assert_close((model.weight.cpu(), game.dual.table.cpu()), (twin.weight, table))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize(("norm", "order"), [("linf", math.inf), ("l2", 2)])
def test_inputs_are_feasible_whatever_the_table_holds(norm, order, dtype):
    model, game = setup(norm=norm, dtype=dtype, lr=0.2, reset=0.3)
    rows = torch.arange(8)
    for epsilon in (0.3, 0.3, 0.3, 0.1):
        game.dual.epsilon = epsilon
        inputs = game.dual.visit(rows, DATA)
        assert inputs.min() >= 0 and inputs.max() <= 1
        assert torch.linalg.vector_norm(inputs - DATA, order, 1).max() <= epsilon + 1e-12
        game.step(lambda: nn.functional.cross_entropy(model(inputs), LABELS))
    assert game.dual.table.dtype == dtype and game.dual.table.abs().max() > 0.05


def test_resume_micro_batches_and_a_failed_step():
    def train(model, game, steps, parts=1):
        for step in steps:
            game.step([closure_for(model, game, rows) for rows in torch.arange(8).roll(step)[:4].chunk(parts)])

    whole, whole_game = setup()
    train(whole, whole_game, range(6))
    model, first = setup()
    train(model, first, range(3))
    resumed, game = setup()
    resumed.load_state_dict(model.state_dict())
    game.load_state_dict(through_a_file(first.state_dict()))
    closure, factors = closure_for(resumed, game, torch.arange(8)), iter([1, math.nan])
    with pytest.raises(tm.NonFiniteError):
        game.step(lambda: closure() * next(factors))
    train(resumed, game, range(3, 6))
    assert_same((resumed.weight, game.dual.table), (whole.weight, whole_game.dual.table))
    split, split_game = setup()
    train(split, split_game, range(6), parts=2)
    torch.testing.assert_close((split.weight, split_game.dual.table), (whole.weight, whole_game.dual.table))


@pytest.mark.parametrize("saves_later", [False, True])
def test_a_checkpoint_without_the_table_restores_all_else(saves_later):
    (model, game), (_, resumed) = setup(save_table=False), setup(save_table=saves_later)
    game.dual.epsilon = 0.2
    game.step(closure_for(model, game, torch.arange(8)))
    resumed.load_state_dict(saved := through_a_file(game.state_dict()))
    assert game.dual.table.any() and "table" not in saved["players"][1]["memory"]
    assert (resumed.steps, resumed.dual.epsilon) == (1, 0.2)
    assert_same(resumed.dual.table, torch.zeros_like(DATA))


@pytest.mark.parametrize(
    ("epsilon", "options", "step"),
    [
        (8 / 255, {}, 16 / 255),
        (8, {"bounds": (0, 255)}, 16),
        (0.1, {}, 0.125),
        (0.3, {}, 0.15),
        (0.1, {"norm": "l2"}, 0.125),
        (0.1, {"bounds": None}, 0.05),
    ],
)
def test_the_default_step(epsilon, options, step):
    assert tm.PerturbationPlayer(1, (4, 4), epsilon, **options).param_groups[0]["lr"] == pytest.approx(step)


def test_by_default_a_stale_perturbation_does_not_weaken_the_attack_on_a_linear_model():
    model, inputs, labels = nn.Linear(6, 2), 0.2 + 0.6 * torch.rand(20, 6), torch.randint(2, (20,))
    game = tm.AdversarialGDA(model, adversary := tm.PerturbationPlayer(20, (6,), 8 / 255), 0.0)
    adversary.table.copy_(-8 / 255 * (best := (model.weight[1 - labels] - model.weight[labels]).sign().detach()))
    perturbed = adversary.visit(range(20), inputs)
    game.step(lambda: {"loss": nn.functional.cross_entropy(model(perturbed), labels), "trained on": perturbed})
    torch.testing.assert_close(game.outputs["trained on"], inputs + 8 / 255 * best)


def test_misuse_is_named():
    model, game = setup()
    with pytest.raises(RuntimeError, match="visit"):
        game.step(lambda: model(DATA).sum())
    with pytest.raises(IndexError, match=r"\[0, 8\)"):
        game.dual.visit([-1], DATA[:1])
    with pytest.raises(ValueError, match="shape"):
        game.dual.visit([0, 1], DATA[:1])
    with pytest.raises(ValueError, match="outside bounds"):
        game.dual.visit([0], DATA[:1] + 1)
    with pytest.raises(ValueError, match="shapes"):
        tm.PerturbationPlayer(9, (4,), 0.1).load_state_dict(game.dual.state_dict())


@pytest.mark.parametrize("skipped_by", ["scaler", "error", "loop"])
@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_an_overflow_beside_a_stock_optimizer_changes_none(skipped_by, norm):
    tables = []
    for factors in ([1, math.inf, 1, 1], [1, 1, 1]):
        model, adversary = setup()[0].float(), tm.PerturbationPlayer(8, (4,), 0.3, 0.04, norm=norm)
        scaler = torch.amp.GradScaler("cpu", enabled=skipped_by == "scaler")
        for factor in factors:
            inputs = adversary.visit(torch.arange(8), DATA.float())
            scaler.scale(factor * nn.functional.cross_entropy(model(inputs), LABELS)).backward()
            if factor == 1 or skipped_by == "scaler":
                scaler.step(adversary)
                scaler.update()
            elif skipped_by == "error":
                with pytest.raises(tm.NonFiniteError):
                    adversary.step()
        assert adversary.memory["steps"] == 3
        tables.append(adversary.table)
    assert_same(*tables)


def test_visit_reads_nothing_from_the_device():
    adversary = tm.PerturbationPlayer(9, (4,), 0.1, device="meta")
    adversary.memory["steps"] = 1  # the inputs' range is checked once
    assert adversary.visit(torch.arange(3), torch.empty(3, 4, device="meta")).is_meta


def test_short_steps_add_up_in_half_precision():
    adversary, inputs = tm.PerturbationPlayer(2, (3,), 1 / 32, lr=1 / 1024), torch.full((2, 3), 0.75).bfloat16()
    for _ in range(33):
        (perturbed := adversary.visit([0, 1], inputs)).sum().backward()
        adversary.step()
    assert_same(perturbed.detach(), inputs + 1 / 32)


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_ascent_starts_where_a_consistency_loss_is_flat(norm):
    images, model = torch.rand(6, 1, 4, 4), torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 3))
    adversary = tm.PerturbationPlayer(6, (1, 4, 4), 0.1, norm=norm)
    game, random = tm.AdversarialGDA(model, adversary, lr=0.0), torch.get_rng_state()
    perturbed = adversary.visit(range(6), images)
    game.step(lambda: (model(perturbed) - model(images)).square().sum())
    assert ((model(images + adversary.table) - model(images)).norm(dim=1) > 0.01).all()
    assert torch.equal(torch.get_rng_state(), random)


@pytest.mark.parametrize("norm", ["linf", "l2"])
@pytest.mark.parametrize("first", [0.0, 1e-4, 0.1])
def test_after_a_warm_up_from_any_radius_the_present_one_is_used(first, norm):
    model, inputs, labels = torch.nn.Linear(6, 3), 0.2 + 0.6 * torch.rand(20, 6), torch.randint(3, (20,))
    state = None
    for radius in (0.0, 0.03, 0.01, 0.06, 0.1, 0.1, 0.1):
        adversary = tm.PerturbationPlayer(20, (6,), first, norm=norm)
        game = tm.AdversarialGDA(model, adversary, lr=0.0)
        if state is not None:  # It resumes at every step.
            game.load_state_dict(state)
        adversary.epsilon = radius
        perturbed = adversary.visit(torch.arange(20), inputs)
        game.step(lambda: torch.nn.functional.cross_entropy(model(perturbed), labels))
        state = game.state_dict()
    sizes = adversary.table.norm(p=2 if norm == "l2" else torch.inf, dim=1)
    torch.testing.assert_close(sizes, torch.full((20,), 0.1))
    losses = [torch.nn.functional.cross_entropy(model(inputs + each), labels) for each in (0, adversary.table)]
    assert losses[1] > losses[0] and adversary.param_groups[0]["lr"] == pytest.approx(
        0.125 * (6 / 16) ** (0.5 * (norm == "l2"))
    )


def test_a_step_that_the_user_chose_is_kept_and_one_that_a_scheduler_holds_at_zero_is_warned_of():
    given, lowered, scheduled = (tm.PerturbationPlayer(2, (3,), *each) for each in [(0.02, 0.01), (0.1,), (0.0,)])
    lowered.param_groups[0]["lr"] = 0.01
    given.epsilon = lowered.epsilon = 0.3
    assert given.param_groups[0]["lr"] == lowered.param_groups[0]["lr"] == 0.01
    torch.optim.lr_scheduler.LambdaLR(scheduled, lambda step: 1.0)
    with pytest.warns(UserWarning, match="Build it with the final epsilon"):
        scheduled.epsilon = 0.1


def test_reset_is_the_share_of_visits_that_start_afresh():
    adversary = tm.PerturbationPlayer(4000, (2,), 0.1, reset=0.2)
    moved = adversary.visit(torch.arange(4000), torch.full((4000, 2), 0.5)) != 0.5
    assert torch.equal(moved[:, 0], moved[:, 1]) and moved.float().mean() == pytest.approx(0.2, abs=0.03)


def test_a_longer_look_ahead_takes_the_perturbation_further_than_its_step():
    weight, adversary, seen = torch.ones((), requires_grad=True), tm.PerturbationPlayer(1, (1,), 0.4, 0.1), []
    game, inputs = tm.ExtraGradientPlus([weight], adversary, 0.0, lookahead=3), adversary.visit([0], torch.zeros(1, 1))
    game.step(lambda: seen.append(inputs.item()) or weight * inputs.sum())
    assert [*seen, adversary.table.item()] == pytest.approx([0, 0.3, 0.1])
