"""A WGAN as a Lightning module on two processes, with a scheduler, clipping and accumulation."""

from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn

import torch_minimax as tm
from torch_minimax.lightning import MinimaxModule


class MeanMatcher(MinimaxModule):
    def __init__(self) -> None:
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(2))
        self.critic = nn.Linear(2, 1, bias=False)

    def prepare_batch(self, real: Tensor) -> tuple[Tensor, Tensor]:
        return real, 0.1 * torch.randn_like(real)

    def objective(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        real, noise = batch
        return self.critic(real).mean() - self.critic(self.shift + noise).mean()

    def configure_optimizers(self) -> Any:
        game = tm.ExtraGradient([self.shift], self.critic.parameters(), lr=0.6, dual_constraint=tm.Box(-1, 1))
        return [game], [torch.optim.lr_scheduler.ExponentialLR(game, 0.7)]


if __name__ == "__main__":
    torch.manual_seed(0)
    target = torch.tensor([2.0, -1.0])
    data: Any = target + 0.1 * torch.randn(4096, 2)
    module = MeanMatcher()
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=2,
        max_epochs=4,
        accumulate_grad_batches=2,
        gradient_clip_val=5.0,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(module, torch.utils.data.DataLoader(data, batch_size=32))
    print(f"rank {trainer.global_rank} learnt {module.shift.detach().numpy().round(2)}")
    assert torch.dist(module.shift, target) < 0.1
