"""Every warning is a MinimaxWarning that points at the user's line."""

import inspect
import warnings

import pytest
import torch
from helpers.trainers import trainer_with
from table import ROOT, scalars

import torch_minimax as tm
from torch_minimax.errors import DoubtWarning, GradientWarning, NoEffectWarning, SkippedStepWarning
from torch_minimax.lightning import MinimaxModule


def test_only_one_function_warns():
    sources = [*ROOT.glob("torch_minimax/**/*.py"), *ROOT.glob("recipes/**/*.py")]
    assert [path.name for path in sources if "warnings.warn(" in path.read_text(encoding="utf-8")] == ["errors.py"]
    categories = [each for each in vars(tm.errors).values() if inspect.isclass(each) and issubclass(each, Warning)]
    assert all(issubclass(each, tm.MinimaxWarning) for each in categories)


class Broken(MinimaxModule):
    def __init__(self):
        super().__init__(skip_non_finite=True)
        self.x, self.y = (torch.nn.Parameter(torch.ones(())) for _ in "xy")

    def objective(self, batch):
        return self.x * self.y * torch.nan

    def configure_optimizers(self):
        return tm.GDA([self.x], [self.y], 0.1)


def scheduled(game):
    """The scheduler wraps ``step`` in a function of torch's."""
    return torch.optim.lr_scheduler.StepLR(game, 1).optimizer


CALLS = {
    "a constructor": (NoEffectWarning, lambda x, y: tm.CoinBetting([x], [y], restart_growth=3)),
    "a step": (GradientWarning, lambda x, y: [game := scheduled(tm.GDA([x], [y], 0.1)), game.step(lambda: x * 2)]),
    "Lightning": (SkippedStepWarning, lambda x, y: trainer_with().fit(Broken(), [torch.ones(1)])),
}


@pytest.mark.parametrize("call", CALLS)
def test_it_points_at_the_users_line(call):
    category, function = CALLS[call]
    with pytest.warns(category) as told:
        function(*scalars(1, 2))
    places = {(each.filename, each.lineno) for each in told if each.category is category}
    assert places == {(__file__, function.__code__.co_firstlineno)}


def test_every_doubt_is_a_doubt_warning():
    net, images = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 3)), 255 * torch.rand(6, 1, 4, 4)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", DoubtWarning)
        found = tm.evaluate(net, (images, net(images).argmax(1)), 0.03, bounds=(0, 255), queries=5, progress=False)
    assert found.doubts == [str(each.message) for each in told if issubclass(each.category, DoubtWarning)] != []
