"""Liu, Shang, An, Liu, Liu and Lin, 2023."""

import math
from collections.abc import Iterator

from ..claims import Claim, Numbers, Paper, Part, lower_by, short

_NAMES = {
    "gda": "GDA",
    "extragradient": "extragradient",
    "fast_extragradient": "FEG",
    "extra_anchored_gradient": "EAG",
    "mgda": "MGDA",
    "smoothed_agda": "Smoothed-GDA",
    "egda": "EGDA",
}
_CONSTANT_STEP = (
    "The dual step is constant. That of Theorem 1 is proportional to the squared gradient difference, which shrinks "
    "geometrically, so that y stops moving."
)
_NO_SETTINGS = (
    "The paper's main text gives neither a start nor step sizes. We start at (1, 1), and each method gets the best "
    "pair from one grid."
)
_TUNED = "Every method at its own best pair of step sizes. The verdict rests on this."
_SAME_STEP = (
    "The only setting that the paper's text names is the same step size for all. Here every method and both players "
    "take the one that suits EGDA best."
)


def _iterations(run: Numbers, method: str) -> tuple[float, float]:
    """The least and the most that it can need."""
    found = run.one(method, "iterations")
    return run.config["iterations"] + 1 if math.isinf(found) and _is_finite(run, method) else found, found


def _is_finite(run: Numbers, method: str) -> bool:
    return math.isfinite(run.one(method, "squared_distance"))


def _much_faster(run: Numbers, rivals: list[str]) -> Part:
    """EGDA needs at most two thirds of each rival's iterations."""
    counts = {method: _iterations(run, method) for method in ("egda", *rivals)}
    least, most = counts["egda"]
    wins = most < math.inf and all(3 * most <= 2 * counts[rival][0] for rival in rivals)
    loses = any(3 * least > 2 * counts[rival][1] for rival in rivals)
    words = {
        method: f"{low:,.0f}" if high < math.inf else f"over {low - 1:,}" if low < math.inf else "diverged"
        for method, (low, high) in counts.items()
    }
    listed = ", ".join(f"{_NAMES[method]} {each}" for method, each in words.items())
    evidence = f"Iterations to a squared distance of {run.config['target']:g}: {listed}."
    return Part(True if wins else False if loses else None, evidence)


def _fastest(run: Numbers) -> Iterator[Part]:
    yield _much_faster(run, ["gda", "extragradient", "fast_extragradient"])


def _faster_and_steadier(run: Numbers) -> Iterator[Part]:
    yield _much_faster(run, ["extra_anchored_gradient"])
    yield _much_faster(run, ["gda"])
    egda, gda = (run.one(method, "same_step_squared_distance") for method in ("egda", "gda"))
    yield Part(
        gda > 100 * max(egda, run.config["target"]),
        f"At the same step of {short(run.one('egda', 'same_step_lr'))}, GDA ends at a squared distance of "
        f"{short(gda)} and EGDA at {short(egda)}.",
    )


def _trains_faster(run: Numbers) -> Iterator[Part]:
    pairs = [(first, second) for first in ("egda", "smoothed_agda") for second in ("gda", "mgda")]
    for first, second in (*pairs, ("egda", "smoothed_agda")):
        subject = f"{_NAMES[first]}'s early loss is {{}} {_NAMES[second]}'s"
        yield lower_by(0.1, subject, run.seeds(first, "early_loss"), run.seeds(second, "early_loss"))


PAPER = Paper(
    name="egda",
    short="EGDA (Liu et al., 2023)",
    citation="Yuanyuan Liu, Fanhua Shang, Weixin An, Junhao Liu, Hongying Liu and Zhouchen Lin. A Single-Loop "
    "Accelerated Extra-Gradient Difference Algorithm with Improved Complexity Bounds for Constrained Minimax "
    "Optimization. NeurIPS 2023.",
    idea="EGDA is gradient descent-ascent (GDA) whose dual step is damped, and takes its gradient at a point that is "
    "predicted from a difference of two gradients. The paper bounds its cost on constrained games that are neither "
    "convex nor concave.",
    classes=["EGDA"],
    claims=[
        Claim(
            figure="Figure 1",
            experiment="pl_game",
            text="EGDA is significantly faster than GDA, extragradient and fast extragradient (FEG) on a "
            "nonconvex-nonconcave game.",
            rule="It holds if EGDA needs at most two thirds of the iterations of each of the three.",
            parts=_fastest,
            shown={"convergence": _TUNED, "same_step": _SAME_STEP},
            needs={"grid.size": 15, "iterations": 300},
            departures=[_CONSTANT_STEP, _NO_SETTINGS],
        ),
        Claim(
            figure="Figure 2",
            experiment="softplus_game",
            text="EGDA is much faster than extra anchored gradient (EAG) and GDA on a convex-concave game, where GDA "
            "with the same step size may not converge.",
            rule="EGDA needs at most two thirds of EAG's iterations, and of GDA's. At the same step size, GDA ends at "
            "over 100 times EGDA's squared distance.",
            parts=_faster_and_steadier,
            shown={
                "convergence": "Every method at its own best pair of step sizes. Alternating GDA and extragradient "
                "are not in the paper's figure.",
                "trajectories": "Their paths, at those step sizes.",
                "same_step": _SAME_STEP,
            },
            needs={"grid.size": 15, "iterations": 1000},
            departures=[_CONSTANT_STEP, _NO_SETTINGS],
        ),
        Claim(
            figure="Figure 3",
            experiment="finite_max",
            text="In robust training, Smoothed-GDA and EGDA converge significantly faster than GDA and multi-step "
            "GDA (MGDA), and EGDA much faster than Smoothed-GDA.",
            rule="The early loss is the held-out objective over the first fifth of the steps. Each of the five "
            "comparisons holds if it is 10% lower, with an interval over seeds that excludes no gain. It fails if the "
            "interval excludes a gain of 10%.",
            parts=_trains_faster,
            shown={
                "loss": "The objective on held-out images. hard_max, which takes each example's worst target, is not "
                "in the paper's figure.",
                "accuracy": "Accuracy under gradient attacks, which is an upper bound. The paper prints a step of "
                "0.01, with 40 iterations for FGSM and 10 for PGD: those are the two panels with that step. "
                "Ten such steps reach no further than 0.1.",
            },
            needs={"train_size": 20000, "epochs": 2, "seeds": 3},
            data=["mnist", "fashion_mnist"],
            departures=[
                _CONSTANT_STEP,
                "The paper gives no formula for the objective, and refers to Nouiehed et al., 2019. We weigh one "
                "targeted attack for each class, with weights that all examples share.",
                "scale=paper has the network, attack and step sizes of their code, and is for a GPU. The other "
                "sizes have a smaller network, a subset, a shorter attack, a smaller ε, and dual steps that were "
                "tuned alike for every method. At every size some training images are held out for the curves.",
            ],
        ),
    ],
)
