"""A pair does what stock optimizers do, in generated programs. Any warning is a failure too."""

import pytest
from helpers.generating import examples
from helpers.loops.converted import compare
from helpers.loops.program import programs
from hypothesis import Phase, given

pytestmark = pytest.mark.filterwarnings("ignore::hypothesis.errors.HypothesisWarning")


@examples(150)
@given(programs())
def test_a_pair_equals_stock_optimizers(program):
    compare(program)


def nothing(*args, **options):
    pass


FAULTS = {
    "outside tensors get no gradient": "pair.outside.Outside.deliver",
    "an initialisation is wiped": "pair.first_use.FirstUse.keep",
    "a look-ahead leaves its mark": "players.module_buffers.Snapshot.put_back",
    "a replaced layer is not followed": "players.layers.Layers.follow",
    "state.clear() does nothing": "players.state_view.StateView.clear",
    "the dual's gradients pile up": "pair.spent.SpentGradients.watch",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(fault, monkeypatch):
    monkeypatch.setattr(f"torch_minimax.{FAULTS[fault]}", nothing)
    with pytest.raises((AssertionError, RuntimeError, UserWarning)):
        examples(1000, phases=[Phase.generate])(given(programs())(compare))()
