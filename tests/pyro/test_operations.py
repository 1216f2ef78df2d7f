"""Random torch operations, with their options and types, against torch itself.

Either the tape agrees with torch in value and gradient, or the operation has no tape.
"""

# ruff: noqa: SIM905
import contextlib
import math
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from bayesbundle.likelihood.tape.recording import Untraceable
from bayesbundle.likelihood.tape.tape import Tape
from bayesbundle.likelihood.tape.tape_kernel import log_density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.pyro.constant_work import with_constant_work_kept
from bayesbundle.pyro.tracing import trace

pytestmark = pytest.mark.filterwarnings("ignore")

F = torch.nn.functional
SIZE = 18
USUAL = [torch.float64] * 5 + [torch.int64, torch.bool] * 2 + [torch.float32]
RARE = [torch.int32, torch.int8, torch.uint8, torch.float16, torch.bfloat16, torch.complex128]
EDGES = [0.0, 0.0, 0.0, 1.0, 1.0, -1.0, 2.0, -2.0, 0.5, -2.5, 30.0, -30.0]
NOT_FINITE = [math.inf, -math.inf, math.nan]
NUMBERS = [True, 1, 2, -1, 3, 0.5, -0.25, 2.5, 1j]
AXES = [0, 1, -1, (0, 1), (), None]
ROWS = torch.tensor([2, 0, 2])
PLACES = torch.tensor([[0, 1, 1], [2, 1, 0]])
MASK = torch.tensor([True, False, True])

UNARY = """abs neg exp exp2 expm1 log log2 log10 log1p sqrt rsqrt reciprocal square sin cos tan sinh
    cosh tanh asin acos atan asinh acosh atanh erf erfc lgamma digamma floor ceil trunc round frac
    sign sgn relu sigmoid logit nan_to_num isnan isinf isposinf isneginf isfinite logical_not
    bitwise_not tril triu trace angle conj real""".split()
BINARY = """add sub rsub mul div floor_divide remainder fmod pow float_power atan2 hypot maximum
    minimum fmax clamp_min clamp_max logaddexp xlogy eq ne lt le gt ge logical_and logical_or
    logical_xor bitwise_and bitwise_or bitwise_xor matmul""".split()
REDUCTIONS = "sum nansum mean nanmean prod amax amin all any logsumexp var std".split()


def method(x, name, in_place):
    # Torch passes a gradient through these when they are done in place, though they have none.
    if in_place and not name.startswith("logical"):
        return getattr(x.clone(), f"{name}_")
    return lambda *args, **options: getattr(torch, name)(x, *args, **options)


def changed(x, change):
    change(x := x.clone())
    return x


def spd(a):
    return a.tanh() @ a.tanh().T + torch.eye(3)


def kind(c):
    return c(USUAL + RARE)


