"""Reading what a classifier or segmenter returns, and what it is labelled with."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...errors import AttackWarning, choice, warn

#: What a model's outputs can be: one choice among classes, or a yes or no for each entry.
OUTPUTS = ("logits", "probabilities", "binary_logits", "binary_probabilities")
_IGNORED = -100
_TINY = 1e-30
_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Reshape", "Select", "Slice", "ToCopy", "Clone", "Permute", "Upsample")


def logits_of(outputs: Any) -> Tensor:
    """The main output of a model that returns a tensor, an object with ``.logits``, a dict or a tuple."""
    if isinstance(outputs, Tensor):
        return outputs
    if isinstance(getattr(outputs, "logits", None), Tensor):
        return outputs.logits
    if isinstance(outputs, Mapping):
        if named := [outputs[key] for key in ("logits", "out") if key in outputs]:
            return logits_of(named[0])
        tensors = [value for value in outputs.values() if isinstance(value, Tensor) and value.ndim]
        if len(tensors) == 1:
            return tensors[0]
    elif isinstance(outputs, (tuple, list)):
        tensors = [value for value in outputs if isinstance(value, Tensor) and value.ndim]
        # Features are wider than logits, and some models return them first.
        if tensors and all(other.shape[1:2] >= tensors[0].shape[1:2] for other in tensors):
            return tensors[0]
    found = f"a dict of {list(outputs)}" if isinstance(outputs, Mapping) else f"a {type(outputs).__name__}"
    raise TypeError(
        f"the model returned {found}, and it is not clear which part is its answer; "
        "pass a function that picks it, such as lambda x: model(x)[1]"
    )


class Reading(NamedTuple):
    """How to turn outputs into logits of shape N x classes x entries. A yes or no counts as two classes.

    Its labels are N x entries indices, or soft ones in the logits' shape.
    """

    binary: bool
    probabilities: bool
    classes_last: bool = False

    def logits(self, outputs: Any) -> Tensor:
        scores = logits_of(outputs)
        scores = scores if scores.itemsize >= 4 else scores.float()
        if self.binary:
            yes = scores.reshape(len(scores), -1)
            scores = torch.stack([1 - yes if self.probabilities else torch.zeros_like(yes), yes], dim=1)
        elif self.classes_last:
            scores = scores.movedim(-1, 1)
        scores = scores.reshape(*scores.shape[:2], -1)
        return (scores + _TINY).log() if self.probabilities else scores

    def loss(self, outputs: Any, labels: Tensor) -> Tensor:
        """For each example, an increasing function of its cross-entropy.

        An attack only uses the gradient's direction, which the two share. This one does not round to zero on a
        confident model, where the cross-entropy would make it look robust.
        """
        logits = self.logits(outputs)
        if labels.is_floating_point():
            return -(labels * logits.log_softmax(dim=1)).sum(dim=(1, 2))
        column = labels.clamp(min=0).unsqueeze(1)
        odds = logits.scatter(1, column, -torch.inf).logsumexp(dim=1) - logits.gather(1, column).squeeze(1)
        if odds.shape[1] > 1:  # the logarithm of each entry's cross-entropy
            odds = torch.where(odds < -30, odds, softplus(odds.clamp(min=-30)).log())
        return odds.masked_fill(labels == _IGNORED, -1 / _TINY).logsumexp(dim=1)

    def all_answers(self, outputs: Any, labels: Tensor, right: bool) -> Tensor:
        """For each example, whether all its labelled entries are answered rightly, or all wrongly."""
        labels = labels.argmax(dim=1) if labels.is_floating_point() else labels
        return (((self.logits(outputs).argmax(dim=1) == labels) == right) | (labels == _IGNORED)).all(dim=1)


def read(outputs: Any, labels: Tensor, kind: str | None = None, judging: bool = False) -> tuple[Reading, Tensor]:
    """The reading that fits, and the labels in its form. What cannot be told from the data must be in ``kind``.

    Args:
        kind: one of ``OUTPUTS``, or None.
        judging: right answers will be told from wrong ones, so a threshold matters.
    """
    scores = logits_of(outputs)
    if scores.ndim == 0 or len(scores) != len(labels):
        raise ValueError(f"the model returned shape {tuple(scores.shape)} for {len(labels)} inputs")
    if isinstance(outputs, (tuple, list)) and not hasattr(outputs, "logits"):
        twins = [each for each in outputs if isinstance(each, Tensor) and each.shape == scores.shape]
        if any(each is not scores for each in twins):
            warn(
                "the model returned several outputs of one shape, and only the first is attacked. "
                "Say which one is its answer with a function such as lambda x: model(x)[0]",
                AttackWarning,
            )
    if labels.shape == scores.shape and scores.ndim > 2 and not (kind or "").startswith("binary"):
        last = labels.movedim(-1, 1)
        if scores.shape[1] > 1 < scores.shape[-1] and _are_distributions(last) and not _are_distributions(labels):
            reading, labels = read(scores.movedim(-1, 1), last, kind, judging)
            return reading._replace(classes_last=True), labels
    one_channel = scores.ndim == 1 or (scores.shape[1] == 1 and labels.numel() == scores.numel())
    one_channel |= scores.shape[-1] == 1 and labels.numel() == scores.numel()
    if one_channel or (_is_multi_label(scores, labels) if kind is None else kind.startswith("binary")):
        if labels.numel() != scores.numel():
            raise _misfit(scores, labels)
        matters = judging or scores[0].numel() > 1
        probabilities = (matters and _are_sigmoids(scores)) if kind is None else kind.endswith("probabilities")
        return _checked(Reading(True, probabilities), scores), _yes_or_no(labels.reshape(len(labels), -1))
    classes_last = labels.shape == scores.shape[:-1] != (len(scores), *scores.shape[2:])
    if kind is None and scores.ndim == 3 and labels.shape == scores.shape[:-1] and not classes_last:
        warn(
            f"in outputs of shape {tuple(scores.shape)} the classes are taken to come second. If they do, pass "
            "outputs='logits'; if they come last, also transpose them in the model",
            AttackWarning,
        )
    by_class = scores.movedim(-1, 1) if classes_last else scores
    probabilities = _are_distributions(by_class) if kind is None else kind == "probabilities"
    return _checked(Reading(False, probabilities, classes_last), scores), _classes(by_class, labels)


def class_logits(sample: Any, outputs: str | None = None) -> Callable[[Any], Tensor]:
    """A function from what a classifier returns to logits, N x classes. A yes or no counts as two classes.

    ``sample`` is what it returned for two or more examples, with a graph.
    ``outputs`` is as for :class:`~torch_minimax.PGD`.
    """
    labels = logits_of(sample).new_zeros(len(logits_of(sample)), dtype=torch.long)
    reading = read(sample, labels, choice("outputs", outputs, (None, *OUTPUTS)), judging=True)[0]
    return lambda answers: reading.logits(answers)[:, :, 0]


def log_odds_against(logits: Tensor, labels: Tensor) -> Tensor:
    """``log((1 − p)/p)`` for the label's probability p."""
    reading, labels = read(logits, labels, "logits")
    return reading.loss(logits, labels)


