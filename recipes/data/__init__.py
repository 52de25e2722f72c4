"""Readers of image and tabular data."""

from typing import Any

from ..building import as_dict, build
from .images import ImageData


def load_images(config: Any) -> ImageData:
    """The images that a ``data`` config describes."""
    spec = {
        key: value for key, value in as_dict(config).items() if key not in ("name", "epsilon", "positive")
    }
    if spec["_target_"].endswith("tables.load"):
        raise ValueError(f"this experiment needs images, but data={config.name} is a table")
    return build(spec)
