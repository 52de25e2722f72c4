"""The base class of all methods, and the step that stands between it and a user's closures.

Start with `base.py`, which says in what order to read the rest.
"""

from .backward import Closure
from .base import Pair
from .core import Dual, Losses, Options, PlayerFactory
from .extrapolating import Extrapolating
from .oracle import Oracle
from .wrapper import Wrapper

__all__ = ["Closure", "Dual", "Extrapolating", "Losses", "Options", "Oracle", "Pair", "PlayerFactory", "Wrapper"]
