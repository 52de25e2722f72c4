"""The experiments behind the ``torch-minimax`` command."""

from .models.saving import load_model

__all__ = ["load_model"]
