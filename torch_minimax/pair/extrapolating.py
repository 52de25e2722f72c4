"""The base class of methods that look ahead once and then update.

``extrapolate()`` runs ``_step`` as far as its second oracle call. The ``step()`` that follows runs it again, with
``oracle.resumed`` set.
"""

from ..tensors.vector import Gradient
from .base import Pair
from .oracle import Oracle


class Extrapolating(Pair):
    """A step in two halves, each on both players' gradients. That gives the method ``extrapolate()``."""

    extrapolates = True

    def _look_ahead(self, gradients: list[Gradient]) -> None:
        """``save()`` the players and move them, on the gradients at the iterate."""
        raise NotImplementedError

    def _update(self, gradients: list[Gradient]) -> None:
        """Move to the next iterate, on the gradients at the look-ahead point."""
        raise NotImplementedError

    def _step(self, oracle: Oracle) -> None:
        if not oracle.resumed:
            self._look_ahead(oracle.both())
        self._update(oracle.both())
