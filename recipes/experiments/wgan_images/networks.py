"""The generators and critics of wgan_images. A generator maps N x ``latent_size`` Gaussian noise to [0, 1]."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...models.convolutional import Patches


def perceptron_generator(in_channels: int, image_size: Sequence[int], latent_size: int, width: int) -> nn.Module:
    shape = (in_channels, *image_size)
    return nn.Sequential(*_perceptron(latent_size, width, math.prod(shape)), nn.Sigmoid(), nn.Unflatten(1, shape))


def perceptron_critic(in_channels: int, image_size: Sequence[int], width: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), *_perceptron(in_channels * math.prod(image_size), width, 1))


def _perceptron(inputs: int, width: int, outputs: int) -> list[nn.Module]:
    first, second = nn.Linear(inputs, width), nn.Linear(width, width)
    return [first, _leaky(), second, _leaky(), nn.Linear(width, outputs)]


def convolutional_generator(in_channels: int, image_size: Sequence[int], latent_size: int, width: int) -> nn.Module:
    """Two dense layers, and two convolutions that paint 4 x 4 patches. That is cheaper than transposed convolutions."""
    rows, columns = (math.ceil(side / 4) for side in image_size)
    hidden, cells = 4 * width, width * rows * columns
    return _channels_last(
        *(nn.Linear(latent_size, hidden), nn.BatchNorm1d(hidden), _leaky()),
        *(nn.Linear(hidden, cells), nn.BatchNorm1d(cells), _leaky()),
        nn.Unflatten(1, (width, rows, columns)),
        *(nn.Conv2d(width, width, 3, padding=1), nn.BatchNorm2d(width), _leaky()),
        nn.Conv2d(width, 16 * in_channels, 3, padding=1),
        nn.PixelShuffle(4),
        nn.ZeroPad2d((0, image_size[1] - 4 * columns, 0, image_size[0] - 4 * rows)),  # negative, so it crops
        nn.Sigmoid(),
    )


def convolutional_critic(in_channels: int, image_size: Sequence[int], width: int) -> nn.Module:
    """Two convolutions over 4 x 4 patches, and two dense layers."""
    convolutions = nn.Conv2d(16 * in_channels, 2 * width, 2), _leaky(), nn.Conv2d(2 * width, width, 3), _leaky()
    features = nn.Sequential(_Centred(), Patches(), *convolutions, nn.Flatten())
    cells = features(torch.zeros(1, in_channels, *image_size)).numel()
    return _channels_last(*features, nn.Linear(cells, 8 * width), _leaky(), nn.Linear(8 * width, 1))


class _Centred(nn.Module):
    def forward(self, images: Tensor) -> Tensor:
        return 2 * images - 1


def _leaky() -> nn.Module:
    return nn.LeakyReLU(0.2, inplace=True)


def _channels_last(*layers: nn.Module) -> nn.Module:
    return nn.Sequential(*layers).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
