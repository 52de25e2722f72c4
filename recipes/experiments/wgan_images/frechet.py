"""A Fréchet distance in the features of a classifier trained on the spot. It is not comparable with FID."""

import math

import torch
from torch import Tensor, nn

from ...data.images import Split
from ...models import small


class FrechetDistance:
    """Compares images with ``reference``. Its classifier is the same for every seed, method and rank."""

    def __init__(
        self, train: Split, reference: Split, classes: int, epochs: int, device: torch.device | str = "cpu"
    ) -> None:
        self.device = device
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            classifier = small(train.images.shape[1], train.images.shape[2:], classes).to(device)
            optimizer = torch.optim.Adam(classifier.parameters(), 2e-3)
            for _ in range(epochs):
                for batch in torch.randperm(len(train.labels)).split(100):
                    optimizer.zero_grad()
                    images, labels = train.take(batch).to(device)
                    nn.functional.cross_entropy(classifier(images), labels).backward()
                    optimizer.step()
        *body, head = classifier.requires_grad_(False).children()
        self._body, reference = nn.Sequential(*body), reference.to(device)
        self._reference = self.features(reference.images)
        self.accuracy = (head(self._reference).argmax(dim=1) == reference.labels).float().mean().item()

    def features(self, images: Tensor) -> Tensor:
        return torch.cat([self._body(batch.to(self.device, torch.float32)) for batch in images.split(500)])

    def distance(self, images: Tensor) -> float:
        # The matrices are small, and not every device has float64.
        return frechet_distance(self.features(images).cpu(), self._reference.cpu())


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
