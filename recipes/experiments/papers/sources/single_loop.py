"""He's slides of 2022, on Yang et al. and Thekumparampil et al."""

from collections.abc import Iterator

from ..claims import Claim, Numbers, Paper, Part, lower_by
from .slopes import slope_claim


def _smoothing_helps(run: Numbers) -> Iterator[Part]:
    smoothed, plain = (run.seeds(method, "late_distance") for method in ("smoothed_agda", "alternating_gda"))
    yield lower_by(0.5, "Smoothed-AGDA's late distance is {} AGDA's", smoothed, plain)


def _wgan(generator: str, iterations: int) -> Claim:
    return Claim(
        figure=f"Toy WGAN, {generator} generator",
        experiment=f"wgan_{generator}",
        text=f"Smoothed-AGDA converges faster than alternating GDA (AGDA) on a WGAN with a {generator} generator.",
        rule="The late distance is that of the generated mean and deviation from the real ones, as a geometric mean "
        "over the last fifth of the steps. The claim holds if it is half of AGDA's or less, with an interval over "
        "seeds that excludes no gain. It fails if the interval excludes a half.",
        parts=_smoothing_helps,
        shown={"convergence": "The median over seeds, in a band from the lowest to the highest."},
        needs={"iterations": iterations, "seeds": 3},
        departures=["None in the rule. The step sizes are those of the authors' code, so no method is tuned here."],
    )


PAPER = Paper(
    name="single_loop",
    short="Single loops (He, 2022)",
    citation="Niao He. Are Single-Loop Algorithms Sufficient for Unbalanced Minimax Optimization? Slides, Simons "
    "Workshop on Adversarial Approaches in Machine Learning, 2022. They present Yang et al. and Thekumparampil et "
    "al., both AISTATS 2022.",
    idea="Methods with one loop can match the rates of nested ones. Smoothed-AGDA pulls the primal towards a slow "
    "average of itself, and the lifted primal-dual method rewrites each player's smooth term as a bilinear game.",
    classes=["SmoothedAGDA", "LiftedPrimalDual"],
    claims=[
        _wgan("linear", 20_000),
        _wgan("neural", 50_000),
        slope_claim(
            "Theorem on the lifted method",
            "The lifted primal-dual method's cost matches the lower bound on games with a bilinear coupling.",
            "√κx + κxy + √κy",
            "lifted_primal_dual",
            ["The update divides by 1 + ημ. The slides' simplified one does not, and converges to another point."],
        ),
    ],
)
