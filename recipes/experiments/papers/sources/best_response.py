"""Wang and Li, 2020."""

from ..claims import Paper
from .slopes import slope_claim

PAPER = Paper(
    name="best_response",
    short="Best response (Wang and Li, 2020)",
    citation="Yuanhao Wang and Jian Li. Improved Algorithms for Convex-Concave Minimax Optimization. NeurIPS 2020.",
    idea="Players that are weakly coupled converge quickly if they take turns to respond as well as they can. Two "
    "accelerated proximal loops reduce any strongly convex-concave game to such games, so that the cost depends on "
    "each player's smoothness and on the coupling apart.",
    classes=["ProximalBestResponse", "AlternatingBestResponse"],
    claims=[
        slope_claim(
            "The main bound",
            "If the coupling is weak, proximal best response's cost grows only as the square root of the condition "
            "numbers.",
            "√max(κx, κy) + ⁴√(κx κy κxy²) + κxy",
            "proximal_best_response",
            [
                "The bound is the one for a game whose dual is rescaled, so that both players are equally smooth.",
                "It runs in practical mode, which keeps the outer loops but solves their subproblems from a warm "
                'start and less exactly. mode="theory" has the constants of the proof, and is far slower.',
            ],
        )
    ],
)
