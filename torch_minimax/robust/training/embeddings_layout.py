"""Which example each token belongs to, after a model has transposed, flattened, padded or shifted its ids.

Shapes cannot tell, since a batch may have as many examples as tokens. So the batch's tokens are numbered, and whatever
moved the ids on their way to the embedding layer is repeated on those numbers.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ...errors import AttackWarning, UnsupportedError, warn
from ...tensors.transfer import sent


def _functions(names: str) -> set[Any]:
    return {getattr(owner, name) for owner in (torch, Tensor) for name in names.split() if hasattr(owner, name)}


#: These move the entries of their first argument.
_MOVING = {Tensor.T.__get__, Tensor.mT.__get__} | _functions(  # type: ignore[attr-defined]
    "view view_as reshape reshape_as flatten unflatten squeeze squeeze_ unsqueeze unsqueeze_ t t_ transpose transpose_ "
    "swapaxes permute movedim expand expand_as repeat repeat_interleave tile flip roll unfold __getitem__ narrow "
    "select index_select masked_select gather cat concat concatenate stack hstack vstack chunk split unbind"
)
#: These leave each entry in its place.
_ELEMENTWISE = _functions("to cpu cuda long int type type_as contiguous clone detach masked_fill where clamp clip")
_ELEMENTWISE |= _functions("add sub mul remainder __mod__ __rsub__")
#: The number of a token that is not from the batch, such as a decoder's first.
_ADDED = -1
#: They are worked out on demand, on the host, since most integer tensors never reach the embedding layer.
Numbers = Callable[[], Tensor]


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (list, tuple, Mapping)):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(each)


def _may_be_ids(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype in (torch.int64, torch.int32) and value.ndim > 0


def _on_host(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_on_host, value))
    return value.cpu() if isinstance(value, Tensor) else value


class Layout(TorchFunctionMode):
    """Follows the ids of one batch. Its examples are along the first dimension of ``batch`` or of a model's inputs."""

    def __init__(self, mask: Tensor | None = None, batch: Any = None) -> None:
        super().__init__()
        #: ``size`` is the number of examples so far.
        self.mask, self.size = mask, 0 if mask is None else len(mask)
        self._first_of: dict[int, int] = {} if mask is None else {len(mask): 0}
        #: The outermost module that is running. Integer tensors that it neither holds nor makes are its inputs.
        self.model: nn.Module | None = None
        self._numbers = WeakIdKeyDictionary()
        #: Each input's first number and shape.
        self._inputs: list[tuple[int, torch.Size]] = []
        for ids in filter(_may_be_ids, tensors_in(batch)):
            self._add_input(ids)

    def enter(self, model: nn.Module) -> None:
        for module in model.modules():
            for own in filter(_may_be_ids, (*module.buffers(recurse=False), *vars(module).values())):
                self._numbers.setdefault(own, None)
        self.model = model

    def locate(self, ids: Tensor | None, output: Tensor) -> tuple[Tensor, Tensor | None]:
        """The example of each of the layer's vectors, and whether it is no padding, if that is known."""
        by_token = ids is not None and _may_be_ids(ids) and ids.shape == output.shape[:-1]
        if by_token and (numbers := self._numbers_of(ids)) and (found := self._look_up(numbers())):
            return found
        # Nothing leads back to the batch, so the examples must come first.
        lengths = [shape[0] for _, shape in self._inputs if len(shape) > 1]
        if lengths and len(output) not in lengths:
            raise UnsupportedError(
                f"cannot tell which example each embedding belongs to: the batch has {lengths[0]} examples, but the "
                f"layer's output has {len(output)} rows, from ids that cannot be traced to the batch. Give the layer "
                "ids with one row for each example"
            )
        if by_token and len(output) > 1 and len(output) in output.shape[1:-1]:
            warn(
                f"the ids of shape {tuple(output.shape[:-1])} cannot be traced to the batch, so the examples are "
                "taken to be along their first dimension. If they are not, the radius is wrong",
                AttackWarning,
            )
        rows = torch.arange(len(output), device="cpu") + self._first_example(len(output))
        rows = rows.view(-1, *[1] * (output.ndim - 2)).expand(output.shape[:-1])
        return rows, self.mask != 0 if self.mask is not None and self.mask.shape == rows.shape else None

    def _look_up(self, numbers: Tensor) -> tuple[Tensor, Tensor | None] | None:
        examples, real = torch.full_like(numbers, _ADDED), None
        for first, shape in self._inputs:
            places = numbers - first
            if (here := (places >= 0) & (places < shape.numel())).any():
                examples = torch.where(here, self._first_example(shape[0]) + places // shape[1:].numel(), examples)
                if (mask := self.mask) is not None and mask.shape == shape:
                    kept = (mask.flatten()[sent(places * here, mask.device)] != 0) & sent(here, mask.device)
                    real = kept if real is None else real | kept
        if not (added := examples == _ADDED).any():
            return examples, real
        # An added token belongs to the example whose sequence it is in.
        for dim in reversed(range(examples.ndim)):
            sequences = examples.amax(dim, keepdim=True)
            if (sequences != _ADDED).all() and (added | (examples == sequences)).all():
                return sequences.expand_as(examples), real
        return None

    def _first_example(self, rows: int) -> int:
        """Tensors with equally many rows share their examples. Those of another batch size are numbered after them."""
        if rows not in self._first_of:
            if self._first_of:
                warn(
                    f"the token ids and the mask have {next(iter(self._first_of))} rows in one place and {rows} in "
                    "another, so each of these rows is taken for an example with its own epsilon. If several are one "
                    "example's, pass them as examples × choices × tokens, and reshape them inside the model",
                    AttackWarning,
                )
            self._first_of[rows], self.size = self.size, self.size + rows
        return self._first_of[rows]

    def _add_input(self, ids: Tensor) -> None:
        first, shape = sum(shape.numel() for _, shape in self._inputs), ids.shape
        self._inputs.append((first, shape))
        self._numbers[ids] = cache(lambda: torch.arange(first, first + shape.numel(), device="cpu").view(shape))

    def _numbers_of(self, value: Any) -> Numbers | None:
        if not _may_be_ids(value):
            return None
        if self.model is not None and value not in self._numbers:
            self._add_input(value)
        return self._numbers.get(value)

    def _numbers_or_added(self, tensor: Tensor) -> Numbers:
        shape = tensor.shape
        return self._numbers_of(tensor) or (lambda: torch.full(shape, _ADDED, device="cpu"))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # This comes first, since the function may change its argument's shape in place.
        repeat = self._repetition(func, args, kwargs) if args else None
        result = func(*args, **kwargs)
        changed = args[0] if func is Tensor.__setitem__ else result
        for index, ids in enumerate(changed if isinstance(changed, (list, tuple)) else [changed]):
            if not _may_be_ids(ids):
                continue
            if repeat is not None:
                self._numbers[ids] = cache(lambda index=index: [*tensors_in(repeat())][index])
            elif not any(ids is each for each in args):
                given = tensors_in((args, kwargs)) if func in _ELEMENTWISE else ()
                sources = (self._numbers_of(each) for each in given if each.shape == ids.shape)
                if (numbers := next(filter(None, sources), None)) or self.model is not None:
                    self._numbers[ids] = numbers
        return result

    def _repetition(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Callable[[], Any] | None:
        """The same call on the tokens' numbers, if it moves tokens of the batch."""
        if func is Tensor.__setitem__ and (value := self._numbers_of(args[2])):
            target, index = self._numbers_or_added(args[0]), args[1]

            def assign() -> Tensor:
                numbers = target().clone()
                numbers[_on_host(index)] = value()
                return numbers

            return assign
        if func is nn.functional.pad and (source := self._numbers_of(args[0])):
            return lambda: func(source(), args[1] if args[1:] else kwargs["pad"], value=_ADDED)
        if func not in _MOVING or not any(map(self._numbers_of, tensors_in(args[0]))):
            return None
        parts, single = [self._numbers_or_added(each) for each in tensors_in(args[0])], isinstance(args[0], Tensor)

        def move() -> Any:
            numbers = [part().clone(memory_format=torch.contiguous_format) for part in parts]
            options = {name: _on_host(value) for name, value in kwargs.items()}
            return func(numbers[0] if single else numbers, *_on_host(args[1:]), **options)

        return cache(move)
