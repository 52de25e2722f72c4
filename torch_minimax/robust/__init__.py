"""Robust training: threat models, attacks, and kept perturbations with their pair."""

from .adversarial import AdversarialGDA
from .attacks import FGSM, PGD
from .perturbation import PerturbationPlayer

__all__ = ["FGSM", "PGD", "AdversarialGDA", "PerturbationPlayer"]
