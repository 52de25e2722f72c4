"""APGD :cite:p:`croce2020` with an exact projection, for the threats and models that pyautoattack cannot take."""

import torch
from torch import Tensor

from ..threats.threat import Neighbourhood, per_row
from .margins import Classifier, Gain, is_right, slope

#: After these of the usual 100 iterations a step may be halved. Each gap is 3 shorter than the last, and at least 6.
_CHECKPOINTS = (22, 41, 57, 70, 80, 87, 93, 99)
_NEW_STEPS_SHARE = _SUCCESS_RATE = 0.75


def apgd(
    classify: Classifier, around: Neighbourhood, labels: Tensor, gain: Gain, iterations: int, draws: int, random: bool
) -> Tensor:
    """A point that fools the model, or else the one of highest gain.

    A ``random`` model's best gain is luck. Its step is halved at every checkpoint, and its last point is returned.
    """
    points = previous = around.sample()
    value, grad, logits = slope(classify, points, gain, draws)
    best, best_value, best_grad = points.clone(), value.clone(), grad.clone()
    found, fooled = points.clone(), ~is_right(logits, labels)
    step = torch.full_like(value, 2 * around.epsilon, dtype=points.dtype)
    rises, halved, at_checkpoint, checked = torch.zeros_like(value), torch.ones_like(fooled), value.clone(), 0
    for iteration in range(1, iterations + 1):
        if not random and fooled.all():
            break
        moved = around.project_(points + per_row(step, points) * around.steepest_inside(points, grad))
        if iteration > 1:
            momentum = (1 - _NEW_STEPS_SHARE) * (points - previous)
            moved = around.project_(points + (_NEW_STEPS_SHARE * (moved - points) + momentum))
        previous, points, before = points, moved, value
        value, grad, logits = slope(classify, points, gain, draws)
        wrong, better = ~is_right(logits, labels), value > best_value
        found[wrong], fooled, rises = points[wrong], fooled | wrong, rises + (value > before)
        best[better], best_value[better], best_grad[better] = points[better], value[better], grad[better]
        if iteration in _CHECKPOINTS:
            stalled = (rises <= _SUCCESS_RATE * (iteration - checked)) | (~halved & (best_value <= at_checkpoint))
            halved = stalled | random
            step = step.where(~halved, step / 2)
            if not random:
                points[halved], grad[halved] = best[halved], best_grad[halved]
            rises, at_checkpoint, checked = torch.zeros_like(rises), best_value.clone(), iteration
    best[fooled] = found[fooled]
    return points if random else best
