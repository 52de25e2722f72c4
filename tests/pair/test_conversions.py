"""Converted loops equal those written by hand with stock optimizers."""

from collections import Counter

import pytest
import torch

from benchmarks.speed.user_loops import LOOPS


def trained(loop, steps):
    """The final state, and the forward and backward passes through each network."""
    passes = Counter()

    def count(network, inputs, output):
        index = list(loop.networks).index(network)
        passes[index, "forward"] += 1
        if output.requires_grad:
            output.register_hook(lambda grad: passes.update([(index, "backward")]))

    for network in loop.networks:
        network.register_forward_hook(count)
    for _ in range(9):
        next(steps)
    return loop.result(), passes


@pytest.mark.parametrize("check_finite", [True, False])
@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.filterwarnings("error")
def test_same_parameters_buffers_and_passes(name, check_finite):
    first, second, untrained = (LOOPS[name](2, 8, torch.float64) for _ in range(3))
    expected, expected_passes = trained(first, first.by_hand())
    found, passes = trained(second, second.converted(check_finite=check_finite))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)
    assert passes == expected_passes and passes[0, "backward"] >= 9
    assert not any(torch.equal(value, found[key]) for key, value in untrained.networks.state_dict().items())
