"""Finding a model's weights among the tensors that someone else's script saved."""

from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path

import torch
from torch import Tensor, nn

from .checkpoints import tensors_in

_WRAPPERS = ("module", "_orig_mod")
#: The key of weights that have no prefix.
_TOP = "."


def load_weights(model: nn.Module, path: Path, key: str | None = None, head: Collection[str] = ()) -> dict[str, Tensor]:
    """From a state dict, or a checkpoint that holds one. Returns the file's other tensors.

    Names may have a prefix, as DDP and Lightning add. ``key`` is the start of one, and chooses among several.
    The tensors named in ``head`` stay as they are if the file has none, or has them for another number of classes.
    """
    wanted = {_bare(name): name for name in model.state_dict()}
    stored = {name: each for name, each in tensors_in(path).items() if not name.endswith("n_averaged")}  # AveragedModel
    uses = Counter(map(_bare, stored))  # a wrapper's name stays where only it tells two copies apart
    stored = {name if uses[_bare(name)] > 1 else _bare(name): each for name, each in stored.items()}
    optional = {_bare(name): each for name, each in model.state_dict().items() if name in head}
    ties = [names for names in _ties(model) if names[0] not in optional] or _ties(model)
    ends = max(ties, key=lambda names: len(names[0]), default=[])
    places = dict.fromkeys(name.removesuffix(end) for name in stored for end in ends if f".{name}".endswith(f".{end}"))
    whole = [place for place in places if all(any(place + name in stored for name in names) for names in ties)]
    if not whole:
        instead = ", ".join(list(stored)[:3]) or "no tensors. If it holds a whole module, save a state_dict()"
        raise ValueError(
            f"{path} does not fit the model, whose weights have names such as {', '.join(list(wanted)[:3])}; "
            f"the file has {instead}"
        )
    copies = {place: _under(place, stored, whole) for place in whole}
    found = copies[place := _chosen(path, copies, key)]
    for names in ties:
        first, *others = (found[name] for name in names if name in found)
        if not all(_equal(first, other) for other in others):
            raise ValueError(f"the model ties {' and '.join(names)}, but in {path} they differ")
        found |= dict.fromkeys(names, first)
    if all(name not in found or _for_other_classes(found[name], each) for name, each in optional.items()):
        found |= optional
    try:  # strictly, since weights that are left over belong to another network
        model.load_state_dict({wanted.get(name, name): tensor for name, tensor in found.items()})
    except RuntimeError as error:
        raise ValueError(f"{path} does not fit the model: {' '.join(str(error).split())[:400]}") from error
    return {
        name: tensor for name, tensor in stored.items() if not any(name.startswith(each) for each in (place, *whole))
    }


def _for_other_classes(given: Tensor, own: Tensor) -> bool:
    return given.shape != own.shape and given.shape[1:] == own.shape[1:]


def _ties(model: nn.Module) -> list[list[str]]:
    """The names of each tensor that a file must have. safetensors keeps just one of them."""
    names = defaultdict(list)
    for name, tensor in model.state_dict(keep_vars=True).items():
        if not name.endswith("num_batches_tracked"):
            names[id(tensor)].append(_bare(name))
    return list(names.values())


def _under(place: str, stored: dict[str, Tensor], places: list[str]) -> dict[str, Tensor]:
    inner = tuple(other for other in places if other != place and other.startswith(place))
    return {
        n.removeprefix(place): each for n, each in stored.items() if n.startswith(place) and not n.startswith(inner)
    }


def _chosen(path: Path, copies: dict[str, dict[str, Tensor]], key: str | None) -> str:
    places = list(copies)
    if key is not None:
        starts = ("",) if key == _TOP else (f"{key}.", f"{_bare(key)}.")
        exact = [start for start in starts if start in copies][:1]
        places = exact or [place for place in copies if key != _TOP and place.startswith(starts)]
    first = copies[places[0]] if places else {}
    if places and all(
        _equal(first[name], copies[place][name]) for place in places for name in first.keys() & copies[place]
    ):
        return places[0]
    problem = f"holds {len(places)} different sets of weights" if places else f"has no weights under {key}"
    raise ValueError(f"{path} {problem}: choose {' or '.join(f'weights_key={place[:-1] or _TOP}' for place in copies)}")


def _equal(first: Tensor, second: Tensor) -> bool:
    return first is second or (first.dtype == second.dtype and torch.equal(first, second))


def _bare(name: str) -> str:
    """Without what DataParallel and torch.compile put into it."""
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)
