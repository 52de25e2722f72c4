"""The experiments behind the ``torch-minimax`` command."""

from .models import load_model

__all__ = ["load_model"]
