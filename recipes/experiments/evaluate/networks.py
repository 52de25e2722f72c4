"""A network from elsewhere, made into a module from pixels in [0, 1] to logits."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_minimax.robust import class_logits

from ...data.images import ImageData
from ...models.classifiers import answers_to_blanks, build_network, require_module
from ...models.outside import already_trained, load_given_weights, wanted_inputs
from ...models.preprocessed import Preprocessed
from ...models.preprocessing import Preprocessing, preprocessing_of
from ...models.pretrained import spec_of
from ...runtime.building import as_dict, build, parameters_of
from ...schemas.classifiers import Evaluate


class Network:
    """One that brings its own weights is built at once, since it may say how the images are to be read."""

    def __init__(self, config: Evaluate) -> None:
        self.config = config
        self.spec = as_dict(config.model) if config.pretrained is None else spec_of(config.pretrained)
        self.model: nn.Module | None = None
        self.preprocessing: Preprocessing | None = None
        if config.weights is None and parameters_of(self.spec).keys().isdisjoint(
            ("in_channels", "image_size", "num_classes")
        ):
            self.model = already_trained(lambda: build(self.spec), self.spec, config)
            self.preprocessing = preprocessing_of(self.model, self.spec)

    def fitted(self, data: ImageData) -> nn.Module:
        model = (self.model or self._built_for(data)).float()
        if inputs := wanted_inputs(self.config, self.preprocessing, data):
            model = Preprocessed(model, data.shape, inputs)
        with torch.enable_grad():  # the graph can tell a sigmoid's outputs from logits
            answers = answers_to_blanks(model, data.shape)
        if answers[0].numel() == 1 or self.config.outputs:
            return _Logits(model, class_logits(answers.reshape(2, -1), self.config.outputs))
        return model

    def _built_for(self, data: ImageData) -> nn.Module:
        def make() -> Any:
            return build_network(self.spec, data.shape, len(data.classes))

        if self.config.weights is None:
            return already_trained(make, self.spec, self.config)
        load_given_weights(model := require_module(make(), self.spec), self.config, data)
        return model


class _Logits(nn.Module):
    def __init__(self, model: nn.Module, read: Any) -> None:
        super().__init__()
        self.model, self.read = model, read

    def forward(self, images: Tensor) -> Tensor:
        both = images.expand(2, -1, -1, -1).clone() if len(images) == 1 else images  # a final squeeze() would lose one
        return self.read(self.model(both))[: len(images)]
