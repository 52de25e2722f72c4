"""Each single-loop rule against the same formulas worked in NumPy, with active bounds."""

from functools import partial

import numpy as np
import pytest
import torch
from table import play, scalars

import torch_minimax as tm

START, ETA, STEPS = np.array([0.9, -0.4]), np.array([0.1, 0.2]), 8
MU, L, COUPLING = np.array([1.0, 0.5]), np.array([4.0, 2.0]), 3.0
CONSTANTS = tm.Constants(mu_x=1, mu_y=0.5, L_x=4, L_y=2, L_xy=3)
RATES = {"lr": 0.1, "dual_lr": 0.2}


def f(x, y):
    return x**2 + x.sin() + 3 * x * y - 0.5 * y**2 - y


def F(z):
    return np.array([2 * z[0] + np.cos(z[0]) + 3 * z[1], z[1] + 1 - 3 * z[0]])


def P(z):
    return np.clip(z, [0.2, -0.5], [1.0, 0.1])


def gda(z):
    while True:
        yield (z := P(z - ETA * F(z)))


def alternating(z, order=(0, 1), p=0.0, beta=1.0):
    anchor = z[0]
    while True:
        for side in order:
            pull = np.array([p * (z[0] - anchor), 0])
            z = np.where(np.arange(2) == side, P(z - ETA * (F(z) + pull)), z)
        anchor += beta * (z[0] - anchor)
        yield z


def extragradient(z, reach=1):
    while True:
        yield (z := P(z - ETA * F(P(z - reach * ETA * F(z)))))


def optimistic(z):
    previous = F(z)
    while True:
        z, previous = P(z - ETA * (2 * F(z) - previous)), F(z)
        yield z


def reflected(z):
    previous = z
    while True:
        z, previous = P(z - ETA * F(2 * z - previous)), z
        yield z


def dual_extrapolation(z, mu=0.0):
    # Written with Nesterov and Scrimali's growing weights, not the recursion that the library uses.
    total, weight = z / ETA, 1 / ETA
    while True:
        u = P(total / weight)
        w = P(u - ETA * F(u))
        share = weight * ETA
        total, weight = total + share * (mu * w - F(w)), weight + share * mu
        yield w


def anchored(z):
    first = P(z - ETA * F(z))
    z, normal = first, (z - ETA * F(z) - first) / ETA
    for t in range(STEPS):
        center = z + 2 / (t + 3) * (first - z)
        moved = center - ETA * F(center - ETA * (F(z) + normal))
        z, normal = P(moved), (moved - P(moved)) / ETA
        yield z


def fast(z, rho):
    first, normal, rho = z, 0, rho * ETA / ETA[0]
    for k in range(STEPS):
        b, G = 1 / (k + 1), F(z) + normal
        center = z + b * (first - z)
        moved = center - ETA * F(center - (1 - b) * (ETA + 2 * rho) * G) - 2 * rho * (1 - b) * G
        z, normal = P(moved), (moved - P(moved)) / ETA
        yield z


def egda(z, current=False, theorem=False):
    (x, y), u, before = z, z[1] + 0.1, z[1]
    while True:
        at_u = -F([x, u])[1]
        difference = at_u + F([x, before])[1]
        u = y + 0.3 * difference
        step = min(0.3 * difference**2 / (2 * at_u**2), *ETA) if theorem else ETA[1]
        moved = P([x - ETA[0] * F([x, y])[0], y + step * (-F([x, u])[1] if current else at_u)])
        x, y, before = moved[0], 0.6 * y + 0.4 * moved[1], y
        yield np.array([x, y])


def mirror_prox(z):
    lam = (L / MU).sum() + COUPLING / np.sqrt(MU.prod())
    while True:
        w = P(z - F(z) / (lam * MU))
        yield (z := P((lam * z + w - F(w) / MU) / (lam + 1)))


def lifted(z):
    lag, c = np.sqrt(L / MU - 1), COUPLING / np.sqrt(MU.prod())
    theta, eta = (lag.sum() + 2 * c) / (lag.sum() + 2 * c + 1), 1 / (MU * (lag + 2 * c))
    under, previous = z, None
    while True:
        g = np.array([F([under[0], z[1]])[0], F([z[0], under[1]])[1]]) - MU * under
        direction, previous = g if previous is None else (1 + theta) * g - theta * previous, g
        z = P((z - eta * direction) / (1 + eta * MU))
        under = (lag * under + z) / (lag + 1)
        yield z


def coin_betting(z, bound=6.0):
    first, bet, wealth, total = z, z, np.ones(2), np.zeros(2)
    for t in range(1, STEPS + 1):
        scaled = F(z) / bound
        g = (scaled + np.abs(scaled) * np.sign(bet - z)) / 2
        wealth, total = wealth - g * (bet - first), total + g
        bet = first - wealth * total / (t + 1)
        yield (z := P(bet))


def lookahead(z):
    while True:
        inner = gda(z)
        yield next(inner)
        yield (z := z + 0.3 * (next(inner) - z))


