"""Drawing most often the examples that the model nearly gets right, or nearly wrong."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from ...errors import choice, count, number
from ...tensors.ranks import gather_rows, process_group
from ...tensors.transfer import sent


# Lightning would divide any other kind of sampler among the ranks a second time.
class PrioritySampler(DistributedSampler[int]):
    r"""A sampler that spends an epoch's draws on the examples near the model's boundary.

    ``sampler(losses, rows)`` notes each example's loss, and returns their mean. With :math:`p = e^{-\text{loss}}`,
    which for cross-entropy is the true class's probability, an example's priority is

    .. math:: \text{floor} + (1 - \text{floor})\, p (1 - p) \,/\, \text{mean}[p (1 - p)]

    An epoch is ``num_examples`` draws, and the first is a plain shuffle. Later ones have ``rounds`` rounds, each of
    which takes the examples whose priority times their wait is highest. No batch holds an example twice. The mean is
    not reweighted, so safe and hopeless examples count for less than in the plain loss.

    Like a ``DistributedSampler``, it gives each rank an equal share of the draws. All ranks must call it together.
    A checkpoint from between two epochs resumes exactly, given the same number of workers.

    Args:
        num_examples: the size of the data set.
        rounds: how often an epoch reads the losses, and so the most visits that an example gets in it.
        floor: the share of the draws that stays uniform. No example waits much over ``1 / floor`` epochs.
        seed: of the order, the same on every rank. The default is that of ``torch.manual_seed``, or with ranks 0.
        distributed: as for a pair.

    >>> import torch, torch_minimax as tm
    >>> sampler, losses = tm.PrioritySampler(900), torch.tensor([0.0, 0.7, 9.0]).repeat(300)
    >>> for epoch in range(2):
    ...     rows = torch.tensor(list(sampler))
    ...     objective = sum(sampler(losses[batch], batch) for batch in rows.split(30))
    >>> bool((losses[rows] == 0.7).float().mean() > 0.8)
    True

    BulletTrain :cite:p:`hua2021` finds such examples with a further pass. Selective backprop :cite:p:`jiang2019` and
    InfoBatch :cite:p:`qin2024` prefer high losses, and the latter also takes them from the last visit.
    """

    def __init__(
        self,
        num_examples: int,
        rounds: int = 3,
        floor: float = 0.15,
        *,
        seed: int | None = None,
        distributed: Any = True,
    ) -> None:
        self.rounds, self.floor, self.distributed = count("rounds", rounds), number("floor", floor, high=1), distributed
        self._seed = None if seed is None else count("seed", seed, 0)
        #: Each example's latest loss, or NaN. They follow the losses' device.
        self.losses = torch.full((count("num_examples", num_examples),), torch.nan, device="cpu")
        #: In rounds.
        self._waits = torch.zeros_like(self.losses)
        self._epochs = self._largest_batch = 0

    def __call__(self, losses: Tensor, rows: Tensor | Sequence[int], reduction: str = "mean") -> Tensor:
        """The mean of ``losses``, or with ``reduction="none"`` themselves. Under ``no_grad`` nothing is noted."""
        rows = torch.as_tensor(rows)
        if rows.ndim != 1 or rows.is_floating_point() or losses.squeeze().shape != rows.squeeze().shape:
            raise ValueError(
                "PrioritySampler needs one loss and one integer index for each example, got losses of shape "
                f'{tuple(losses.shape)} and {rows.dtype} of shape {tuple(rows.shape)}. Give the loss reduction="none"'
            )
        if torch.is_grad_enabled():
            self.losses, group = sent(self.losses, losses.device), process_group(self.distributed)
            own = sent(rows.long(), losses.device), losses.detach().flatten().to(self.losses.dtype)
            parts = [own] if group is None else gather_rows(*own, group)
            for part in parts:
                self.losses.index_copy_(0, *part)
            self._largest_batch = max(self._largest_batch, sum(len(indices) for indices, _ in parts))
        return losses.mean() if choice("reduction", reduction, ("mean", "none")) == "mean" else losses

    def _place(self) -> tuple[int, int]:
        """This rank, and the number of them."""
        group = process_group(self.distributed)
        return (0, 1) if group is None else (group.rank(), group.size())

    def __len__(self) -> int:
        return -(-len(self.losses) // self._place()[1])

    def __iter__(self) -> Iterator[int]:
        (rank, ranks), size = self._place(), len(self.losses)
        if self._seed is None:
            self._seed = torch.initial_seed() if ranks == 1 else 0
        random, total = torch.Generator().manual_seed(hash((self._seed, self._epochs))), len(self) * ranks
        # The ranks' shares are evened out with the first draws again.
        drawn = torch.randperm(size, generator=random, device="cpu").repeat(ranks)[: 0 if self._epochs else total]
        self._epochs += 1
        yield from drawn[rank::ranks].tolist()
        while (start := len(drawn)) < total:
            # These may share a batch with the round's first. Batches may be noted in parts, hence the least number.
            recent = drawn[-max(self._largest_batch, size // 32, 1) :]
            self._waits += 1
            urgency = self._priorities() * (self._waits - torch.rand(size, generator=random, device="cpu"))
            chosen = urgency.index_fill(0, recent, -1).topk(min(-(-size // self.rounds), total - start)).indices
            self._waits[chosen] = 0
            drawn = torch.cat([drawn, chosen[torch.randperm(len(chosen), generator=random, device="cpu")]])
            yield from drawn[start + (rank - start) % ranks :: ranks].tolist()

    def _priorities(self) -> Tensor:
        """An example whose loss is not known has the mean."""
        right = self.losses.cpu().clamp(min=0).neg().exp()
        doubt = right * (1 - right)
        return (doubt / doubt.nanmean()).nan_to_num(1.0) * (1 - self.floor) + self.floor

    def state_dict(self) -> dict[str, Any]:
        """The same on every rank."""
        notes = {"losses": self.losses.clone(), "waits": self._waits.clone()}
        return notes | {"seed": self._seed, "epochs": self._epochs, "largest_batch": self._largest_batch}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if len(state["losses"]) != len(self.losses):
            raise ValueError(f"the checkpoint's sampler has {len(state['losses'])} examples, not {len(self.losses)}")
        self.losses.copy_(state["losses"])
        self._waits.copy_(state["waits"])
        self._seed, self._epochs, self._largest_batch = state["seed"], state["epochs"], state["largest_batch"]
