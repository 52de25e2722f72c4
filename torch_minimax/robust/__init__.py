"""Robust training: threat models, attacks, and kept perturbations with their pair."""

from .adversarial import AdversarialGDA
from .attacks import FGSM, PGD
from .augmentation import CropFlip
from .perturbation import PerturbationPlayer
from .predictions import logits_of
from .trades import trades_loss
from .undisturbed import eval_mode

__all__ = ["FGSM", "PGD", "AdversarialGDA", "CropFlip", "PerturbationPlayer", "eval_mode", "logits_of", "trades_loss"]
