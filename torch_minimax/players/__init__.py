"""One player's update rule, each a ``torch.optim.Optimizer``."""

from .coin_betting import CoinBettingPlayer
from .damped import DampedPlayer
from .optimistic import OptimisticPlayer
from .player import Player
from .smoothed import SmoothedPlayer

__all__ = ["CoinBettingPlayer", "DampedPlayer", "OptimisticPlayer", "Player", "SmoothedPlayer"]
