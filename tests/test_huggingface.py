"""FGM, FreeLB and group DRO under the real Trainer equal loops written by hand."""

import copy
from functools import partial

import pytest
import torch
from helpers.text_models import ascend_by_hand, batch_for, build, embedded_loss
from table import LONG, assert_same
from torch.nn.functional import cross_entropy, normalize

import torch_minimax as tm

pytestmark = pytest.mark.filterwarnings("error::torch_minimax.MinimaxWarning")
RANDOM = torch.Generator().manual_seed(0)
TOKENS, LABELS = torch.randint(1, 20, (24, 6), generator=RANDOM), torch.randint(2, (24,), generator=RANDOM)
MASK, GROUPS = (torch.arange(6) < 3 + torch.arange(24)[:, None] % 4).long(), torch.arange(24) % 3
adamw = partial(torch.optim.AdamW, weight_decay=0.01, eps=1e-4)


def bert():
    from transformers import BertConfig, BertForSequenceClassification

    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    rates = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0, "initializer_range": 0.3}
    return BertForSequenceClassification(BertConfig(num_attention_heads=2, **sizes, **rates)).double()


@pytest.fixture
def arguments(tmp_path):
    from accelerate.state import AcceleratorState, GradientState
    from transformers import TrainingArguments

    quiet = {"report_to": [], "disable_tqdm": True, "use_cpu": True, "remove_unused_columns": False}
    yield partial(TrainingArguments, str(tmp_path), **quiet)
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


