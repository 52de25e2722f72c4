"""Players that an earlier release pickled whole, with the attributes that it had then."""

from typing import Any

from ..stock.layers import Layers
from ..stock.roster import Roster
from .averaging import RunningAverage
from .base_optimizer import Bases
from .module_buffers import ModuleBuffers
from .settings import taken_from
from .undo import Rollback

_RENAMED = {"state": "own_state", "solo_refusal": "step_refusal", "laid_out": "placeholders"}
_DROPPED = ("looking_ahead", "_scratch", "_start", "toggled")


def upgraded_attributes(pickled: dict[str, Any]) -> dict[str, Any]:
    """Today's attributes. Parts that the release did not have start empty."""
    if not pickled or "shared_settings" in pickled:
        return pickled
    state = {_RENAMED.get(key, key): value for key, value in pickled.items() if key not in _DROPPED}
    state["shared_settings"] = taken_from(state, dual_minimizes=state.pop("minimizes_grad", False))
    if "base" in state:
        state["bases"] = Bases(f"{state['_prefix']}base", None, state["defaults"]["lr"], state["sign"] > 0)
        state["bases"].adopt(state.pop("base"), state["param_groups"])
    parts = {"module_buffers": ModuleBuffers(), "rollback": Rollback(), "roster": Roster(), "layers": Layers()}
    return parts | {"_running_average": RunningAverage(), "_never_trainable": set(), "_building": False} | state
