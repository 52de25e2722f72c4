"""The base class of all algorithms, and what stands between it and a user's closure."""

from .base import Options, Pair, PlayerFactory
from .oracle import Oracle
from .wrapper import Wrapper

__all__ = ["Options", "Oracle", "Pair", "PlayerFactory", "Wrapper"]
