"""A step is whole or undone, and no method has to see to that.

What can fail is user code: closures, projection functions and players' rules.
A player is copied just before it moves, if user code may run after that move. Once none can, nothing is copied, and
Ctrl-C waits for the end of the step. A method that does not declare its ``oracle_calls`` has everything copied.

A base optimizer is assumed not to fail. Its state is large, so it keeps what a failed step's earlier, finite gradients
taught it, unless everything is copied or a GradScaler makes failures routine.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch

from ..errors import StateWarning, warn
from ..players import Player
from ..players.interrupts import HeldInterrupt
from ..players.undo import ALL_STATE, BASE_STATE, NOTHING, PARAMETERS
from ..tensors.precision import switch_autocast
from .core import TwoPlayers
from .request import Request


class AwaitingGradients(Exception):
    """``.grad`` has been used, so the step pauses until the user has made the next pass."""


class Transaction:
    """A ``with`` block around a method's ``_step``, without gradients or autocast. Leaving it commits or undoes.

    ``extrapolate`` leaves it with :class:`AwaitingGradients`, which does neither, and ``step`` then enters it again.
    This class only sets each player's ``rollback.copy_level``. The player makes the copies, in ``descend``.
    """

    #: The oracle calls still to come. It is infinite if that is unknown, or if other user code follows the last.
    calls_left = math.inf
    #: Each parameter group, and its options before the step.
    _options: Sequence[tuple[dict[str, Any], dict[str, Any]]] = ()

    def __init__(self, pair: TwoPlayers, request: Request) -> None:
        self.pair, self.request, self._interrupt = pair, request, HeldInterrupt()
        self.moving: Sequence[Player] = pair.members if request.alone is None else request.alone.members

    def __enter__(self) -> None:
        if self.moving[0].rollback.copy_level == ALL_STATE:  # The step is resumed, and a scheduler may have run.
            self._copy_options()
        self._grad_was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(False)
        if self.request.autocasting:
            switch_autocast(self.request.autocasting, False)

    def __exit__(self, error: type[BaseException] | None, *unused: Any) -> None:
        try:
            if self.calls_left:
                self._interrupt.hold()
            if error is None:
                for player in self.pair.members:
                    player.finish() if player in self.moving else player.finish_unmoved()
            elif error is not AwaitingGradients:
                self.undo()
        finally:
            self._options = ()
            torch.set_grad_enabled(self._grad_was_enabled)
            if self.request.autocasting:
                switch_autocast(self.request.autocasting, True)
            torch.clear_autocast_cache()
            self._interrupt.release()

    def begin(self) -> None:
        """Start the step for every player, and decide how much of each must be copied before it changes."""
        pair, request = self.pair, self.request
        runs_user_code = False
        for player in pair.members:
            # Loops with a loss for each player often switch `requires_grad` on and off as the turns change.
            player.ignores_requires_grad = bool(request.own) or (request.reads_grad and pair.dual_minimizes)
            if player in self.moving:
                player.begin()
                runs_user_code |= player.runs_user_code
            else:
                Player.begin(player)  # Its modules run and may need undoing, but its own rule does not start.
        calls = pair.oracle_calls if request.alone is None else 1
        if request.scaler is None and not pair.check_finite:
            self.calls_left = calls or math.inf
        elif calls is None or runs_user_code:
            self._copy_options()
            for player in self.moving:
                player.copy_everything(at_once=calls is None)
        else:
            self.calls_left = calls
            for player in self.moving:
                player.rollback.copy_level = PARAMETERS if request.scaler is None else BASE_STATE

    def _copy_options(self) -> None:
        """Some methods keep running sums in the groups."""
        self._options = [(group, group.copy()) for player in self.moving for group in player.param_groups]

    def count_call(self, never_used: Mapping[Player, Collection[int]]) -> None:
        """After each oracle call. The updates that follow the last one cannot fail, so they need no copies."""
        self.calls_left -= 1
        if self.calls_left < 0:
            raise RuntimeError(f"{self.pair.name} asks the oracle more often than its oracle_calls declares")
        if self.calls_left == 0:
            self._interrupt.hold()
            for player in self.moving:
                player.rollback.copy_level, player.rollback.state_at_start = NOTHING, None
        elif self._options and self.pair.oracle_calls is None:
            for player in self.moving:
                if not player.rollback.made_at_start:  # Its lazy layers could not be copied before a pass.
                    player.copy_everything(at_once=True)
        # A dense method moves even the parameters that no pass has used, and they go back whether it fails or not.
        for player, positions in never_used.items():
            if positions and not self.request.observes:
                player.rollback.copy_level = max(player.rollback.copy_level, PARAMETERS)

    def undo(self) -> None:
        """Put every player back to where the step began. A step size is the user's, and stays as it is now."""
        with torch.no_grad():
            for group, options in self._options:
                options["lr"] = group["lr"]
                group.clear()
                group.update(options)
            for player in self.pair.members:
                player.undo()
        if self.calls_left <= 0:
            warn("the step failed in its last updates, which cannot be undone, so a part of it remains", StateWarning)
