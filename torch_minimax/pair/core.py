"""Two players presented as one optimizer.

This is all of a pair but its step: building the players, the flags with which a method describes itself, and
torch.optim's interface. The players own all state, so a pair has none of its own to store.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypedDict, cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from ..constraints import Constraint
from ..errors import UnsupportedError, choice
from ..players import Player
from ..players.advice import Inherited
from ..players.averaging import Average
from ..players.base_optimizer import Factory
from ..players.groups import Params
from ..players.settings import CLIPPING_LIMITS, Settings, checked_limit, setting, taken_from
from ..stock.spent_gradients import SpentGradients
from ..tensors.private import is_observed, mark_stepped
from .frameworks import Wrappable
from .graphs import GraphWatch
from .ready_made import is_ready_made, ready_made_dual
from .replicas import Replicas
from .support import Support

if TYPE_CHECKING:
    from .oracle import Oracle

PlayerFactory = Callable[..., Player]
#: Tensors in any form, a player, or a list of players.
Dual = Params | Player | Sequence[Player]


class Options(TypedDict, total=False):
    """The keyword arguments that every pair takes. See :class:`Pair`."""

    constraint: Constraint | Callable[[Tensor], Tensor] | None
    dual_constraint: Constraint | Callable[[Tensor], Tensor] | None
    base: Factory | None
    dual_base: Factory | None
    average: Average
    dual_average: Average
    dual_minimizes: bool
    check_finite: bool
    capturable: bool
    max_grad_norm: float | None
    max_grad_value: float | None
    dual_max_grad_norm: float | None
    dual_max_grad_value: float | None
    distributed: Any


class Losses(NamedTuple):
    """What each player minimises, detached; None where no closure has said."""

    primal: Tensor | None = None
    dual: Tensor | None = None


class TwoPlayers(Wrappable):
    """The base class of :class:`Pair`."""

    #: The features that make no sense for the method. `support.py` lists them.
    refuses: ClassVar[frozenset[str]] = frozenset()
    #: How often a step asks the oracle, or ``math.inf`` if that varies. Declaring it spares the copies that would undo
    #: a step. It promises that a player moves only by `descend` or after `save`, and that its state changes
    #: only after the last call.
    oracle_calls: Any = None
    #: The rule needs a gradient for every parameter, so unused ones get zeros and are put back after the step.
    dense = False
    #: Each player can step alone.
    steps_alone = solo = False
    #: Both gradients are taken once, at the iterate, so `step()` can read them from `.grad`.
    simultaneous = False
    #: A step is a look-ahead and an update, so the user can make the pass between them.
    extrapolates = False
    #: The step asks only `save`, `restore` and `descend` of the dual, which may thus be players with their own rules.
    takes_players = False
    #: The method keeps a copy of earlier weights, which misleads it after the user has loaded others. A role, such as
    #: ``"dual"``, says this of one player.
    keeps_iterate: bool | str = False
    #: The method's copies of the point are the players', so a parameter's initialisation can be written to them.
    keeps_initialisation = True
    #: A NaN objective fails the step, as a gradient that is not finite does.
    check_value = False
    #: Tensors outside both players get the gradients of the losses, as from ``backward``.
    serves_outside = True
    #: The class of each player, called like `Player`.
    primal_rule: PlayerFactory = Player
    dual_rule: PlayerFactory = Player

    check_finite, distributed, dual_minimizes = map(setting, ("check_finite", "distributed", "dual_minimizes"))
    capturable = setting("capturable")
    max_grad_norm, max_grad_value, dual_max_grad_norm, dual_max_grad_value = map(setting, CLIPPING_LIMITS)
    grad_norms = setting(
        "grad_norms", "Assign an empty dict, and each step puts in it each player's first gradient norm, unclipped."
    )
    sharded: Any = property(attrgetter("support.sharded"))

    def __init__(
        self, primal: Params, dual: Dual, lr: float, dual_lr: float | None = None, **options: Unpack[Options]
    ) -> None:
        self._class_name = type(self).__name__
        self.support, self.shared_settings = Support(self.name, self.refuses), Settings()
        for name, value in options.items():
            if name not in Options.__annotations__:
                raise TypeError(f"{self.name} got an unexpected keyword argument {name!r}")
            if name in Settings.__annotations__:
                setattr(self, name, checked_limit(name, value) if name in CLIPPING_LIMITS else value)
        players = self._built(primal, dual, lr, dual_lr, options)
        for player in (players[0], *players[1].members):
            for group in player.param_groups:
                self.support(group)
            player.vet_group = self.support
            if not self.steps_alone:
                player.step_refusal = f"{self.name} decides where gradients are taken: give game.step both losses"
        players[0].memory["grad_evals"] = 0
        self._adopt(*players)

    def _built(
        self, primal: Params, dual: Dual, lr: float, dual_lr: float | None, options: Options
    ) -> tuple[Player, Player]:
        """The two sides. Methods that take no ``Team`` need all of a ``Player``, so the dual is typed as one."""
        base, average = options.get("base"), options.get("average")
        dual_base = options.get("dual_base", None if base is None else Inherited(base))
        if base is not None or dual_base is not None or self.capturable:
            self.support.require("base")
        own = {"constraint": options.get("constraint"), "average": average, "check_finite": self.check_finite}
        own |= {"capturable": True} if self.capturable else {}
        first = self.primal_rule(primal, lr=lr, base=base, **own)
        if is_ready_made(dual):
            return first, cast(Player, ready_made_dual(self, dual, dual_lr, options))
        own |= {"constraint": options.get("dual_constraint"), "average": options.get("dual_average", average)}
        return first, self.dual_rule(dual, lr=lr if dual_lr is None else dual_lr, maximize=True, base=dual_base, **own)

    def _adopt(self, primal: Player, dual: Player) -> None:
        """Become an optimizer over these two sides."""
        self.primal, self.dual, self.players = primal, dual, (primal, dual)
        self.defaults, self._groups = dict(primal.defaults), primal.param_groups + dual.param_groups
        if "betas" in self.defaults:  # OneCycleLR then expects them in every group, used or not.
            for options in (*(member.defaults for member in dual.members), *dual.param_groups):
                options.setdefault("betas", self.defaults["betas"])
        # Optimizer.__init__ would build groups of its own; unpickling sets up the hooks and nothing else.
        self.__setstate__({})
        # A scheduler on the pair then sees steps that the players take alone.
        for player in self.members:
            player.register_step_post_hook(partial(_mark_stepped, weakref.ref(self)))

    @staticmethod
    def profile_hook_step(step: Any) -> Any:
        """Torch's wrapper, which runs hooks and labels a profile, takes a tenth of a tiny step even with neither."""
        observed = torch.optim.Optimizer.profile_hook_step(step)

        @wraps(step)
        def wrapper(pair: "TwoPlayers", *args: Any, **options: Any) -> Any:
            return (observed if is_observed(pair) else step)(pair, *args, **options)

        return wrapper

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Set up what lasts from step to step but is not stored. A new pair comes through here too."""
        self._latest_losses: dict[str, Tensor | None] = {}
        self._latest_outputs: dict[str, Tensor] = {}
        self._dual_loss_is_negated = self.skipped_last = False
        #: The oracle of the step that `extrapolate` began.
        self.paused: Oracle | None = None
        self._tracked: list[nn.Module] = []
        self.graphs, self.replicas, self.spent = GraphWatch(), Replicas(), SpentGradients()
        if state and "shared_settings" not in state:
            state["shared_settings"] = taken_from(state, dual_minimizes=state["primal"].minimizes_grad)
        super().__setstate__(state)
        #: The primal, and each player of the dual. ``players`` has the two sides.
        self.members = (self.primal, *self.dual.members)
        for player in self.members:
            player.shared_settings = self.shared_settings
            player.keeps_iterate |= self.keeps_iterate in (True, player.role) and not player.self_contained

    def track_buffers(self, module: nn.Module) -> None:
        """Look after the buffers of ``module``, as for a player given as a module. It may hold both players."""
        owners = {p: player for player in self.members for group in player.param_groups for p in group["params"]}
        found: dict[Player, list[nn.Module]] = {player: [] for player in self.members}

        def assign(part: nn.Module, otherwise: Player) -> None:
            holders = {owners[param] for param in part.parameters() if param in owners}
            player = holders.pop() if len(holders) == 1 else otherwise
            found[player].append(part)
            for child in part.children():
                assign(child, player)

        assign(module, self.primal)
        self._tracked.append(module)
        for player, modules in found.items():
            # An empty module, so that even a player with none of its own counts as looked after.
            player.module_buffers.add(modules or [nn.Module()])

    def tracks(self, module: nn.Module) -> bool:
        """Whether ``module`` was given to :meth:`track_buffers`."""
        return module in self._tracked

    def clear_grads(self) -> bool:
        """Set every trainable parameter's ``.grad`` to None, and say whether any had one."""
        found = False
        for player in self.members:
            for param in player.params:
                if param.grad is not None:
                    param.grad, found = None, True
        return found

    def clip_gradients(self, max_norm: float | None = None, max_value: float | None = None) -> None:
        """Set ``max_grad_norm`` and ``max_grad_value``. Limits of the dual's own stay."""
        self.max_grad_norm = checked_limit("max_grad_norm", max_norm)
        self.max_grad_value = checked_limit("max_grad_value", max_value)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Hold the running average in the parameters for the block. A player that keeps none stays as it is."""
        with ExitStack() as stack:
            for player in [player for player in self.members if player.average is not None] or [self.primal]:
                stack.enter_context(player.averaged())
            yield

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the player that its ``"player"`` key names: ``"primal"`` (the default) or ``"dual"``."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group)}")
        role = choice("player", param_group.pop("player", "primal"), ("primal", "dual"))
        known = self.param_groups
        player = getattr(self, role)
        player.add_param_group(param_group)
        known.append(player.param_groups[-1])

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        """The players' own group dicts: the primal's, the dual's, then any that were added, in that order."""
        groups = self.primal.param_groups + self.dual.param_groups
        if len(groups) > len(self._groups):  # Schedulers go by position, so known groups keep theirs.
            self._groups += [group for group in groups if not any(group is known for known in self._groups)]
        return self._groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        raise UnsupportedError("a pair's param_groups belong to its players: change them in place or add_param_group")

    @property
    def skipped(self) -> Any:
        """Whether an overflow, or a closure that returned None, skipped the last step.

        With ``capturable``, it is the number of steps skipped so far, as a tensor on the device.
        """
        return sum(player.skipped for player in self.members) if self.capturable else self.skipped_last

    @property
    def losses(self) -> Losses:
        """``losses.primal`` and ``losses.dual``, each player's latest loss at a real iterate, detached."""
        primal, dual = Losses(**self._latest_losses)
        return Losses(primal, -dual if self._dual_loss_is_negated and dual is not None else dual)

    @property
    def outputs(self) -> dict[str, Tensor]:
        """The tensors in the dicts that the latest step's closures returned at a real iterate, detached."""
        return self._latest_outputs

    @property
    def grad_evals(self) -> int:
        """Closure calls so far."""
        return int(self.primal.memory["grad_evals"])

    @property
    def steps(self) -> int:
        """Steps completed so far, but for those that the dual took alone."""
        return int(self.primal.memory["steps"])

    @property
    def main_device(self) -> torch.device:
        """The players' first device that is not the CPU, if any. Collectives and a loss scale work there."""
        devices = (param.device for group in self.param_groups for param in group["params"])
        return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))

    def _players(self) -> Sequence[Player]:
        return self.members


def _mark_stepped(reference: weakref.ref[TwoPlayers], *hook_arguments: Any) -> None:
    if (pair := reference()) is not None:
        mark_stepped(pair)
