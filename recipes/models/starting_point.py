"""The network that a training starts from: a new one, a pretrained one, or the user's with its weights."""

from collections.abc import Callable
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from ..data.images import ImageData
from ..runtime.building import as_dict, build
from ..schemas.classifiers import AdversarialTraining
from .classifiers import answers_to_blanks, build_classifier, build_network, require_module
from .heads import find_head, replace_head
from .outside import already_trained, load_given_weights, wanted_inputs
from .preprocessed import adapted, network_and_inputs
from .preprocessing import Preprocessing, preprocessing_of
from .pretrained import architecture_of, spec_of


class StartingPoint:
    """Read the images through :attr:`prepare`, call :meth:`fit_to` once, and :meth:`build` for each training."""

    def __init__(self, settings: AdversarialTraining) -> None:
        self.settings = settings
        #: Builds the model without its weights, and without a hub. A saved model stores it.
        self.spec: dict[str, Any] = as_dict(settings.model)
        self._weights: dict[str, Tensor] = {}
        self._pretrained: nn.Module | None = None
        self._own: Preprocessing | None = None
        if settings.pretrained is not None:
            self.spec = spec = spec_of(settings.pretrained)
            self._pretrained = already_trained(lambda: build(spec), spec, settings).float()
            self._own = preprocessing_of(self._pretrained, spec)

    @property
    def prepare(self) -> Callable[[Image.Image], Image.Image] | None:
        """A pretrained model's own resizing and cropping."""
        return None if self._own is None else self._own.prepare

    def fit_to(self, data: ImageData) -> None:
        replaced = None
        size, resizes = self.settings.data.get("size"), self.settings.pretrained_size
        if self._pretrained is not None and self._own is not None:
            self._take_pretrained(self._pretrained, self._own, data)
            shape = self._own.shape[0], *data.shape[1:]
            if not resizes and _trains_on(build(self.spec), shape):
                self._own.shape = shape
        elif self.settings.weights is not None:
            replaced = self._take_weights(data)
        inputs = wanted_inputs(self.settings, self._own, data)
        if self._own is not None and size is None and "resized_to" not in inputs:
            inputs["transform"] = self._own.description
        if inputs or replaced is not None:
            arguments = {key: value for key, value in self.spec.items() if key != "_target_"}
            network = {"target": self.spec["_target_"], "arguments": arguments, "head": replaced}
            self.spec = {"_target_": f"{adapted.__module__}.{adapted.__name__}", **network, "inputs": inputs}

    def build(self, data: ImageData) -> nn.Module:
        """Ready to train. What has no given weights is drawn from the global generator."""
        model = build_classifier(self.spec, data.shape, len(data.classes))
        if self._weights:
            network_and_inputs(model)[0].load_state_dict(self._weights, strict=False)
        for each in self.new_head(model):  # Frozen, it would stay random.
            each.requires_grad_()
        return model

    def new_head(self, model: nn.Module) -> list[nn.Parameter]:
        """The parameters of a built model that start untrained, in a network that is otherwise trained."""
        parameters = network_and_inputs(model)[0].named_parameters() if self._weights else ()
        return [each for name, each in parameters if name not in self._weights]

    def _take_pretrained(self, model: nn.Module, own: Preprocessing, data: ImageData) -> None:
        source, weights = self.spec, model.state_dict()
        outputs = answers_to_blanks(model, own.shape).shape[1]
        try:  # Otherwise the model that is trained and saved would quietly be another.
            (twin := build(architecture_of(model, source, outputs))).load_state_dict(weights)
            with torch.no_grad():
                torch.testing.assert_close(*(answers_to_blanks(each, own.shape) for each in (twin, model)))
        except (RuntimeError, AssertionError, TypeError, ValueError) as error:
            raise ValueError(
                f"pretrained={self.settings.pretrained} cannot be built again from its configuration, as a saved model "
                f"must be. Build it with model._target_, and give weights=FILE ({' '.join(str(error).split())[:300]})"
            ) from error
        self.spec = architecture_of(model, source, len(data.classes))
        fitted = build(self.spec).state_dict()
        self._weights = {name: each for name, each in weights.items() if each.shape == fitted[name].shape}

    def _take_weights(self, data: ImageData) -> str | None:
        """Returns the name of the head, if the network's own has another number of outputs."""
        network = require_module(build_network(self.spec, data.shape, len(data.classes)), self.spec)
        name, outputs = find_head(network, data.shape)
        if is_replaced := outputs != len(data.classes):
            if name is None:
                raise ValueError(
                    f"the model has {outputs} outputs for {len(data.classes)} classes, and ends in no nn.Linear or "
                    f"nn.Conv2d that could be replaced. Give {self.spec['_target_']} a parameter num_classes"
                )
            network = replace_head(network, name, len(data.classes))
        head = {} if name is None else network.get_submodule(name).state_dict(prefix=f"{name}." if name else "")
        untrained = {key: each.clone() for key, each in head.items()}
        load_given_weights(network, self.settings, data, head)
        is_new = all(torch.equal(each, head[key]) for key, each in untrained.items())
        self._weights = {key: each for key, each in network.state_dict().items() if not (is_new and key in head)}
        return name if is_replaced else None


def _trains_on(network: nn.Module, shape: tuple[int, ...]) -> bool:
    """A transformer may have one size only, and so may an auxiliary head."""
    try:
        network.train()(torch.zeros(2, *shape))
    except (RuntimeError, AssertionError, ValueError):
        return False
    return True
