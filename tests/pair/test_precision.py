"""Mixed precision, for every algorithm."""

import torch
from helpers.steps import failing_on, without_counter
from table import assert_same, each, play, played, with_adam

import torch_minimax as tm


@each()
def test_grad_scaler(row, device):
    options = {"dtype": torch.float32, "device": device, **with_adam(row)}
    scaler = torch.amp.GradScaler(device, init_scale=4.0, growth_interval=1)
    model, game = played(row, 0, **options)
    play(game, model, 2, scaler=scaler)
    assert scaler.get_scale() == 16 and not game.skipped
    assert_same(model.snapshot(), played(row, 2, **options)[0].snapshot())

    point, state = model.snapshot(), without_counter(game)
    # The gradient passes through fp16, where 16 times 1e4 overflows, in the step's last pass.
    game.step(failing_on(row.calls or 2, model, lambda value: (value / 1e4).half().float() * 1e4), scaler=scaler)
    assert game.skipped and scaler.get_scale() == 8
    assert_same(model.snapshot(), point)
    assert_same(without_counter(game), state)
    game.step(model, scaler=scaler)
    assert_same(model.snapshot(), played(row, 3, **options)[0].snapshot())


@each()
def test_autocast_never_serves_stale_weights(row, device):
    def final(cache):
        x, y = (torch.full((2, 2), value, device=device, requires_grad=True) for value in (1.0, -0.5))
        game, eye = row([x], [y]), torch.eye(2, device=device)

        def closure():
            u, v = (torch.nn.functional.linear(eye, weight).float() for weight in (x, y))
            return (u * u - v * v / 2 + 0.3 * u * v).sum()

        with torch.autocast(device, torch.bfloat16, cache_enabled=cache):
            play(game, closure, 3)
            return torch.cat([x, y]), closure()

    assert_same(final(True), final(False))


def test_average_of_bfloat16_parameters_is_exact():
    x, y = (torch.ones(1, dtype=torch.bfloat16, requires_grad=True) for _ in range(2))
    game = tm.GDA([x], [y], 0.0, average="uniform")
    for value in [1.0] * 500 + [2.0] * 500:
        x.data.fill_(value)
        game.step(lambda: x @ y)
    with game.averaged():
        assert x.item() == 1.5
