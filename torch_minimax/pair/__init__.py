"""The base class of all algorithms, and what stands between it and a user's closure."""

from .backward import Closure
from .base import Pair
from .core import Dual, Losses, Options, PlayerFactory
from .extrapolating import Extrapolating
from .oracle import Oracle
from .wrapper import Wrapper

__all__ = ["Closure", "Dual", "Extrapolating", "Losses", "Options", "Oracle", "Pair", "PlayerFactory", "Wrapper"]
