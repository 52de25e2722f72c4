"""A Fréchet distance in the features of a classifier trained on the spot. It is not comparable with FID."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from .data.images import Split
from .models import small


class FrechetJudge:
    """Compares images with ``reference``. Its classifier is the same for every seed, method and rank."""

    def __init__(self, train: Split, reference: Split, classes: int, epochs: int) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            classifier = small(train.images.shape[1], train.images.shape[2:], classes)
            optimizer = torch.optim.Adam(classifier.parameters(), 2e-3)
            for _ in range(epochs):
                for batch in torch.randperm(len(train.labels)).split(100):
                    optimizer.zero_grad()
                    images, labels = train.take(batch).to("cpu")
                    nn.functional.cross_entropy(classifier(images), labels).backward()
                    optimizer.step()
        classifier.requires_grad_(False)
        reference = reference.to("cpu")
        self.accuracy = (classifier(reference.images).argmax(dim=1) == reference.labels).float().mean().item()
        self._features = nn.Sequential(*list(classifier.children())[:-1])
        self._reference = self._features(reference.images)

    def distance(self, images: Tensor) -> float:
        return frechet_distance(self._features(images.float().cpu()), self._reference)


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """The squared 2-Wasserstein distance between Gaussians fitted to two sets of rows."""
    if not first.isfinite().all():
        return math.inf
    first, second = first.double(), second.double()
    A, B = first.T.cov(), second.T.cov()
    values, vectors = torch.linalg.eigh(A)
    root = (vectors * values.clamp(min=0).sqrt()) @ vectors.T
    overlap = torch.linalg.eigvalsh(root @ B @ root).clamp(min=0).sqrt().sum()
    return ((first.mean(dim=0) - second.mean(dim=0)).square().sum() + A.trace() + B.trace() - 2 * overlap).item()
