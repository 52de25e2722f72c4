"""Tiny models of Hugging Face's main families, their batches, and the embedding adversaries written by hand."""

import torch
from torch.nn.functional import normalize

VOCABULARY, WIDTH = 20, 8
BERT = {"hidden_size": WIDTH, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
T5 = {"d_model": WIDTH, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
BART = {"d_model": WIDTH, "scale_embedding": True} | {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in {"layers": 1, "attention_heads": 2, "ffn_dim": 8}.items()
}
XLNET = {"d_model": WIDTH, "n_layer": 1, "n_head": 2, "d_inner": 8}
GPT2 = {"n_embd": WIDTH, "n_layer": 1, "n_head": 2, "bos_token_id": 1, "eos_token_id": 2}
#: Each one's class and sizes.
FAMILIES = {
    "BERT": ("BertForMaskedLM", BERT),
    "RoBERTa": ("RobertaForSequenceClassification", BERT),
    "DistilBERT": ("DistilBertForSequenceClassification", {"dim": WIDTH, "hidden_dim": 8, "n_layers": 1, "n_heads": 2}),
    "DeBERTa": ("DebertaV2ForSequenceClassification", BERT | {"relative_attention": True}),
    "GPT-2": ("GPT2LMHeadModel", GPT2),
    "Llama": ("LlamaForCausalLM", BERT | {"attention_dropout": 0.1}),
    "T5": ("T5ForConditionalGeneration", T5),
    "BART": ("BartForConditionalGeneration", BART),
    "XLNet": ("XLNetForSequenceClassification", XLNET),
    "BERT-choices": ("BertForMultipleChoice", BERT),
    "XLNet-choices": ("XLNetForMultipleChoice", XLNET),
}


def build(family):
    """In training mode, with dropout."""
    import transformers

    torch.manual_seed(0)
    name, sizes = FAMILIES[family]
    kind = getattr(transformers, name)
    return kind(kind.config_class(vocab_size=VOCABULARY, **sizes)).double().train()


def batch_for(family, padded=True, size=4):
    """As many examples as tokens and as choices, so that no shape tells which dimension is which."""
    name, random = FAMILIES[family][0], torch.Generator().manual_seed(1)
    ids = torch.randint(3, VOCABULARY, (size,) * (3 if "Choice" in name else 2), generator=random)
    mask = (torch.arange(size) < torch.randint(2, size + 1, (*ids.shape[:-1], 1), generator=random)).long()
    if "Choice" in name or "Classification" in name:
        labels = torch.arange(size) % 2
    else:
        labels = torch.randint(3, VOCABULARY, ids.shape, generator=random).where((mask == 1) | (not padded), -100)
    return {"input_ids": ids, "labels": labels} | ({"attention_mask": mask} if padded else {})


def embedded_loss(model, batch):
    """The loss as a function of a perturbation with one row for each example, and that perturbation's shape.

    It goes through ``inputs_embeds``, which has the examples first in every family, and uses no hook.
    """
    ids, rest = {"inputs_embeds": batch["input_ids"]}, {key: batch[key] for key in batch if key != "input_ids"}
    if model.config.is_encoder_decoder:
        ids["decoder_inputs_embeds"] = model.prepare_decoder_input_ids_from_labels(batch["labels"])

    def loss(delta):
        vectors = {key: model.get_input_embeddings()(ids[key]) + delta[:, part] for part, key in enumerate(ids)}
        return model(**vectors, **rest).loss

    size, *tokens = batch["input_ids"].shape
    return loss, (size, len(ids), *tokens, WIDTH)


def ascend_by_hand(loss, shape, adversary):
    """Calls backward as ``adversary`` would from a start at zero, and returns the weighted loss."""
    delta, total, state = torch.zeros(shape, dtype=torch.float64), 0, torch.get_rng_state()
    for _ in range(adversary.steps):
        torch.set_rng_state(state)
        (value := adversary.share * loss(delta.requires_grad_())).backward()
        total += value.detach()
        moved = delta.detach().flatten(1) + adversary.lr * normalize(delta.grad.flatten(1), eps=1e-100)
        delta = (moved * (adversary.epsilon / moved.norm(dim=1, keepdim=True)).clamp(max=1)).view(shape)
    return total


def gradients(model):
    """Takes them out of the model."""
    found = {name: param.grad for name, param in model.named_parameters() if param.grad is not None}
    model.zero_grad()
    return found
