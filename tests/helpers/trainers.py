"""The table's game as a Lightning module, and a quiet trainer."""

import lightning.pytorch as pl
import torch
from table import Game, with_adam

from torch_minimax.lightning import MinimaxModule

BATCHES = list(torch.linspace(-1, 1, 12).double().view(6, 2))


class Module(MinimaxModule):
    def __init__(self, row, schedule=None, dtype=torch.float64, **options):
        super().__init__()
        self.model, self.row, self.schedule, self.options, self.prepared = Game(dtype), row, schedule, options, 0

    def prepare_batch(self, batch):
        self.prepared += 1
        return batch

    def objective(self, batch):
        return self.model(batch)

    def configure_optimizers(self):
        game = self.model.pair(self.row, **with_adam(self.row) | self.options)
        if self.schedule is None:
            return game
        scheduler = torch.optim.lr_scheduler.StepLR(game, 1, 0.8)
        return {"optimizer": game, "lr_scheduler": {"scheduler": scheduler, "interval": self.schedule}}


def trainer_with(**settings):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return pl.Trainer(**quiet | {"accelerator": "cpu", "max_epochs": 1} | settings)


def fit(module, batches=BATCHES, checkpoint=None, **settings):
    trainer = trainer_with(**settings)
    trainer.fit(module, torch.utils.data.DataLoader(batches, batch_size=None), ckpt_path=checkpoint)
    return trainer
