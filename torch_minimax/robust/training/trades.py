"""The TRADES loss."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ...errors import choice, number
from ..attacks.predictions import logits_of
from ..threats.threat import widened

_NUDGE = 1e-3
#: The label that ``cross_entropy`` leaves out.
_IGNORED = -100


def trades_loss(
    clean_outputs: Any, perturbed_outputs: Any, labels: Tensor, beta: float = 6.0, reduction: str = "mean"
) -> Tensor:
    r"""The loss of TRADES :cite:p:`zhang2019`, from logits.

    .. math:: \mathrm{CE}(p_\text{clean}, y) + \beta\, \mathrm{KL}(p_\text{clean} \,\|\, p_\text{perturbed})

    The adversary does not change ``clean_outputs``, so compute them once, before the step, unless the pair has a
    ``weight_radius``. The divergence is flat
    where the two outputs coincide, as they do before an example's first visit. There, and only there, the gradient
    gets a thousandth of the perturbed cross-entropy's, so that the adversary can set off.
    ``reduction="none"`` gives each example's loss, as :class:`GroupWeights` needs. As in ``cross_entropy``, a label
    of -100 does not count, and a logit of minus infinity masks its class.

    >>> import torch, torch_minimax as tm
    >>> even, sure = torch.tensor([[0.5, 0.5]]).log(), torch.tensor([[0.8, 0.2]]).log()
    >>> tm.trades_loss(even, sure, torch.tensor([0]), beta=1)  # log 2 + log 1.25
    tensor(0.9163)
    """
    clean, perturbed = widened(logits_of(clean_outputs)), widened(logits_of(perturbed_outputs))
    if clean.shape != perturbed.shape or clean.ndim < 2 or clean.shape[1] < 2:
        raise ValueError(
            "trades_loss takes two sets of logits of one shape, with two or more classes in the second dimension; "
            f"got {tuple(clean.shape)} and {tuple(perturbed.shape)}"
        )
    log_p, log_q = clean.log_softmax(dim=1), perturbed.log_softmax(dim=1)
    terms = log_p.exp() * (log_p - log_q).masked_fill(log_p.isneginf(), 0.0)  # A masked class has 0 · log 0 = 0.
    coincide = torch.isclose(clean, perturbed, atol=1e-6).all(dim=1)
    nudge = _NUDGE * coincide * cross_entropy(perturbed, labels, reduction="none")
    divergence = number("beta", beta) * terms.sum(dim=1) + (nudge - nudge.detach())
    counted = torch.ones_like(coincide) if labels.is_floating_point() else labels != _IGNORED
    divergence = divergence.where(counted, 0.0)
    if choice("reduction", reduction, ("mean", "none")) == "mean":
        divergence = divergence.sum() / counted.sum()
    return cross_entropy(clean, labels, reduction=reduction) + divergence
