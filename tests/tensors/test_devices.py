"""What the simulated device cannot show, checked by value on the CPU."""

import math
from functools import partial

import pytest
import torch
from table import CONSTANTS, Game, assert_same, each_rule, play, played, with_adam
from torch.utils._python_dispatch import TorchDispatchMode

import torch_minimax as tm
from torch_minimax.tensors import screening, vector
from torch_minimax.tensors.vector import Vector


def test_vector_arithmetic_by_the_kernels_for_devices(monkeypatch):
    monkeypatch.setattr(Vector, "_on_cpu", lambda self: False)
    a, b = (Vector([torch.randn(shape).double() for shape in ((2, 3), (), (4,))]) for _ in "ab")
    flat_a, flat_b, close = a.flatten(), b.flatten(), torch.testing.assert_close
    close(a.dot(b), flat_a @ flat_b)
    close(b.times(0.0).set_lerp_(a, b, 0.3).flatten(), 0.7 * flat_a + 0.3 * flat_b)
    close(a.add_scaled_(b, torch.tensor(0.25).double()).flatten(), flat_a + flat_b / 4)


@pytest.mark.parametrize("value", [1.0, 3e38, math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("on_cpu", [True, False])
def test_the_finite_check(value, sparse, on_cpu, monkeypatch):
    last = torch.tensor([1, value, value])
    tensors = [torch.ones(2).half(), last.to_sparse() if sparse else last]
    monkeypatch.setattr(torch.Tensor, "is_cpu", on_cpu, raising=False)
    assert screening.all_finite(tensors) == math.isfinite(value)


class OneDtypeACopy(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is torch.ops.aten._foreach_copy_.default:
            assert len({tensor.dtype for tensor in args[0]}) == 1
        return function(*args, **kwargs or {})


@each_rule()
def test_no_multi_tensor_copy_into_mixed_dtypes(row):
    a, b, y = (torch.ones(4, dtype=dtype, requires_grad=True) for dtype in (torch.bfloat16, torch.float32, None))
    game = row([a, b], [y], average="uniform", constraint=tm.L2Ball(1))
    with OneDtypeACopy():
        play(game, lambda: a.float() @ a.float() + b @ b + 0.1 * b @ y - y @ y, 3)
        with game.averaged():
            assert a.norm() < 1.01 and b.norm() < 1.01


class Replayed(torch.autograd.Function):
    """Returns its value and its gradients in the same memory every time, as a CUDA graph does."""

    @staticmethod
    def forward(ctx, model, memory, *params):
        with torch.enable_grad():
            value = model()
            ctx.memory, ctx.grads = memory, torch.autograd.grad(value, params)
        return memory[0].copy_(value).detach()

    @staticmethod
    def backward(ctx, scale):
        return None, None, *(spot.copy_(scale * grad).detach() for spot, grad in zip(ctx.memory[1:], ctx.grads))


@each_rule()
@pytest.mark.parametrize("form", ["objective", "list", "own"])
def test_a_pass_that_overwrites_the_last_ones_results(row, form):
    ends = []
    for replayed in (True, False):
        model, game = played(row, 0)
        memory = [torch.zeros(()).double(), *map(torch.zeros_like, model.parameters())]

        def f(batch=1.0):
            plain = partial(model, torch.tensor(batch))
            return Replayed.apply(plain, memory, *model.parameters()) if replayed else plain()

        arguments = {"objective": [f], "list": [[f, partial(f, 3.0)]], "own": []}[form]
        own = {} if arguments else {"primal": f, "dual": lambda: -f(2.0)}
        ends.append(([game.step(*arguments, **own) for _ in range(6)], model.snapshot()))
    torch.testing.assert_close(*ends)


def test_a_kept_direction_is_not_overwritten():
    ends = []
    for replayed in (True, False):
        model = Game()
        memory = [torch.zeros(()).double(), *map(torch.zeros_like, model.parameters())]
        f = partial(Replayed.apply, model, memory, *model.parameters()) if replayed else model
        play(tm.FastExtraGradient(model.x, model.y, 0.2, rho=-0.05), f, 4)
        ends.append(model.snapshot())
    assert_same(*ends)


def test_float64_work_leaves_a_device_that_has_none(monkeypatch):
    moved = []
    monkeypatch.setattr(vector, "SINGLE_PRECISION_DEVICES", ("cpu",))
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: moved.append(self.dtype) or self)
    assert tm.solve(lambda x, y: (x - 1) @ (y + 2), torch.zeros(3), torch.zeros(3), tol=1e-4).converged
    assert set(moved) == {torch.float32}


def test_a_problem_measures_points_from_any_device(device):
    problem = tm.problems.quadratic(CONSTANTS, 3)
    assert problem.relative_error(problem.x0.float().to(device), problem.y0.to(device)) == pytest.approx(1)


@each_rule()
@pytest.mark.parametrize("options", ["plain", "clipped", "adam", "micro-batches", "grad"])
def test_sparse_gradients_give_the_dense_result(row, options):
    ends = []
    for sparse in (True, False):
        tables = [torch.nn.Embedding.from_pretrained(torch.ones(6, 1).double(), False, sparse=sparse) for _ in "xy"]
        clipping = {"max_grad_value": 0.5, "max_grad_norm": 0.6} if row.has("clipping") else {}
        game = row(*tables, **{"clipped": clipping, "adam": with_adam(row)}.get(options, {}))

        def f(rows=(1, 1, 4)):
            x, y = (table(torch.tensor(rows))[:, 0] for table in tables)
            return (x @ x - y @ y + 0.2 * x @ y) / 2

        play(game, {"micro-batches": [f, partial(f, (0, 4))], "grad": lambda: f().backward()}.get(options, f), 3)
        ends.append([table.weight for table in tables])
    torch.testing.assert_close(*ends)


@each_rule(lambda row: row.has("base"))
def test_sparse_adam_as_a_base(row):
    x, table = (
        torch.ones(1, requires_grad=True),
        torch.nn.Embedding.from_pretrained(torch.ones(3, 1), False, sparse=True),
    )
    play(row([x], table, dual_base=torch.optim.SparseAdam), lambda: x @ table(torch.tensor(1)), 2)
    assert table.weight[1] > 1 == table.weight[0] == table.weight[2]