# Each takes two (3, 3) tensors, and a function that makes a random choice.
OPERATIONS = {
    **{key: lambda a, b, c, key=key: method(a, key, c([0, 0, 1]))() for key in UNARY},
    **{
        key: lambda a, b, c, key=key: method(a, key, c([0, 0, 1]))(c([b, b, b[0], c(NUMBERS)]))
        for key in BINARY
    },
    **{
        key: lambda a, b, c, key=key: getattr(a, key)(
            dim=c(AXES), keepdim=c([False, True]), **c([{}, {}, {"dtype": kind(c)}])
        )
        for key in REDUCTIONS
    },
    **{
        key: lambda a, b, c, key=key: getattr(a, key)(c([0, -1]), dtype=c([None, kind(c)]))
        for key in ("cumsum", "cumprod", "softmax", "log_softmax")
    },
    "alpha": lambda a, b, c: method(a, c(["add", "sub"]), c([0, 1]))(
        c([b, c(NUMBERS)]), alpha=c([False, *NUMBERS])
    ),
    "rounding_mode": lambda a, b, c: a.div(c([b, 0.1, -2]), rounding_mode=c(["floor", "trunc"])),
    "number first": lambda a, b, c: c([torch.pow, torch.remainder, torch.xlogy])(c([2, 0.5]), a),
    "xlog1py": lambda a, b, c: torch.special.xlog1py(a, b),
    "log_ndtr": lambda a, b, c: torch.special.log_ndtr(a),
    "eps": lambda a, b, c: a.logit(c([0.125, 0.75])),
    "replacements": lambda a, b, c: a.nan_to_num(*(c([None, 0.0, 2.0]) for _ in range(3))),
    "clamp": lambda a, b, c: a.clamp(*c([(0, 1), (None, 0.5), (1, -1), (b, None), (b, b.roll(1))])),
    "lerp": lambda a, b, c: a.lerp(b, c([0.25, 1.0, b.T])),
    "value": lambda a, b, c: c([a.addcmul, a.addcdiv])(b, a.T, value=c(NUMBERS)),
    "softplus": lambda a, b, c: F.softplus(a, beta=c([1, 2, -0.5]), threshold=c([20, 1, 0, -1])),
    "activation": lambda a, b, c: c([F.silu, F.selu, F.logsigmoid, F.relu6, F.softsign])(a),
    "slope": lambda a, b, c: c([F.elu, F.celu, F.leaky_relu])(a.clone(), 0.5, c([False, True])),
    "gelu": lambda a, b, c: F.gelu(a.clamp(-9, 9), approximate=c(["none", "tanh"])),
    "cross entropy": lambda a, b, c: F.binary_cross_entropy_with_logits(
        a.clamp(-9, 9),
        b.sigmoid(),
        reduction=c(["none", "none", "sum"]),
        pos_weight=c([None, None, ROWS]),
    ),
    "correction": lambda a, b, c: c([a.var, a.std])(
        c([0, 1, None]), correction=c([0, 0.5, 2, 3, 4])
    ),
    "extreme": lambda a, b, c: c([a.max, a.min])(c([0, 1]))[c([0, 0, 1])],
    "norm": lambda a, b, c: torch.linalg.vector_norm(a, c([0, 1, 2, 3, -1, math.inf]), c(AXES)),
    "cdist": lambda a, b, c: torch.cdist(a, c([a, b]), c([1.0, 2.0, 3.0])),
    "empty": lambda a, b, c: getattr(a[:0], c(["sum", "mean", "prod"]))() + b,
    "cast": lambda a, b, c: a.to(kind(c)),
    "copy": lambda a, b, c: a.clone().copy_(c([b, b[0]])),
    "out": lambda a, b, c: c([torch.add, torch.mul, torch.gt])(
        a.detach(), b.detach(), out=c([a.detach().clone(), torch.empty(0, dtype=kind(c))])
    ),
    "where": lambda a, b, c: torch.where(a > b, c([a, c(NUMBERS)]), b),
    "masked_fill": lambda a, b, c: a.masked_fill(c([MASK, b > 0]), c([*NUMBERS, b[0, 0]])),
    "set": lambda a, b, c: changed(
        a, lambda x: x.__setitem__(c([0, MASK, ROWS[:2]]), c([b[0], b[0, 0], c(NUMBERS)]))
    ),
    "through a view": lambda a, b, c: changed(
        a, lambda x: c([x.T[1], x.diagonal(), x.view(-1)[::4]]).mul_(b[0]).add_(c(NUMBERS))
    ),
    "foreach": lambda a, b, c: changed(a, lambda x: torch._foreach_add_([x], [b])),
    "view in place": lambda a, b, c: a.clone().t_().unsqueeze_(0) * b,
    "resize": lambda a, b, c: a.detach().clone().resize_(c([4, 400]))[:4],
    "reinterpret": lambda a, b, c: a.detach().view(kind(c)),
    "pad": lambda a, b, c: F.pad(a, (1, -1), value=c([None, 2, 0.5])),
    "join": lambda a, b, c: c([torch.cat, torch.stack])([a, b], c([0, 1])),
    "pick": lambda a, b, c: c([a[ROWS], a[MASK], a.gather(1, PLACES), a.roll(1, 0), a.flip(1)]),
    "index_add": lambda a, b, c: a.index_add(c([0, 1]), ROWS, b.to(a), alpha=c([1, 2, 0.5])),
    "index_put": lambda a, b, c: a.index_put((ROWS,), b.to(a), accumulate=True),
    "index_fill": lambda a, b, c: a.index_fill(0, ROWS, c(NUMBERS)),
    "scatter_add": lambda a, b, c: a.scatter_add(c([0, 1]), PLACES, b.to(a)),
    "scatter": lambda a, b, c: a.scatter(0, PLACES, 2, **c([{}, {"reduce": "multiply"}])),
    "addmm": lambda a, b, c: torch.addmm(a, b, a, beta=c([0, 1, 2]), alpha=c([1, -2])),
    "triangular": lambda a, b, c: torch.linalg.solve_triangular(
        spd(a),
        b.tanh(),
        **{key: c([False, True]) for key in ("upper", "left", "unitriangular")},
    ),
    "solve": lambda a, b, c: torch.linalg.solve(
        spd(a).tril(1), c([b, b[0]]).tanh(), left=c([False, True])
    ),
    "factor": lambda a, b, c: torch.linalg.cholesky(spd(a), upper=c([False, True])),
    "matrix": lambda a, b, c: c([torch.det, torch.logdet, torch.inverse])(spd(a).triu(-1)),
    "complex": lambda a, b, c: c([torch.abs, torch.real, torch.imag])(
        c([a * 1j, a * torch.tensor(1 + 2j), torch.fft.fft(a), (a + 2j * b).conj()])
    ),
}
# Types without machine code are drawn seldom, or little would be left to compare.
TYPES = USUAL * 4 + RARE
# These get finite numbers only. Some may cast to an integer, which is undefined for the others, and
# some may multiply by a constant zero, which on a tape gives zero whatever the other factor.
FINITE = "cast copy set index_add index_put scatter_add xlogy lerp alpha".split()
# A sum of larger numbers than this overflows in one order and not in another.
LARGEST = 1e100