def lookahead_twice(z):
    inner = lookahead(z)
    yield from (next(inner) for _ in range(STEPS - 1))
    yield z + 0.6 * (next(inner) - z)


def hybrid(z):
    ratio, before = np.sqrt(MU[0] / MU[1]), z[1]
    eta = 1 / (L + COUPLING * np.array([ratio, 1 / ratio]))
    while True:
        x = P(z - eta * F([z[0], z[1] + (1 - eta * MU).max() * (z[1] - before)]))[0]
        z, before = np.array([x, P(z - eta * F([x, z[1]]))[1]]), z[1]
        yield z


_egda = partial(tm.EGDA, beta=0.3, tau=0.6, offset=0.1, **RATES)
CASES = {
    "GDA": (partial(tm.GDA, **RATES), gda),
    "alternating": (partial(tm.AlternatingGDA, **RATES), alternating),
    "multi-step": (partial(tm.AlternatingGDA, dual_steps=2, **RATES), partial(alternating, order=(0, 1, 1))),
    "dual first": (partial(tm.AlternatingGDA, dual_first=True, **RATES), partial(alternating, order=(1, 0))),
    "smoothed": (partial(tm.SmoothedAGDA, p=2, beta=0.3, **RATES), partial(alternating, p=2, beta=0.3)),
    "smoothed over SGD": (
        partial(tm.SmoothedAGDA, p=2, beta=0.3, base=torch.optim.SGD, **RATES),
        partial(alternating, p=2, beta=0.3),
    ),
    "extragradient": (partial(tm.ExtraGradient, **RATES), extragradient),
    "EG+": (partial(tm.ExtraGradientPlus, lookahead=3, **RATES), partial(extragradient, reach=3)),
    "EG+ over SGD": (partial(tm.ExtraGradientPlus, base=torch.optim.SGD, **RATES), partial(extragradient, reach=2)),
    "optimistic": (partial(tm.OptimisticGDA, **RATES), optimistic),
    "optimistic over SGD": (partial(tm.OptimisticGDA, base=torch.optim.SGD, **RATES), optimistic),
    "reflected": (partial(tm.ReflectedGDA, **RATES), reflected),
    "dual extrapolation": (partial(tm.DualExtrapolation, **RATES), dual_extrapolation),
    "weighted": (partial(tm.DualExtrapolation, mu=0.5, **RATES), partial(dual_extrapolation, mu=0.5)),
    "anchored": (partial(tm.ExtraAnchoredGradient, **RATES), anchored),
    "fast": (partial(tm.FastExtraGradient, **RATES), partial(fast, rho=0)),
    "fast with rho": (partial(tm.FastExtraGradient, rho=-0.02, **RATES), partial(fast, rho=-0.02)),
    "EGDA": (_egda, egda),
    "EGDA at the new prediction": (partial(_egda, correction="current"), partial(egda, current=True)),
    "EGDA by Theorem 1": (partial(_egda, step_rule="theorem"), partial(egda, theorem=True)),
    "mirror prox": (partial(tm.MirrorProx, constants=CONSTANTS), mirror_prox),
    "lifted": (partial(tm.LiftedPrimalDual, constants=CONSTANTS), lifted),
    "coin betting": (partial(tm.CoinBetting, grad_bound=6.0), coin_betting),
    "lookahead": (lambda *a, **k: tm.Lookahead(tm.GDA(*a, **RATES, **k), 2, 0.3), lookahead),
    "lookahead twice": (
        lambda *a, **k: tm.Lookahead(tm.Lookahead(tm.GDA(*a, **RATES, **k), 2, 0.3), STEPS, 0.6),
        lookahead_twice,
    ),
    "hybrid with smooth terms": (partial(tm.PrimalDualHybridGradient, constants=CONSTANTS), hybrid),
}


@pytest.mark.parametrize("name", CASES)
def test_matches_numpy(name):
    make, reference = CASES[name]
    x, y = scalars(*START)
    game = make([x], [y], constraint=tm.Box(0.2, 1), dual_constraint=tm.Box(-0.5, 0.1))
    iterates = reference(START)
    for _ in range(STEPS):
        game.step(lambda: f(x, y))
        np.testing.assert_allclose([x.item(), y.item()], next(iterates), atol=1e-13, equal_nan=False)


def test_pdhg_is_chambolle_and_pocks_strongly_convex_algorithm():
    x, y = scalars(*START)
    constants = tm.Constants(mu_x=4, mu_y=1, L_xy=3)
    game = tm.PrimalDualHybridGradient([x], [y], constants, constraint=tm.SquaredL2(4), dual_constraint=tm.SquaredL2(1))
    rate = 2 * np.sqrt(4 * 1) / 3
    (u, v), before, tau, sigma = START, START[1], rate / 8, rate / 2
    for _ in range(STEPS):
        game.step(lambda: 3 * x * y)
        u = (u - tau * 3 * (v + (v - before) / (1 + rate / 2))) / (1 + 4 * tau)
        v, before = (v + sigma * 3 * u) / (1 + sigma), v
        np.testing.assert_allclose([x.item(), y.item()], [u, v], atol=1e-13)


