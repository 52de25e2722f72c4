"""Robust training: threat models, attacks, kept perturbations with their pair, and evaluation."""

from ..tensors.precision import full_precision
from ..tensors.seeding import seeded
from .attacks.pgd import FGSM, PGD
from .attacks.predictions import class_logits, logits_of
from .attacks.undisturbed import eval_mode
from .evaluation.comparison import Comparison, compare
from .evaluation.evaluate import evaluate
from .evaluation.report import Evaluation, radius_text
from .threats.threat import norm_name
from .training.adversarial import AdversarialGDA
from .training.augmentation import CropFlip
from .training.embeddings import FGM, FreeLB
from .training.group_weights import GroupWeights
from .training.perturbation import PerturbationPlayer
from .training.priority import PrioritySampler
from .training.trades import trades_loss

__all__ = [
    "FGM",
    "FGSM",
    "PGD",
    "AdversarialGDA",
    "Comparison",
    "CropFlip",
    "Evaluation",
    "FreeLB",
    "GroupWeights",
    "PerturbationPlayer",
    "PrioritySampler",
    "class_logits",
    "compare",
    "eval_mode",
    "evaluate",
    "full_precision",
    "logits_of",
    "norm_name",
    "radius_text",
    "seeded",
    "trades_loss",
]