def case(name, seed):
    """Return a function of a flat vector, which makes the same choices at every call."""

    def function(x):
        c = random.Random(f"{name} {seed}").choice
        first = c(TYPES)
        kinds = (first, c([first, first, c(TYPES)]))
        a, b = (
            own > 0.25 if k == torch.bool else (own if k.is_floating_point else held(own, k)).to(k)
            for own, k in zip(x.reshape(2, 3, 3), kinds, strict=True)
        )
        function.is_single = torch.float32 in kinds
        return OPERATIONS[name](a, b, c)

    return function


def held(x, kind):
    """Return numbers that any integer type can hold, since no other cast is defined."""
    return 2 * x.nan_to_num(0, 3, -3).clamp(min=-50 if kind.is_signed else 0)


def compiled(function, example):
    """Return a tape for the values and one for a weighted sum of them, or raise Untraceable."""

    def both(x):
        values = function(x).double().ravel()
        return {"values": values, "sum": torch.stack([*torch.zeros(2), weighted(values)])}

    recording, inputs, results = trace(both, example)
    values, total = (Tape(recording, inputs, len(example), x, False) for x in results.values())
    target = SimpleNamespace(
        dimension=len(example), function=log_density, context=lambda: total.context([])
    )
    return lambda point: values.results_at(point[None], [])[0], Evaluator(target).with_gradients


def weighted(values):
    return (values.double().ravel() * torch.arange(1.0, values.numel() + 1).double().sin()).sum()


def slopes_of(function, point):
    """Return torch's gradient, or None if it has none."""
    with contextlib.suppress(RuntimeError):
        total = weighted(function(x := torch.tensor(point, requires_grad=True)))
        (slopes,) = torch.autograd.grad(total, x)
        if total.isfinite() and slopes.isfinite().all():
            return slopes.numpy()


def compare(name, seed):
    """Hold one random case to torch, and return whether it has a tape."""
    function, rng = case(name, seed), np.random.default_rng(seed)
    # Single precision holds these exactly.
    example, *smooth = rng.uniform(-2, 2, (3, SIZE)).astype(np.float32).astype(float)
    try:
        function(torch.tensor(example))
    except (RuntimeError, TypeError, ValueError, AttributeError, IndexError):
        return False
    try:
        values, with_gradient = compiled(function, example)
    except Untraceable:
        return False
    edges = list(rng.choice(EDGES, (6, SIZE)))
    if name not in FINITE:
        edges += list(rng.choice(EDGES + NOT_FINITE, (6, SIZE)))
    for i, point in enumerate(smooth + edges):
        try:
            expected = function(torch.tensor(point))
        except RuntimeError:
            continue
        is_single = function.is_single or expected.dtype == torch.float32
        tolerance, where = 1e-3 if is_single else 1e-8, f"{name} with seed {seed} at {point}"
        found, expected = values(point), expected.double().ravel().numpy()
        # Single precision overflows sooner.
        known = ~(is_single & np.isinf(expected) & (np.abs(found) > torch.finfo().max))
        np.testing.assert_allclose(found[known], expected[known], tolerance, tolerance, True, where)
        if (slopes := slopes_of(function, point)) is None or np.abs(found).max() > LARGEST:
            continue
        total, ours = with_gradient(point)
        # At a tie any slope between the two sides will do, but the point must not be rejected.
        assert np.isfinite(total), where
        if i < len(smooth):
            size = max(tolerance, 1e-5) * (1 + np.abs(slopes).max())
            np.testing.assert_allclose(ours, slopes, 0, size, err_msg=where)
    return True


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(x, marks=pytest.mark.long) for x in range(2, 12))]
)
def test_random_operations_agree_with_torch_or_have_no_tape(seed):
    traced = [name for name in OPERATIONS if compare(name, seed)]
    assert len(traced) > len(OPERATIONS) / 3


