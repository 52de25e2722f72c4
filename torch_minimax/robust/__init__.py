"""Robust training: threat models, attacks, kept perturbations with their pair, and evaluation."""

from ..tensors.precision import full_precision
from .adversarial import AdversarialGDA
from .attacks import FGSM, PGD
from .augmentation import CropFlip, seeded
from .embeddings import FGM, FreeLB
from .evaluation import evaluate
from .group_weights import GroupWeights
from .perturbation import PerturbationPlayer
from .predictions import class_logits, logits_of
from .report import Evaluation
from .threat import norm_name
from .trades import trades_loss
from .undisturbed import eval_mode

__all__ = [
    "FGM",
    "FGSM",
    "PGD",
    "AdversarialGDA",
    "CropFlip",
    "Evaluation",
    "FreeLB",
    "GroupWeights",
    "PerturbationPlayer",
    "class_logits",
    "eval_mode",
    "evaluate",
    "full_precision",
    "logits_of",
    "norm_name",
    "seeded",
    "trades_loss",
]
