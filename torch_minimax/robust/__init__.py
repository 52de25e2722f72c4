"""Robust training: threat models, attacks, and kept perturbations with their pair."""

from .adversarial import AdversarialGDA
from .attacks import FGSM, PGD, eval_mode
from .perturbation import PerturbationPlayer

__all__ = ["FGSM", "PGD", "AdversarialGDA", "PerturbationPlayer", "eval_mode"]
