"""The curvature constants that the accelerated methods take their step sizes from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from .errors import number


@dataclass(frozen=True, kw_only=True)
class Constants:
    """Curvature bounds of f(x, y). Leave out those you do not know; a method names the ones it needs.

    Args:
        mu_x, mu_y: strong convexity in x and strong concavity in y. 0 is merely convex or
            concave; a negative value bounds how nonconvex or nonconcave f is.
        L_x, L_y: Lipschitz constants of ∇x f in x and of ∇y f in y.
        L_xy: Lipschitz constant of ∇x f in y.

    :func:`torch_minimax.estimate_constants` measures all five.
    """

    mu_x: float | None = None
    mu_y: float | None = None
    L_x: float | None = None
    L_y: float | None = None
    L_xy: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is not None:
                low = -math.inf if field.name.startswith("mu") else 0.0
                object.__setattr__(self, field.name, number(field.name, value, low))
        for side, mu, smoothness in (("x", self.mu_x, self.L_x), ("y", self.mu_y, self.L_y)):
            if mu is not None and smoothness is not None and abs(mu) > smoothness:
                raise ValueError(f"mu_{side}={mu:g} cannot exceed L_{side}={smoothness:g} in size")

    @property
    def lipschitz(self) -> float:
        """A bound on the Lipschitz constant of the whole field. It needs the three L's."""
        return Moduli.of(self, "lipschitz", mu_x=0.0, mu_y=0.0).lipschitz


class Moduli(NamedTuple):
    """Complete constants, indexed by side: 0 is the primal and 1 the dual."""

    mu: tuple[float, float]
    L: tuple[float, float]
    coupling: float

    @classmethod
    def of(cls, constants: Any, method: str, **defaults: float) -> Moduli:
        """Complete ``constants`` from ``defaults``, or say what ``method`` still needs."""
        if isinstance(constants, Mapping):
            constants = Constants(**constants)
        if not isinstance(constants, (Constants, type(None))):
            raise TypeError(f"constants must be a tm.Constants, got {constants!r}")
        known = {name: value for name, value in vars(constants or Constants()).items() if value is not None}
        values = defaults | known
        if missing := [field.name for field in fields(Constants) if field.name not in values]:
            raise ValueError(
                f"{method} needs {', '.join(missing)} in constants=tm.Constants(...); "
                "tm.estimate_constants measures them, and tm.Auto needs none"
            )
        return cls((values["mu_x"], values["mu_y"]), (values["L_x"], values["L_y"]), values["L_xy"])

    def require_convex(self, method: str, *, strongly: bool, otherwise: str = "") -> Moduli:
        relation = "> 0" if strongly else ">= 0"
        for name, mu in zip(("mu_x", "mu_y"), self.mu):
            if mu < 0 or (strongly and mu == 0):
                raise ValueError(f"{method} needs {name} {relation} in constants, got {mu:g}{otherwise}")
        return self

    def regularized(self, weights: tuple[float, float]) -> Moduli:
        """The constants after adding ``weight / 2 * distance²`` to each player's loss."""
        (a, b), mu, L = weights, self.mu, self.L
        return Moduli((mu[0] + a, mu[1] + b), (L[0] + a, L[1] + b), self.coupling)

    @property
    def lipschitz(self) -> float:
        """A bound on the Lipschitz constant of the whole field: the norm of [[Lx, Lxy], [Lxy, Ly]]."""
        return (self.L[0] + self.L[1]) / 2 + math.hypot((self.L[0] - self.L[1]) / 2, self.coupling)


#: The constants of a game about which nothing is known.
UNKNOWN = Moduli((-math.inf, -math.inf), (math.inf, math.inf), math.inf)
