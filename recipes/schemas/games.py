"""The schemas of the experiments that need no network."""

from importlib import import_module

from .arguments import Required
from .common import Comparison, Seeded
from .data import Data
from .kinds import COUNT, FLAG, NAME, NON_NEGATIVE, POSITIVE, REAL, ListOf, Maybe, NameIn, OneOf, Several, Whole
from .section import Key, Of, Section


class Problem(Required):
    start = Key(ListOf(REAL, 2), "the first x and y")


class StepGrid(Section):
    low = Key(POSITIVE, "the smallest")
    high = Key(POSITIVE, "the largest")
    size = Key(COUNT, "how many, in a geometric series")


class SmoothToys(Comparison):
    """`pl_game` and `softplus_game`"""

    problem = Key(Of(Problem), "builds the game")
    iterations = Key(COUNT, "at most, for each method")
    target = Key(
        NON_NEGATIVE, "the squared distance to the saddle at which a method stops, unless it soon leaves again"
    )
    grid = Key(Of(StepGrid), "the step sizes from which every method gets its best pair")
    same_step_as = Key(
        Maybe(NAME), "if this method runs, all run again with the one step size that suits it best", None, formerly=None
    )


class NonsmoothGame(Comparison):
    """`nonsmooth_game`"""

    rho = Key(REAL, "the weight of the game's smooth terms")
    starts = Key(Several(REAL), "each is the first x and y of one panel")
    iterations = Key(COUNT, "T, for each method")
    grad_bound = Key(POSITIVE, "G, the bound on a gradient")
    step_constants = Key(ListOf(POSITIVE), "a method with an open `lr` runs with each c / (G √T)")


class ToyWGAN(Seeded, Comparison):
    """`wgan_linear` and `wgan_neural`"""

    generator = Key(OneOf("linear", "neural"), "an affine map, or a perceptron")
    iterations = Key(COUNT, "for each method and seed")
    batch_size = Key(COUNT, "draws of noise in each")
    penalty = Key(NON_NEGATIVE, "on the critic's squared norm")
    lr = Key(Maybe(NON_NEGATIVE), "the generator's step size, for a method that sets none")
    dual_lr = Key(Maybe(NON_NEGATIVE), "the critic's, likewise")


class Conditioning(Seeded, Comparison):
    """`conditioning`"""

    sweeps = Key(
        Several(NameIn(lambda: import_module("..experiments.conditioning", __package__).SWEEPS)),
        "which condition numbers grow",
    )
    points = Key(Whole(2), "in each sweep")
    reach = Key(REAL, "scales the number of decades that each sweep covers")
    size = Key(COUNT, "each player's dimension")
    tolerance = Key(POSITIVE, "the relative distance to the saddle at which a method stops")
    max_evals = Key(COUNT, "closure calls at most, for each game")
    lr_times_lipschitz = Key(POSITIVE, "for a method with an open `lr`")


class RateGrid(Section):
    r = Key(Several(NON_NEGATIVE), "`lr` is 2r / (G √T), with G the largest row norm")
    s = Key(Several(NON_NEGATIVE), "`dual_lr` is s log(n) / √T")


class DRO(Comparison):
    """`dro`"""

    data = Key(Of(Data), "a table, or images as rows of pixels")
    iterations = Key(COUNT, "T, for each method")
    radius = Key(POSITIVE, "of the ball that holds the classifier")
    rho = Key(POSITIVE, "the weight of its squared norm")
    penalty = Key(POSITIVE, "λ of the paper's setting")
    penalty_per_row = Key(Maybe(POSITIVE), "λ / n of the reweighted setting; null leaves that out")
    grid = Key(Of(RateGrid), "a method with open step sizes gets those with the lowest training objective")
    gap_iterations = Key(Whole(0), "of the solver that bounds each method's duality gap")
    optimum = Key(FLAG, "find it with a convex solver, and plot suboptimality")
