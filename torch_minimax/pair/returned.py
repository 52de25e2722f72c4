"""Reading what a closure returns, and saying what is wrong with it. The caller has dealt with None."""

from typing import Any

import torch
from torch import Tensor


def losses_in(output: Any, own: bool) -> list[Tensor]:
    """The one or two losses to differentiate. A player's ``own`` closure has only one."""
    if isinstance(output, Tensor) and output.numel() == 1:
        return [output]
    if own:
        return [_scalar(output, "loss", "a player's closure must return its loss, a scalar tensor")]
    rule = "the closure must return a scalar tensor or (primal_loss, dual_loss)"
    if isinstance(output, (tuple, list)) and len(output) == 2:
        return [_scalar(output[0], "primal loss", rule), _scalar(output[1], "dual loss", rule)]
    return [_scalar(output, "objective", rule)]


def reported_losses(output: Any, dual_minimizes: bool) -> list[Tensor]:
    """What a closure that called backward returns is only a report, so it may be anything."""
    if isinstance(output, (tuple, list)) and len(output) == 2:
        if not dual_minimizes:
            raise ValueError(
                "the closure called backward and returned two values. If .grad holds each player's own loss's "
                "gradient, pass dual_minimizes=True; if it holds the objective's, return the objective alone"
            )
        return [loss for each in output for loss in reported_losses(each, True)]
    if isinstance(output, float):
        return [torch.tensor(output, dtype=torch.float64)]
    return [output] if isinstance(output, Tensor) and output.numel() == 1 else []


def joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Over micro-batches: rows follow one another, and single numbers give their mean."""
    columns = {key: [part[key] for part in parts] for key in parts[0]}
    return {key: torch.cat(each) if each[0].ndim else torch.stack(each).float().mean() for key, each in columns.items()}


def _scalar(value: Any, what: str, rule: str) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{rule}; its {what} is {value!r}")
    if value.numel() != 1:
        raise ValueError(f"the closure's {what} must be a scalar, got shape {tuple(value.shape)}; take its mean or sum")
    return value