def shared_root(x):
    clamped = x.relu()
    return clamped.sqrt() + clamped.flip(0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.atan2(x.relu(), x.flip(0).relu()),
        lambda x: F.softplus(x, beta=2, threshold=1),
        lambda x: x * ((x > 0) + 2),
        lambda x: x * (x > 0).any(dim=()),
        lambda x: x.ceil().div(0.1, rounding_mode="floor") + x.ceil() % 0.1 + x,
        lambda x: (1e200 * x).hypot(1e200 * x.flip(0)).log(),
        lambda x: torch.logaddexp(x.log(), x).isnan() * x,
        lambda x: (x - 3.1).digamma(),
        lambda x: x.long().double().atan2(x - 2) + x,
        lambda x: (x + 0.5).relu() ** (x + 0.5).clamp(min=0),
        lambda x: x * (x > -2).min(-1).values,
        shared_root,
    ],
)
def test_edge_cases_have_a_tape_and_it_is_right(function):
    values, with_gradient = compiled(function, np.array([0.3, 0.4, 0.5]))
    point = np.array([-1.25, 0.75, -0.5])
    np.testing.assert_allclose(values(point), function(torch.tensor(point)), 1e-12)
    np.testing.assert_allclose(with_gradient(point)[1], slopes_of(function, point), 1e-6, 1e-9)


def caught(x):
    try:
        return x * float(x[0])
    except Exception:
        return x


def of_another_library(x):
    with torch.library._scoped_library("another", "FRAGMENT") as library:
        library.define("exp(Tensor x) -> Tensor")
        library.impl("exp", lambda x: 2**x, "CPU")
        return torch.ops.another.exp(x)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x.to(torch.complex128).abs(), "computes in torch.complex128"),
        (lambda x: (x * torch.tensor(1j)).imag, "another type"),
        (lambda x: x.half(), "computes in torch.float16"),
        (lambda x: (100 * x).to(torch.uint8) * 3, "computes in torch.uint8"),
        (lambda x: x.sum(dtype=torch.int64), "uses torch's sum"),
        (lambda x: x.view(torch.int64), "another type"),
        (lambda x: x + torch.randn_like(x), "random numbers"),
        (lambda x: x + torch.empty(3).uniform_(), "random numbers"),
        (lambda x: x.clone().apply_(math.exp), "out of torch"),
        (lambda x: torch.tensor(data=[x[0], x[1]]), "out of torch"),
        (lambda x: x.clone().resize_(100)[:3], "resizes"),
        (lambda x: x.tensor_split((4 * x[:1]).long())[0].sum(), "indexes by a sampled value"),
        (caught, "Python number"),
        (of_another_library, "another::exp"),
    ],
)
def test_why_there_is_no_tape(function, cause):
    with pytest.raises(Untraceable, match=cause):
        compiled(function, np.array([0.3, 0.4, 0.5]))


@pytest.mark.parametrize("size", [60, 210])
def test_large_constant_matrices(size):
    rng = np.random.default_rng(size)
    wide, spread = (torch.tensor(rng.standard_normal((size, n))) for n in (size + 5, 3))
    covariance = wide @ wide.T / size + torch.eye(size)

    def function(x):
        normal = torch.distributions.MultivariateNormal(
            (r := spread @ x).sin(), covariance, validate_args=False
        )
        pair, upper = torch.stack([r, r.cos()]), normal.scale_tril.T
        solved = torch.linalg.solve_triangular(upper, pair.T, upper=True)
        parts = normal.log_prob(pair), (pair @ wide)[:, :2], (wide.T @ r)[:2], solved[:2]
        return torch.cat([part.ravel() for part in parts])

    values, with_gradient = compiled(function, np.array([0.3, 0.4, 0.5]))
    point = np.array([-1.25, 0.75, -0.5])
    np.testing.assert_allclose(values(point), function(torch.tensor(point)), 1e-9)
    np.testing.assert_allclose(with_gradient(point)[1], slopes_of(function, point), 1e-6)


def test_work_on_a_large_matrix_is_done_again_only_if_that_has_changed():
    matrix = torch.eye(200, dtype=torch.float64)
    run = with_constant_work_kept(lambda: torch.linalg.cholesky(matrix))
    run().zero_()
    with torch.profiler.profile() as profile:
        assert run()[0, 0] == 1
    assert not any("cholesky" in event.name for event in profile.events())
    matrix.numpy()[0, 0] = 4
    assert run()[0, 0] == 2
