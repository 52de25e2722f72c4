"""Gradient descent-ascent: simultaneous, alternating and smoothed."""

from functools import partial

from typing_extensions import Unpack

from ..errors import count
from ..pair import Dual, Options, Oracle, Pair
from ..players import OptimisticPlayer, SmoothedPlayer
from ..players.groups import Params


class GDA(Pair):
    r"""Simultaneous gradient descent-ascent.

    .. math:: z \gets P(z - \eta F(z)), \qquad F = (\nabla_x f, -\nabla_y f)

    One closure call a step. It spirals outwards on bilinear games; with an entropic simplex and
    ``average="uniform"`` it is the primal-dual gradient method of :cite:t:`nemirovski2009`.
    The arguments are those of :class:`Pair`.

    >>> import torch, torch_minimax as tm
    >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    >>> tm.GDA([x], [y], lr=0.5).step(lambda: x @ y)
    tensor(1.)
    >>> x.item(), y.item()
    (0.5, 1.5)
    """

    steps_alone = simultaneous = takes_players = True
    oracle_calls = 1

    def _step(self, oracle: Oracle) -> None:
        primal_grad, dual_grad = oracle.both()
        self.primal.descend(primal_grad)
        self.dual.descend(dual_grad)


class OptimisticGDA(GDA):
    r"""Optimistic GDA: a step that corrects for the gradient's latest change.

    .. math:: z \gets P(z - \eta (2 F_t - F_{t-1})), \qquad F_{-1} = F_0

    One closure call a step; converges on monotone games for :math:`\eta < 1/(2L)`. Over a base optimizer the
    optimism applies to the base's update. The arguments are those of :class:`Pair`.

    Reference: :cite:t:`popov1980`; :cite:t:`daskalakis2018`.
    """

    primal_rule = dual_rule = OptimisticPlayer


class AlternatingGDA(Pair):
    r"""The players take turns, as in the usual GAN loop.

    .. math::

        x \gets P(x - \eta_x \nabla_x f(x, y)), \quad\text{then}\quad y \gets P(y + \eta_y \nabla_y f(x, y))

    With ``dual_steps=k`` it is multi-step GDA :cite:p:`nouiehed2019`.
    A step is ``1 + dual_steps`` closure calls, each differentiated for one player.

    Args:
        dual_steps: dual steps per primal step.
        dual_first: let the dual move first, as a GAN's critic usually does.
    """

    steps_alone = takes_players = True

    def __init__(
        self,
        primal: Params,
        dual: Dual,
        lr: float,
        dual_lr: float | None = None,
        dual_steps: int = 1,
        dual_first: bool = False,
        **options: Unpack[Options],
    ) -> None:
        self.dual_steps, self.dual_first = count("dual_steps", dual_steps), dual_first
        super().__init__(primal, dual, lr, dual_lr, **options)

    @property
    def oracle_calls(self) -> int:  # type: ignore[override]
        return 1 + self.dual_steps

    def _step(self, oracle: Oracle) -> None:
        dual_turns = [self.dual] * self.dual_steps
        for player in [*dual_turns, self.primal] if self.dual_first else [self.primal, *dual_turns]:
            player.descend(oracle.of(player))


class SmoothedAGDA(AlternatingGDA):
    r"""Alternating GDA with x pulled towards a slow average of itself, which damps cycling.

    .. math::

        x \gets P(x - \eta_x (\nabla_x f + p (x - a))), \qquad y \gets P(y + \eta_y \nabla_y f)

        a \gets a + \beta (x - a)

    Two closure calls a step. The anchor ``a`` starts at x.

    Args:
        p: the strength of the pull; the theory takes twice the smoothness constant.
        beta: the anchor's rate, in (0, 1]. 1 gives alternating GDA.
        dual_first: let the dual move first.

    Reference: :cite:t:`zhang2020smoothed`; :cite:t:`yang2022`.
    """

    def __init__(
        self,
        primal: Params,
        dual: Dual,
        lr: float,
        dual_lr: float | None = None,
        p: float = 1.0,
        beta: float = 0.5,
        dual_first: bool = False,
        **options: Unpack[Options],
    ) -> None:
        self.primal_rule = partial(SmoothedPlayer, p=p, beta=beta)
        super().__init__(primal, dual, lr, dual_lr, dual_first=dual_first, **options)
