"""Liu and Orabona, 2022."""

from collections.abc import Iterator

from ..claims import Claim, Numbers, Paper, Part, short

_CORRECTED = (
    "The printed rule is corrected in three places: the wealth is won on x̃ − x₀ and not on x̃, the sums include the "
    "newest round, and the dual's projection term has the opposite sign."
)


def _needs_no_tuning(run: Numbers) -> Iterator[Part]:
    starts = sorted(run.config["starts"], reverse=True)

    def ends(method: str, prefix: str = "") -> list[float]:
        return [run.one(method, f"{prefix}distance_from_{start}") for start in starts]

    def listed(values: list[float]) -> str:
        return " and ".join(map(short, values))

    own, restarted = ends("coin_betting"), ends("coin_betting_restart")
    theory, tuned = ends("gda", "theory_"), ends("gda")
    opening = f"From the starts {' and '.join(map(str, starts))}, coin betting ends at distances of {listed(own)}"
    yield Part(all(a < b for a, b in zip(own, theory)), f"{opening}, and GDA with c = 2 at {listed(theory)}.")
    yield Part(all(a < 5 * b for a, b in zip(own, tuned)), f"GDA with its best c ends at {listed(tuned)}.")
    yield Part(all(a < b for a, b in zip(restarted, own)), f"With a restart, coin betting ends at {listed(restarted)}.")
    nearer = own[-1] < own[0]
    yield Part(nearer if starts[1:] else None, f"The closer start {'ends' if nearer else 'does not end'} closer.")


def _beats_the_gradient_method(run: Numbers) -> Iterator[Part]:
    metrics = "objective", "train_loss", "test_loss"
    own, printed = ([run.one(method, each) for each in metrics] for method in ("coin_betting", "gda_paper"))
    yield Part(
        all(a < b for a, b in zip(own, printed)),
        f"On {run.config['data']['name']}, coin betting's objective, training loss and test loss are "
        f"{', '.join(map(short, own))}. At the paper's step sizes the baseline's are {', '.join(map(short, printed))}.",
    )
    tuned = run.one("gda", "objective")
    yield Part(own[0] < tuned, f"Tuned, the baseline's objective is {tuned:.4g} to coin betting's {own[0]:.4g}.")


PAPER = Paper(
    name="coin_betting",
    short="Coin betting (Liu and Orabona, 2022)",
    citation="Mingrui Liu and Francesco Orabona. On the Initialization for Convex-Concave Min-max Problems. ALT 2022.",
    idea="Each player bets a share of its winnings on the gradients so far, and so needs no step size. The error of "
    "the average then depends on the start's distance from the saddle, and not on the size of the domain.",
    classes=["CoinBetting"],
    claims=[
        Claim(
            figure="Figure 1",
            experiment="nonsmooth_game",
            text="Without tuning, coin betting beats GDA at its theoretical step size and is comparable to GDA at its "
            "best. A restart helps, and so does a closer start.",
            rule="From every start, coin betting ends closer than GDA with c = 2, and within five times the distance "
            "of GDA's best. The restarted method ends closer still. The closer start ends closer.",
            parts=_needs_no_tuning,
            shown={"convergence": "The paper's own game, starts, step sizes and length."},
            needs={"iterations": 200_000},
            departures=[_CORRECTED],
        ),
        Claim(
            figure="Figure 2",
            experiment="dro",
            text="Coin betting significantly outperforms the primal-dual gradient method on distributionally robust "
            "classification.",
            rule="Coin betting ends below the baseline at the paper's step sizes, in the objective and in both mean "
            "losses. Its objective is also below that of the baseline at the best step sizes of a grid.",
            parts=_beats_the_gradient_method,
            shown={
                "convergence": "gda_paper has the paper's own step sizes, and gda is tuned. coin_betting scales its "
                "gradients by the largest row norm, and coin_betting_adaptive by the largest seen. The paper's λ is "
                "0.0001, and the start's objective is 1."
            },
            needs={"iterations": 1000},
            data=["dna", "mnist", "sensit", "gisette", "protein", "letter", "madelon", "pendigits"],
            departures=[
                _CORRECTED,
                "Problem (26) adds the dual's penalty, which makes it convex in the maximiser. We subtract it.",
                "The paper gives no values for the gradients' norms in the baseline's steps. We take the largest row "
                "norm G for the primal, and the bound 1 + RG + λ for the dual.",
            ],
        ),
    ],
)
