"""Robust training: threat models, attacks, and kept perturbations with their pair."""

from .adversarial import AdversarialGDA
from .attacks import FGSM, PGD
from .perturbation import PerturbationPlayer
from .predictions import logits_of
from .undisturbed import eval_mode

__all__ = ["FGSM", "PGD", "AdversarialGDA", "PerturbationPlayer", "eval_mode", "logits_of"]