class NumpyAdam:
    def __init__(self):
        self.m, self.v, self.t = 0, 0, 0

    def __call__(self, g):
        self.m, self.v, self.t = 0.5 * self.m + 0.5 * g, 0.9 * self.v + 0.1 * g**2, self.t + 1
        return -ETA * self.m / (1 - 0.5**self.t) / (np.sqrt(self.v / (1 - 0.9**self.t)) + 1e-8)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("method", [tm.ExtraGradient, tm.OptimisticGDA])
def test_over_adam(method, fused):
    x, y = scalars(*START)
    game = method([x], [y], base=partial(torch.optim.Adam, betas=(0.5, 0.9), fused=fused), **RATES)
    z, adam, previous = START, NumpyAdam(), None
    for _ in range(STEPS):
        game.step(lambda: f(x, y))
        update = adam(F(z))
        if method is tm.ExtraGradient:
            z = z + adam(F(z + update))
        else:
            z, previous = z + 2 * update - (update if previous is None else previous), update
        np.testing.assert_allclose([x.item(), y.item()], z, atol=1e-7)


def test_fused_base_with_channels_last_and_broadcast_gradients():
    start, data = torch.randn(4, 3, 2, 2), torch.randn(4, 3, 2, 2)
    ends = []
    for fused, layout in ((False, torch.contiguous_format), (True, torch.channels_last)):
        x, y = start.clone(memory_format=layout).requires_grad_(), torch.zeros(3, requires_grad=True)
        game = tm.GDA([x], [y], 0.1, base=partial(torch.optim.Adam, fused=fused))
        play(game, lambda: x.contiguous().flatten() @ data.flatten() + y.sum(), 3)
        ends.append(torch.cat([x.flatten(), y]))
    torch.testing.assert_close(*ends)


def test_entropic_step_is_multiplicative():
    (x,), weights = scalars(1), torch.tensor([0.2, 0.8], dtype=torch.float64, requires_grad=True)
    tm.GDA([x], [weights], 0.5, dual_constraint=tm.Simplex(geometry="entropy")).step(
        lambda: x * weights[0] - weights[1]
    )
    expected = np.array([0.2, 0.8]) * np.exp([0.5, -0.5])
    np.testing.assert_allclose(weights.detach(), expected / expected.sum())


def test_coin_betting_on_the_simplex_is_algorithm_4():
    rewards, prior = np.random.default_rng(0).uniform(-1, 1, (20, 3)), np.array([0.5, 0.3, 0.2])
    p = torch.tensor(prior, requires_grad=True)
    player = tm.players.CoinBettingPlayer([p], grad_bound=1.0, maximize=True, constraint=tm.Simplex())
    total, winnings, bet, expected = np.zeros(3), np.zeros(3), np.zeros(3), prior
    for t, reward in enumerate(rewards, 1):
        p.grad = torch.tensor(reward)
        player.step()
        g = (reward - reward @ expected) / 2
        g = np.where(bet > 0, g, np.maximum(g, 0))
        total, winnings = total + g, winnings + g * bet
        bet = total / (t + 1) * (1 + winnings)
        expected = prior * np.maximum(bet, 0) / (prior @ np.maximum(bet, 0))
        np.testing.assert_allclose(p.detach(), expected, atol=1e-13)


def test_coin_betting_restarts_from_its_average_at_doubling_lengths():
    x, y = scalars(*START)
    game, visited = tm.CoinBetting([x], [y], restart=3), []
    for length in (3, 6, 12):
        for _ in range(length):
            visited.append(x.item())
            game.step(lambda: f(x, y))
        assert x.item() == pytest.approx(np.mean(visited[-length:]))


def test_coin_betting_clips_with_one_warning():
    x, y = scalars(0, 0)
    game = tm.CoinBetting([x], [y], grad_bound=1.0)
    with pytest.warns(UserWarning, match="exceeded grad_bound") as caught:
        game.step(lambda: 50 * x + 0 * y)
        assert x.item() == -0.25
        play(game, lambda: 50 * x + 0 * y, 3)
    assert len(caught) == 1


@pytest.mark.parametrize("average", ["uniform", 0.9])
def test_average(average):
    x, y = scalars(*START)
    game, iterates = tm.GDA([x], [y], average=average, **RATES), []
    for _ in range(STEPS):
        game.step(lambda: f(x, y))
        iterates.append(y.item())
    weights = np.full(STEPS, 1 / STEPS) if average == "uniform" else 0.1 * 0.9 ** np.arange(STEPS)[::-1]
    weights[0] += 1 - weights.sum()
    with game.averaged():
        assert y.item() == pytest.approx(weights @ iterates)
        with pytest.raises(RuntimeError, match="inside averaged"):
            game.step(lambda: f(x, y))
    assert y.item() == iterates[-1]
