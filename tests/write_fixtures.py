"""Write the checkpoint fixture of the current format, unless it exists: old ones stand for users' files."""

from pathlib import Path

import torch
from table import TABLE, play, played, with_adam

from torch_minimax.players.checkpoint import FORMAT

if __name__ == "__main__":
    entries = {}
    for row in TABLE.values():
        model, game = played(row, 3, box=0.7, average="uniform", **with_adam(row))
        entries[row.name] = {"model": model.state_dict(), "game": game.state_dict()}
        model, game = played(row, 3, box=0.7, average="uniform", **with_adam(row))
        play(game, model, 2)
        with game.averaged():
            entries[row.name]["average_two_steps_on"] = model.snapshot()
    with (Path(__file__).parent / "fixtures" / f"format_{FORMAT}.pt").open("xb") as file:
        torch.save(entries, file)