@pytest.fixture
def train(tmp_path, arguments):
    def run(
        model, optimizer, accumulate=1, resume=None, losses=None, stock=False, late=False, schedule=None, **options
    ):
        from transformers import Trainer

        class InOrder(Trainer if stock else tm.huggingface.MinimaxTrainer):
            def _get_train_sampler(self, *args):
                return torch.utils.data.SequentialSampler(TOKENS)

            def create_optimizer(self, model=None):
                if late:
                    self.optimizer = optimizer
                return self.optimizer

            def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
                groups, labels = inputs.pop("groups"), inputs.pop("labels")
                each = cross_entropy(model(**inputs).logits, labels, reduction="none")
                return each.mean() if losses is None else losses(each, groups)

        batches = {"per_device_train_batch_size": 6 // accumulate, "gradient_accumulation_steps": accumulate}
        plan = {"max_steps": 4, "save_steps": 2, "lr_scheduler_type": "constant", "max_grad_norm": 0.5}
        columns = zip(TOKENS, MASK, LABELS, GROUPS)
        rows = [dict(zip(("input_ids", "attention_mask", "labels", "groups"), row)) for row in columns]
        optimizers = (None if late else optimizer, schedule)
        trainer = InOrder(model, arguments(**batches, **plan), train_dataset=rows, optimizers=optimizers, **options)
        trainer.model_accepts_loss_kwargs = False
        trainer.train(resume and str(tmp_path / resume))

    return run


def by_hand(model, shares, epsilon=0.0, lr=0.0, weights=None):
    optimizer = adamw(model.parameters(), 0.01)
    for rows in torch.arange(24).chunk(4):
        optimizer.zero_grad()
        delta, group_losses = torch.zeros(6, 6, 8).double(), torch.zeros(3).double()
        for share in shares:
            embedded = model.get_input_embeddings()(TOKENS[rows]) + delta.requires_grad_()
            logits = model(inputs_embeds=embedded, attention_mask=MASK[rows]).logits
            each = cross_entropy(logits, LABELS[rows], reduction="none").view(2, 3).mean(dim=0)
            (share * (each.mean() if weights is None else weights @ each)).backward()
            group_losses += share * each.detach()
            delta = (delta.detach() + lr * normalize(delta.grad.flatten(1)).view_as(delta)).renorm(2, 0, epsilon)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        if weights is not None:
            weights = (weights.log() + 0.5 * group_losses).softmax(dim=0)
    return model.state_dict(), weights


ADVERSARIES = {
    "FGM": (tm.FGM(0.3), ([1, 1], 0.3, 0.3)),
    "FreeLB": (tm.FreeLB(0.3, 3, lr=0.2, random_start=False), ([1 / 3] * 3, 0.3, 0.2)),
    "none": (None, ([1],)),
}
close = partial(torch.testing.assert_close, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["FGM", "FreeLB"])
@pytest.mark.parametrize("accumulate", [1, 3])
def test_embeddings(name, accumulate, train):
    adversary, arguments = ADVERSARIES[name]
    expected, _ = by_hand(bert(), *arguments)
    for resume in (None, "checkpoint-2"):
        train(model := bert(), adamw(model.parameters(), 0.01), accumulate, resume, adversary=adversary)
        close(model.state_dict(), expected)


def group_dro(method=tm.GDA):
    model, weights = bert(), torch.full((3,), 1 / 3, dtype=torch.float64, requires_grad=True)
    game = method(model, [weights], 0.01, 0.5, base=adamw, dual_constraint=tm.Simplex(geometry="entropy"))
    return model, weights, game, lambda each, groups: (3 * weights[groups] * each).mean()


@pytest.mark.parametrize(("name", "accumulate"), [("none", 1), ("none", 3), ("FreeLB", 2)])
def test_group_dro(name, accumulate, train):
    adversary, arguments = ADVERSARIES[name]
    expected = by_hand(bert(), *arguments, weights=torch.full((3,), 1 / 3).double())
    for resume in (None, "checkpoint-2"):
        model, weights, game, losses = group_dro()
        train(model, game, accumulate, resume, losses, adversary=adversary)
        close((model.state_dict(), weights.detach()), expected)


def test_a_pair_from_create_optimizer_resumes_with_its_dual(train):
    expected = by_hand(bert(), [1], weights=torch.full((3,), 1 / 3).double())
    for resume in (None, "checkpoint-2"):
        model, weights, game, losses = group_dro()
        train(model, game, 1, resume, losses, late=True)
        close((model.state_dict(), weights.detach()), expected)
    model, _, game, losses = group_dro(tm.ExtraGradient)
    with pytest.raises(tm.UnsupportedError, match="one gradient a step"):
        train(model, game, losses=losses, late=True)


def test_a_scheduler_on_the_primal_spares_the_groups_step_and_resumes(train):
    ends = []
    for resume in (None, "checkpoint-2"):
        game = tm.GDA(model := bert(), groups := tm.GroupWeights(3, step=0.5), lr=0.01, base=adamw)
        train(
            model, game, 2, resume, groups, schedule=torch.optim.lr_scheduler.LambdaLR(game.primal, lambda i: 1 - i / 4)
        )
        assert [player.param_groups[0]["lr"] for player in (game.primal, groups)] == [0, 0.5]
        ends.append((model.state_dict(), groups.weights))
    close(*ends)


@pytest.mark.parametrize("family", ["T5", "XLNet-choices", pytest.param("BART", marks=LONG)])
def test_a_family_takes_the_step_of_a_loop_by_hand(family, arguments):
    adversary, batch, model = ADVERSARIES["FreeLB"][0], batch_for(family), build(family)
    states = []

    class Recording(tm.huggingface.MinimaxTrainer):
        def _get_train_sampler(self, *args):
            return range(8)

        def training_step(self, *args, **options):
            states.append(torch.get_rng_state())
            return super().training_step(*args, **options)

    rows = 2 * [dict(zip(batch, row)) for row in zip(*batch.values())]
    plan = arguments(max_steps=1, per_device_train_batch_size=4, gradient_accumulation_steps=2, max_grad_norm=0)
    optimizers = (torch.optim.SGD(model.parameters(), 1.0), None)
    trainer = Recording(model, plan, train_dataset=rows, optimizers=optimizers, adversary=adversary)
    trainer.model_accepts_loss_kwargs = False
    trainer.train()
    assert not torch.equal(*states)
    expected = build(family)
    for state in states:
        torch.set_rng_state(state)
        ascend_by_hand(*embedded_loss(expected, batch), adversary)
    torch.optim.SGD(expected.parameters(), 0.5).step()
    close(model.state_dict(), expected.state_dict())


def test_compute_loss_may_rearrange_the_batch(arguments):
    class Twice(tm.huggingface.MinimaxTrainer):
        def compute_loss(self, model, inputs, **options):
            return model(torch.cat([inputs["input_ids"]] * 2)).logits.square().mean()

    seen, model = [], bert()
    model.bert.embeddings.LayerNorm.register_forward_pre_hook(lambda _, given: seen.append(given[0].detach()))
    rows = [{"input_ids": row} for row in TOKENS[:6]]
    Twice(model, arguments(max_steps=1), train_dataset=rows, adversary=tm.FGM(0.3)).train()
    close((seen[1] - seen[0]).view(2, 6, -1).norm(dim=(0, 2)), torch.full((6,), 0.3).double())


def test_torch_compile_is_said_to_have_no_effect(arguments):
    (plan := arguments()).torch_compile = True
    with pytest.warns(tm.errors.NoEffectWarning, match="run eagerly"):
        tm.huggingface.MinimaxTrainer(bert(), plan, adversary=tm.FGM(0.3))


def test_the_stock_trainer_takes_a_pair_and_its_checkpoint_is_known_to_lack_the_weights(train):
    model, weights, game, losses = group_dro()
    train(model, game, 2, losses=losses, stock=True)
    close((model.state_dict(), weights.detach()), by_hand(bert(), [1], weights=torch.full((3,), 1 / 3).double()))
    model, weights, game, losses = group_dro()
    with pytest.warns(UserWarning, match="lacks the pair's tensors"):
        train(model, game, 2, "checkpoint-2", losses)


@pytest.mark.parametrize(("stock", "error"), [(False, tm.UnsupportedError), (True, TypeError)])
def test_a_pair_that_needs_more_gradients_is_told_which_do_not(stock, error, train):
    model, _, game, losses = group_dro(tm.ExtraGradient)
    with pytest.raises(error, match=r"GDA.* OptimisticGDA"):
        train(model, game, losses=losses, stock=stock)


def test_the_random_start_is_in_the_ball_and_spares_the_padding():
    embedding, seen = torch.nn.Embedding(20, 50), []
    clean = embedding(TOKENS).detach()
    tm.FreeLB(0.3).backward(
        embedding, lambda: seen.append(embedding(TOKENS)) or (seen[-1] * MASK[..., None]).sum(), MASK
    )
    lengths = torch.stack([(each - clean).flatten(1).norm(dim=1) for each in seen])
    assert lengths.max() <= 0.3 + 1e-5 and lengths[0].mean().item() == pytest.approx(0.3 / 3**0.5, rel=0.05)
    assert_same(seen[-1][MASK == 0], clean[MASK == 0])
    assert_same(embedding(TOKENS), clean)


def test_a_layer_that_takes_no_part_is_an_error():
    used = torch.nn.Embedding(20, 4)
    with pytest.raises(ValueError, match="nothing would be perturbed"):
        tm.FGM(0.1).backward(copy.deepcopy(used), lambda: used(TOKENS).sum())
