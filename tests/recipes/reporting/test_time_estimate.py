"""The estimate of a run's length, and the first steps at scale=paper."""

import numpy as np
import pytest
from helpers.runs import SELF_CONTAINED, run
from torch_minimax.recipes.reporting.time_estimate import TimeEstimate


def test_the_first_steps_and_then_whole_trainings_set_the_estimate():
    said, now = [], [0.0]
    estimate = TimeEstimate(said.append, lambda: now[0])
    estimate.expect(4)
    estimate.begin(0)  # it had finished before a resume
    estimate.begin(1000, done=400)
    for seconds in (50, 3, 3, 3, 3, 99):
        estimate.stepped(seconds)
    now[0] = 1500
    estimate.begin(1000)
    assert len(said) == 2
    assert "2 hours for 3 training" in said[0]  # (600 + 2 · 1,000) · 3 s
    assert "83 minutes for 2 training" in said[1]  # 1,500 s for 600 of 1,000 steps


class EstimatedError(Exception):
    pass


PRESETS = [["preset=digits"], ["preset=clothes"], ["preset=colour"]]
#: A batch of the paper's size is minutes of work for a CPU.
FEW = {
    "adversarial_training": ["batch_size=2", "held_out=4"],
    "finite_max": ["batch_size=2", "held_out=2"],
    "wgan_images": ["batch_size=2"],
}


@pytest.mark.parametrize("command", [[f"experiment={name}"] for name in SELF_CONTAINED] + PRESETS, ids=" ".join)
def test_every_paper_config_takes_its_first_steps(command, tmp_path, monkeypatch):
    def stop(self, message):
        raise EstimatedError(message)

    monkeypatch.setattr(TimeEstimate, "_speak", stop)
    if few := FEW.get(command[0].partition("=")[2] if command not in PRESETS else "adversarial_training"):
        shape = (32, 32, 3) if command == ["preset=colour"] else (28, 28)
        images = np.random.default_rng(0).integers(0, 256, (50, *shape), dtype=np.uint8)
        np.savez(tmp_path / "d.npz", x=images, y=np.arange(50) % 10)
        command = [*command, *few, "data=npz", f"data.path='{tmp_path}/d.npz'"]
    with pytest.raises(EstimatedError, match=r"Estimated time, from the first steps: \d+ \w+ for \d+"):
        run(tmp_path / "run", *command, "scale=paper", *["size=20"] * ("experiment=conditioning" in command))
