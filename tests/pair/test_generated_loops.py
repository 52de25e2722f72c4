"""A pair does what stock optimizers do, in generated programs. Any warning is a failure too."""

import os

import pytest
from helpers.generating import examples
from helpers.loops.converted import compare
from helpers.loops.program import programs
from hypothesis import Phase, given

pytestmark = pytest.mark.filterwarnings("ignore::hypothesis.errors.HypothesisWarning")


@examples(70)
@given(programs())
def test_a_pair_equals_stock_optimizers(program):
    compare(program)


def nothing(*args, **options):
    pass


#: What is switched off, and the programs that show it soonest. With EXAMPLES set, any program is tried.
FAULTS = {
    "outside tensors get nothing": (
        "stock.external_gradients.ExternalGradients.deliver",
        lambda p: p.encoder,
    ),
    "an initialisation is wiped": (
        "stock.initialisation.Initialisation.pass_succeeded",
        lambda p: "act norm" in sum(p.layers, ()),
    ),
    "a look-ahead leaves its mark": ("players.module_buffers.Snapshot.put_back", lambda p: p.method == "extragradient"),
    "a replaced layer is not followed": ("stock.layers.Layers.follow", lambda p: "replace dual" in p.events),
    "state.clear() does nothing": ("stock.state_view.StateView.clear", lambda p: "clear both" in p.events[1:]),
    "the dual's gradients pile up": (
        "stock.spent_gradients.SpentGradients.watch",
        lambda p: p.clearing == "the generator's",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(fault, monkeypatch):
    place, shows = FAULTS[fault]
    monkeypatch.setattr(f"torch_minimax.{place}", nothing)

    def run(program):
        if shows(program) or "EXAMPLES" in os.environ:
            compare(program)

    with pytest.raises((AssertionError, RuntimeError, UserWarning)):
        examples(5000, phases=[Phase.generate])(given(programs())(run))()
