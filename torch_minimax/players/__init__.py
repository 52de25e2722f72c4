"""One player's update rule, each a ``torch.optim.Optimizer``.

Start with `player.py`. A player knows nothing of closures or of its opponent: it is handed a gradient and moves.
"""

from .coin_betting import CoinBettingPlayer
from .damped import DampedPlayer
from .optimistic import OptimisticPlayer
from .player import Player
from .smoothed import SmoothedPlayer

__all__ = ["CoinBettingPlayer", "DampedPlayer", "OptimisticPlayer", "Player", "SmoothedPlayer"]