def _checked(reading: Reading, scores: Tensor) -> Reading:
    if reading.probabilities and not _in_unit_range(scores):
        raise ValueError(f"the outputs span [{scores.min():g}, {scores.max():g}], so they are not probabilities")
    return reading


def _in_unit_range(values: Tensor) -> bool:
    return bool(((values >= 0) & (values <= 1)).all())


def _are_distributions(values: Tensor) -> bool:
    slack = max(1e-4, 4 * torch.finfo(values.dtype).eps) if values.is_floating_point() else 0
    return _in_unit_range(values) and bool(((values.sum(dim=1) - 1).abs() <= slack).all())


def _are_sigmoids(scores: Tensor) -> bool:
    if not _in_unit_range(scores):
        return False
    node: Any = scores.grad_fn
    while node is not None and any(word in node.name() for word in _RESHAPES):
        node = node.next_functions[0][0]
    if node is not None and node.name().startswith(("Sigmoid", "Softmax", "Addmm", "Mm", "Mv", "Convolution")):
        return node.name().startswith(("Sigmoid", "Softmax"))
    raise ValueError(
        "the model's outputs all lie in [0, 1], so they may be probabilities or logits; "
        "pass outputs='binary_probabilities' or outputs='binary_logits'"
    )


def _is_multi_label(scores: Tensor, labels: Tensor) -> bool:
    if labels.shape != scores.shape or _are_distributions(labels):
        return False
    # Among one-hot labels, an entry with no class may be an ignored one.
    if ((labels == 0) | (labels == 1)).all() and labels.sum(dim=1).max() > 1:
        return True
    raise ValueError(
        "the labels have the outputs' shape but do not sum to 1 over the classes. Pass outputs='binary_logits' if "
        "each entry is its own yes or no, or outputs='logits' if they are weights on classes that exclude each other"
    )


def _marked_ignored(labels: Tensor) -> Tensor:
    return (labels == _IGNORED) | (labels == -1) | (labels == 255)


def _yes_or_no(labels: Tensor) -> Tensor:
    labels = labels.float()
    if (labels == -1).any() and not (labels == 0).any():  # labels of ±1
        labels = labels.masked_fill(labels == -1, 0)
    if (labels == 255).any() and not (labels == 1).any():
        raise ValueError("a label of 255 may mean yes or ignored here; use 0 and 1, and -100 for ignored entries")
    ignored = _marked_ignored(labels)
    if not _in_unit_range(labels.masked_fill(ignored, 0)):
        raise ValueError(f"each output is a yes or no, but the labels span [{labels.min():g}, {labels.max():g}]")
    return (labels > 0.5).long().masked_fill(ignored, _IGNORED)


def _classes(scores: Tensor, labels: Tensor) -> Tensor:
    size, classes = scores.shape[:2]
    if labels.shape == scores.shape:
        weights = labels.reshape(size, classes, -1).to(torch.promote_types(scores.dtype, torch.float32))
        if not (((weights == 0) | (weights == 1)).all() and weights.sum(dim=1).max() <= 1):
            return weights
        return weights.argmax(dim=1).masked_fill(weights.sum(dim=1) == 0, _IGNORED)
    if labels.shape[1:] not in (scores.shape[2:], (1, *scores.shape[2:])):
        raise _misfit(scores, labels)
    indices = labels.reshape(size, -1).long()
    if labels.is_floating_point() and (indices != labels.reshape(size, -1)).any():
        raise ValueError("labels must be whole numbers, or have one entry for each class")
    if (outside := (indices < 0) | (indices >= classes)).any():
        if len(wrong := indices[outside & ~_marked_ignored(indices)]):
            raise ValueError(
                f"label {wrong[0]} is out of range for {classes} classes: count from 0, and ignore with -100"
            )
        if scores.ndim == 2 and (indices == -1).any():
            raise ValueError(f"label -1 is out of range for {classes} classes: number them from 0")
    return indices.masked_fill(outside, _IGNORED)


def _misfit(scores: Tensor, labels: Tensor) -> ValueError:
    return ValueError(
        f"labels of shape {tuple(labels.shape)} do not fit outputs of shape {tuple(scores.shape)}; "
        "resize the outputs in the model, or pass your own loss"
    )
