"""One schema for each experiment, which owns the type, the range and the meaning of its keys.

Nothing here imports Lightning or Matplotlib at the top, since the command reads it before it answers ``--cfg job``.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

from .classifiers import AdversarialTraining, Evaluate
from .common import Papers, Report, Settings
from .games import DRO, Conditioning, NonsmoothGame, SmoothToys, ToyWGAN
from .image_games import FiniteMaxSettings, ImageWGAN
from .section import Key

#: By the module in ``experiments`` that reads it.
SCHEMAS: dict[str, type[Settings]] = {
    "adversarial_training": AdversarialTraining,
    "evaluate": Evaluate,
    "report": Report,
    "papers": Papers,
    "finite_max": FiniteMaxSettings,
    "wgan_images": ImageWGAN,
    "toy_wgan": ToyWGAN,
    "smooth_toys": SmoothToys,
    "nonsmooth_game": NonsmoothGame,
    "dro": DRO,
    "conditioning": Conditioning,
}


def schema_of(config: Mapping[Any, Any]) -> type[Settings]:
    """Of a user's own recipe, only the keys of every experiment are known."""
    module = str(config.get("recipe")).removeprefix("torch_minimax.recipes.experiments.").removesuffix(".run")
    return SCHEMAS.get(module, Settings) if str(config.get("recipe")).startswith("torch_minimax.") else Settings


@cache
def all_keys() -> list[tuple[str, Key[Any]]]:
    """Of every schema, by their dotted names."""
    return [each for schema in SCHEMAS.values() for each in schema.every_key()]


@cache
def text_keys() -> set[str]:
    """The dotted keys whose value is one path or name."""
    return {name for name, key in all_keys() if key.kind.is_text}
