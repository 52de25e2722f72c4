"""Kovalev and Gasnikov, 2022."""

from ..claims import Paper
from .slopes import slope_claim

PAPER = Paper(
    name="foam",
    short="FOAM (Kovalev and Gasnikov, 2022)",
    citation="Dmitry Kovalev and Alexander Gasnikov. The First Optimal Algorithm for Smooth and "
    "Strongly-Convex-Strongly-Concave Minimax Optimization. NeurIPS 2022.",
    idea="Conjugating one player turns the game into a minimisation, which an accelerated proximal method solves. An "
    "anchored extragradient loop takes each proximal step, and so avoids the extra logarithms of earlier methods.",
    classes=["FOAM"],
    claims=[
        slope_claim(
            "Corollary 1",
            "FOAM's cost grows as the geometric mean of the two players' condition numbers.",
            "max(Lx, Ly, Lxy)/√(μx μy)",
            "foam",
            [
                "It runs in practical mode, whose inner loop starts warm and takes larger steps, but meets the "
                'paper\'s own test (31). mode="theory" has the printed steps, and is far slower.',
                "The parameters hold the fast sequence, since the one that the paper returns may be infeasible.",
            ],
        )
    ],
)
