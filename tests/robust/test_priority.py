import lightning.pytorch as pl
import pytest
import torch
import torch.distributed as dist
from helpers.steps import through_a_file
from helpers.trainers import trainer_with
from hypothesis import given, settings
from hypothesis import strategies as st
from table import assert_same
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import torch_minimax as tm
from torch_minimax.lightning import MinimaxModule

_RANDOM = torch.Generator().manual_seed(0)
DATA = TensorDataset(torch.arange(45), torch.rand(45, 4, generator=_RANDOM), torch.arange(45) % 3)


def epochs_of(sampler, losses, epochs, batch_size=20):
    """Each epoch's batches, when the losses never change."""
    found = []
    for _ in range(epochs):
        found.append([])
        for rows in DataLoader(range(len(losses)), batch_size, sampler=sampler):
            sampler(losses[rows], rows)
            found[-1].append(rows)
    return found


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 200), st.integers(1, 220), st.integers(1, 12), st.floats(0, 1), st.data())
def test_an_epoch_is_its_draws_and_no_batch_holds_an_example_twice(size, batch_size, rounds, floor, data):
    kinds = torch.tensor(data.draw(st.lists(st.sampled_from([-1, 0, 0.7, 9, torch.inf, torch.nan]), min_size=1)))
    sampler = tm.PrioritySampler(size, rounds, floor)
    epochs = epochs_of(sampler, kinds.float()[torch.randint(len(kinds), (size,))], 4, batch_size)
    assert torch.cat(epochs[0]).sort().values.tolist() == list(range(size))
    for batches in epochs:
        assert sum(map(len, batches)) == len(sampler) == size
        assert all(len(rows.unique()) == len(rows) for rows in batches)


def test_visits_follow_the_priorities_and_none_waits_for_long():
    right = torch.tensor([0.9999, 0.95, 0.8, 0.5, 0.2, 0.0001]).repeat(100)
    epochs = [torch.cat(each) for each in epochs_of(tm.PrioritySampler(600, rounds=20), -right.log(), 41, 5)[1:]]
    visits = torch.stack([each.bincount(minlength=600) for each in epochs]).float()
    doubt = (right * (1 - right))[:6]
    expected = 0.15 + 0.85 * doubt / doubt.mean()
    torch.testing.assert_close(visits.mean(0).view(-1, 6).mean(0), expected, rtol=0.1, atol=0)
    assert visits.unfold(0, 9, 1).sum(-1).min() > 0


def test_the_objective_is_the_plain_mean_and_validation_is_not_noted():
    sampler, losses = tm.PrioritySampler(5), torch.tensor([1.0, 2.0], requires_grad=True)
    sampler(losses, [4, 0]).backward()
    with torch.no_grad():
        assert sampler(7 * losses, [4, 1]) == 10.5
    assert losses.grad.tolist() == [0.5, 0.5] and sampler.losses.nan_to_num(-1).tolist() == [2, -1, -1, -1, 1]


def test_the_order_follows_the_seed_and_leaves_the_global_generator_alone():
    def order(global_seed, **options):
        before = torch.manual_seed(global_seed).get_state()
        drawn = [*(sampler := tm.PrioritySampler(30, **options)), *sampler]
        assert torch.equal(torch.get_rng_state(), before)
        return drawn

    assert order(1) == order(1) == order(2, seed=1) != order(2)


def test_misuse_is_named():
    with pytest.raises(ValueError, match='reduction="none"'):
        tm.PrioritySampler(5)(torch.ones(()), [1, 2])
    with pytest.raises(ValueError, match="6 examples, not 5"):
        tm.PrioritySampler(5).load_state_dict(tm.PrioritySampler(6).state_dict())


class Robust(MinimaxModule):
    def __init__(self, workers=0):
        super().__init__()
        torch.manual_seed(0)
        self.model, self.sampler, self.workers, self.visited = nn.Linear(4, 3), tm.PrioritySampler(45), workers, []
        self.inputs, self.classes = tm.PerturbationPlayer(45, (4,), 0.1), tm.GroupWeights(3)

    def configure_optimizers(self):
        return tm.AdversarialGDA(self.model, [self.inputs, self.classes], 0.5)

    def train_dataloader(self):
        return DataLoader(DATA, 4, sampler=self.sampler, num_workers=self.workers)

    def prepare_batch(self, batch):
        self.visited += batch[0].tolist()
        return batch[0], self.inputs.visit(*batch[:2]), batch[2]

    def objective(self, batch):
        rows, inputs, labels = batch
        losses = cross_entropy(self.model(inputs), labels, reduction="none")
        return self.classes(self.sampler(3 * losses, rows, reduction="none"), labels)

    def on_save_checkpoint(self, checkpoint):
        checkpoint["sampler"] = self.sampler.state_dict()

    def on_load_checkpoint(self, checkpoint):
        self.sampler.load_state_dict(checkpoint["sampler"])


def by_hand(epochs, workers=0, resumes=False):
    game, visited = (module := Robust(workers)).configure_optimizers(), []
    for _ in range(epochs):
        for batch in map(module.prepare_batch, module.train_dataloader()):
            game.step(lambda: module.objective(batch))
            visited += batch[0].tolist()
        if resumes:
            states = through_a_file([each.state_dict() for each in (module, game, module.sampler)])
            game = (module := Robust(workers)).configure_optimizers()
            for each, state in zip((module, game, module.sampler), states):
                each.load_state_dict(state)
    return visited, module.state_dict()


@pytest.mark.parametrize("workers", [0, 1])
def test_a_loop_with_class_weights_resumes_exactly(workers):
    (visited, weights), resumed = by_hand(3, workers), by_hand(3, workers, resumes=True)
    assert visited == resumed[0] and len(set(visited[-45:])) < 45
    assert_same(weights, resumed[1])


@pytest.mark.parametrize("workers", [0, 1])
def test_lightning_draws_as_the_loop_does_and_resumes(workers, tmp_path):
    (trainer := trainer_with(max_epochs=2)).fit(first := Robust(workers))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    trainer_with(max_epochs=3).fit(second := Robust(workers), ckpt_path=tmp_path / "last.ckpt")
    visited, weights = by_hand(3, workers)
    assert first.visited + second.visited == visited
    assert_same(second.state_dict(), weights)


@pytest.mark.two_ranks
def test_ranks_divide_the_draws_and_hold_the_same_state():
    torch.manual_seed(dist.get_rank())
    sampler, losses, both = tm.PrioritySampler(45), torch.linspace(0, 4, 45), [None, None]
    dist.all_gather_object(both, (epochs_of(sampler, losses, 4, 4), sampler.state_dict()))
    (first, state), (second, other_state) = both
    torch.testing.assert_close(*({k: torch.as_tensor(v) for k, v in each.items()} for each in (state, other_state)))
    assert_same(state["losses"], losses)
    assert len(sampler) == 23 and len(torch.cat(first[0] + second[0]).unique()) == 45
    for mine, theirs in zip(first, second):
        assert len(torch.cat(mine)) == len(torch.cat(theirs)) == 23
        assert all(len(torch.cat(parts).unique()) == len(torch.cat(parts)) for parts in zip(mine, theirs))


@pytest.mark.two_ranks
def test_lightning_does_not_divide_it_again():
    class Attached(pl.strategies.DDPStrategy):
        def _configure_launcher(self):
            """The processes exist already."""

    trainer_with(max_epochs=2, strategy=Attached(), devices=2).fit(module := Robust())
    visited, weights = by_hand(2)
    assert module.visited == visited and len(visited) == 46
    torch.testing.assert_close(module.state_dict(), weights)
