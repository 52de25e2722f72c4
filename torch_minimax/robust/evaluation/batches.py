"""Labelled examples, in the forms that people hold them in."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, SequentialSampler

from ...constraints.box import Box

_POOL_EXAMPLES, _POOL_VALUES = 5000, 2**23
_INPUT_KEYS = ("pixel_values", "image", "images", "img", "input", "inputs", "x")
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")


def labelled_batches(data: Any, batch_size: int, groups: Any = None) -> tuple[Iterator[tuple[Tensor, ...]], int | None]:
    """Inputs, labels and any groups, at most ``batch_size`` at a time; and their number if it is known beforehand."""
    if isinstance(data, Dataset):
        data = DataLoader(data, batch_size)
    total = None
    if _is_one_batch(data):
        data, total = [data], len(data[0])
    elif isinstance(data, DataLoader) and data.batch_size is not None:
        if data.drop_last:
            raise ValueError("the loader has drop_last=True, which would leave examples out of the figures")
        with suppress(TypeError):  # an iterable data set
            total = len(data.sampler) if isinstance(data.sampler, Sized) else None
    elif isinstance(data, Tensor) or not isinstance(data, Iterable):
        raise TypeError(f"data must be (inputs, labels), a Dataset or a DataLoader; got {type(data).__name__}")
    given = [data] if isinstance(data, Mapping) else data
    whole: Iterable[tuple[Tensor, ...]]
    if groups is None:
        whole = map(_inputs_and_labels, given)
    elif isinstance(groups, bool):
        raise TypeError(f"groups must be each example's id, or their place in a batch, as in groups=2; got {groups}")
    elif isinstance(groups, (int, str)):
        whole = (_with_own_groups(batch, groups) for batch in given)
    elif total is None or (isinstance(data, DataLoader) and not isinstance(data.sampler, SequentialSampler)):
        raise ValueError(
            "a list of groups needs data in a known order: (inputs, labels), a Dataset, or an unshuffled DataLoader. "
            "If each batch holds its groups, give their place, as in groups=2"
        )
    else:
        whole = _with_groups_in_order(map(_inputs_and_labels, given), _one_each(as_group_ids(groups), total))
    return (part for batch in whole for part in zip(*(each.split(batch_size) for each in batch)) if len(part[0])), total


def in_pools(batches: Iterable[tuple[Tensor, ...]]) -> Iterator[list[tuple[Tensor, ...]]]:
    """Successive batches of one shape, as many as are held in memory at a time."""
    pool: list[tuple[Tensor, ...]] = []
    for batch in batches:
        inputs, size = batch[0], sum(len(each[0]) for each in (*pool, batch))
        fits = size <= min(_POOL_EXAMPLES, _POOL_VALUES // max(1, inputs[0].numel()))
        if pool and not (fits and (inputs.shape[1:], inputs.dtype) == (pool[0][0].shape[1:], pool[0][0].dtype)):
            yield pool
            pool = []
        pool.append(tuple(each.detach().clone() for each in batch))  # A loader may use its tensors again.
    if pool:
        yield pool


def _is_one_batch(data: Any) -> bool:
    return isinstance(data, (tuple, list)) and bool(data) and hasattr(data[0], "shape")


def sampling_doubts(data: Any) -> list[str]:
    """Ways in which a loader's batches are not its examples, once each."""
    batches = getattr(data, "batch_sampler", None)
    samplers = [batches, getattr(batches, "sampler", None), getattr(data, "sampler", None)]
    doubts = {
        "drop_last": "the loader's sampler has drop_last=True, which leaves examples out of the figures",
        "replacement": "the loader's sampler draws with replacement, so examples are repeated and others left out",
    }
    return [doubt for flag, doubt in doubts.items() if any(getattr(each, flag, None) is True for each in samplers)]


def as_group_ids(values: Any) -> Tensor:
    try:
        ids = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"group ids must be integers: number the groups from 0 ({error})") from None
    if ids.is_floating_point() and ids.numel():
        raise TypeError(f"group ids must be integers, got {ids.dtype}")
    return ids.long()


