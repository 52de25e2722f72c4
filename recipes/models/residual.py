"""Residual networks (He, Zhang, Ren and Sun, 2016). They take pixels in [0, 1]."""

from collections.abc import Callable, Sequence

from torch import Tensor, nn

Activation = Callable[[], nn.Module]


class _Standardise(nn.Module):
    """Gives photographs about mean 0 and variance 1."""

    def forward(self, images: Tensor) -> Tensor:
        return 4 * images - 2


class _Shortcut(nn.Conv2d):
    """A strided 1 x 1 convolution that is safe in channels_last.

    On fewer channels than a vector holds, oneDNN's gives wrong gradients or crashes (uxlfoundation/oneDNN#6035).
    """

    def forward(self, features: Tensor) -> Tensor:
        if self.in_channels >= 16:
            return super().forward(features)
        return nn.functional.conv2d(features[..., :: self.stride[0], :: self.stride[1]], self.weight)


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, activation: Activation) -> None:
        super().__init__()
        self.entry = nn.Sequential(nn.BatchNorm2d(inputs), activation())
        first, second = _convolution(inputs, outputs, stride), _convolution(outputs, outputs)
        self.branch = nn.Sequential(first, nn.BatchNorm2d(outputs), activation(), second)
        self.shortcut = None if (inputs, 1) == (outputs, stride) else _Shortcut(inputs, outputs, 1, stride, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        entered = self.entry(features)
        return self.branch(entered) + (features if self.shortcut is None else self.shortcut(entered))


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    return nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)


def _body(inputs: int, width: int, blocks: Sequence[tuple[int, int]], activation: Activation) -> list[nn.Module]:
    """A convolution to ``width`` channels, a block for each (channels, stride), and the mean over places."""
    layers = [_Standardise(), _convolution(inputs, width)]
    for channels, stride in blocks:
        layers.append(_Block(width, channels, stride, activation))
        width = channels
    return [*layers, nn.BatchNorm2d(width), activation(), nn.AdaptiveAvgPool2d(1), nn.Flatten()]


def resnet(
    in_channels: int = 3, image_size: Sequence[int] = (32, 32), num_classes: int = 10, width: int = 48
) -> nn.Module:
    """Two blocks with SiLU, sized for a CPU: it starts by folding each 2 x 2 pixels into channels."""
    even = nn.ReplicationPad2d((0, image_size[1] % 2, 0, image_size[0] % 2))
    fold = [even if any(even.padding) else nn.Identity(), nn.PixelUnshuffle(2)]
    body = _body(4 * in_channels, width, [(2 * width, 2), (4 * width, 2)], nn.SiLU)
    return nn.Sequential(*fold, *body, nn.Linear(4 * width, num_classes))


def preact_resnet18(in_channels: int = 3, num_classes: int = 10) -> nn.Module:
    """The usual network for adversarial training on CIFAR-10."""
    blocks = [(64, 1), (64, 1), (128, 2), (128, 1), (256, 2), (256, 1), (512, 2), (512, 1)]
    body = _body(in_channels, 64, blocks, nn.ReLU)
    return nn.Sequential(*body, nn.Linear(512, num_classes))


class _Added(nn.Sequential):
    def forward(self, features: Tensor) -> Tensor:
        return features + super().forward(features)


def strided(in_channels: int = 3, num_classes: int = 10, width: int = 32) -> nn.Module:
    """Four convolutions that halve the image and one residual one, for a third of the cost of :func:`resnet`."""

    def layer(inputs: int, outputs: int, stride: int = 2, side: int = 3) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, side, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.SiLU()]

    early = *layer(in_channels, width, side=4), *layer(width, 2 * width), _Added(*layer(2 * width, 2 * width, 1))
    late = *layer(2 * width, 4 * width), *layer(4 * width, 8 * width), nn.AdaptiveAvgPool2d(1), nn.Flatten()
    return nn.Sequential(_Standardise(), *early, *late, nn.Linear(8 * width, num_classes))
