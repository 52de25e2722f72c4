import gc
import os

import pytest
import torch

# The games are tiny, and several test processes share the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or every full collection, and every search for modules, walks thousands of collected tests


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return request.param


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing is most of a smoke run's time."""
    monkeypatch.setattr("torch_minimax.recipes.figures._draw", lambda *args: None)