def _with_own_groups(batch: Any, key: int | str) -> tuple[Tensor, ...]:
    entries = dict(batch if isinstance(batch, Mapping) else enumerate(batch))
    if key not in entries:
        raise ValueError(f"groups={key!r} names no entry of a batch, which has {list(entries)}")
    ids = as_group_ids(entries.pop(key))
    inputs, labels = _inputs_and_labels(entries if isinstance(batch, Mapping) else list(entries.values()))
    return inputs, labels, _one_each(ids, len(inputs))


def _with_groups_in_order(pairs: Iterable[tuple[Tensor, Tensor]], ids: Tensor) -> Iterator[tuple[Tensor, ...]]:
    end = 0
    for inputs, labels in pairs:
        if (end := end + len(inputs)) > len(ids):
            break
        yield inputs, labels, ids[end - len(inputs) : end]
    if end != len(ids):
        raise ValueError(
            f"the loader gave {'more' if end > len(ids) else 'fewer'} examples than the {len(ids)} of its data set, so "
            "the list of groups does not line up. Put each example's group in its batch, and pass groups=2"
        )


def _one_each(ids: Tensor, examples: int) -> Tensor:
    if ids.shape != (examples,):
        raise ValueError(f"groups must hold one id for each of the {examples} examples, got shape {tuple(ids.shape)}")
    return ids.cpu()


def bounds_of_batches(bounds: Box, data: Any) -> Callable[[Tensor], Box]:
    """A function that gives each batch in turn its bounds, which may be its examples' own."""
    ordered = _is_one_batch(data) or (isinstance(data, Dataset) and isinstance(data, Sized))
    size, start = len(data[0] if _is_one_batch(data) else data) if ordered else None, 0

    def own(bound: Any, inputs: Tensor) -> Any:
        if not isinstance(bound, Tensor):
            return bound
        if bound.ndim == inputs.ndim and len(bound) > 1:
            if len(bound) != size:
                raise ValueError(
                    f"bounds of shape {tuple(bound.shape)} have a row for each of {len(bound)} examples, so data must "
                    "be (inputs, labels) or a Dataset, with as many in the same order"
                )
            bound = bound[start : start + len(inputs)]
        if bound.ndim > inputs.ndim or any(a not in (1, b) for a, b in zip(bound.shape[::-1], inputs.shape[::-1])):
            raise ValueError(f"bounds of shape {tuple(bound.shape)} do not fit inputs of shape {tuple(inputs.shape)}")
        return bound

    def of(inputs: Tensor) -> Box:
        nonlocal start
        box = Box(own(bounds.low, inputs), own(bounds.high, inputs))
        start += len(inputs)
        return box

    return of


def _inputs_and_labels(batch: Any) -> tuple[Tensor, Tensor]:
    if isinstance(batch, Mapping):
        found = [batch[key] for keys in (_INPUT_KEYS, _LABEL_KEYS) for key in [k for k in keys if k in batch][:1]]
    else:
        found = list(batch) if isinstance(batch, (tuple, list)) else []
        if len(found) == 3 and isinstance(found[0], Tensor) and found[0].ndim == 1:
            found = found[1:]  # indices first, as in a loader made for `visit`
    if len(found) != 2:
        what = f"a dict of {list(batch)}" if isinstance(batch, Mapping) else f"{len(found) or 1} item(s)"
        raise TypeError(
            f"a batch must be (inputs, labels), got {what}; pass a generator that picks the two, "
            "or groups=2 if the third holds groups"
        )
    inputs, labels = map(torch.as_tensor, found)
    if inputs.ndim < 2 or labels.shape[:1] != inputs.shape[:1]:
        raise ValueError(f"inputs of shape {tuple(inputs.shape)} do not go with labels of shape {tuple(labels.shape)}")
    return inputs, labels
