"""Programs of the kinds that Pyro's users write. Each takes no arguments."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from torch.distributions import constraints, transforms

import bayesbundle as bb
from tests.problems import decay_data, decay_model

_generator = torch.Generator().manual_seed(0)


def randn(*shape):
    return torch.randn(shape, generator=_generator, dtype=torch.float64)


def double(x):
    return torch.tensor(x, dtype=torch.float64)


OSCILLATOR = bb.Bundle.load("oscillator")
NEURON = bb.Bundle.load("fitzhugh_nagumo")
DECAY = bb.Model(equations={"x": "-k*x"}, initial={"x": "x0"})
CHAIN = bb.Model(equations={"a": "-k*a", "b": "k*a - m*b"}, initial={"a": "dose", "b": 0})
T = torch.linspace(0.3, 4, 9, dtype=torch.float64)
Y = torch.exp(-0.6 * T) + 0.05 * randn(9)
PANEL, WIDE, X = Y + 0.1 * randn(3, 9), Y + 0.1 * randn(2, 3, 9), randn(9, 2)
COUNTS = (20 * Y.abs()).round()
GAPPY = torch.where(torch.arange(9) % 4 == 1, torch.nan, Y)
PROGRAMS = {}


def collected(program):
    PROGRAMS[program.__name__] = program
    return program


def positive(name, *shape):
    prior = dist.LogNormal(double(-0.5), 0.4)
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)) if shape else prior)


def real(name, *shape):
    return pyro.sample(name, dist.Normal(double(0.0), 1).expand(shape).to_event(len(shape)))


def curve(k=None, x0=1.0, t=T):
    return bb.solve(DECAY, t, k=positive("k") if k is None else k, x0=x0)[..., 0]


def observe(mean, sd=0.2, y=Y, name="y"):
    pyro.sample(name, dist.Normal(mean, sd).to_event(mean.ndim), obs=y)


@collected
def robust_noise():
    k, nu = pyro.sample("k", dist.Uniform(0.5, 2.0)), pyro.sample("nu", dist.Gamma(2.0, 0.1))
    inputs = {"k": k, "x0": pyro.sample("x0", dist.Beta(2.0, 2.0)), "v0": 0.0}
    noise = bb.BundleLikelihood(OSCILLATOR, T, inputs, lambda x: dist.StudentT(nu, x[..., 0], 0.3))
    pyro.sample("y", noise, obs=GAPPY)


@collected
def hierarchy():
    mean, spread = real("mean"), pyro.sample("spread", dist.HalfNormal(double(0.3)))
    with pyro.plate("subjects", 3):
        inputs = {"k": pyro.sample("k", dist.LogNormal(mean, spread)), "x0": 1.0}
        noise = bb.BundleLikelihood(DECAY, T, inputs, lambda x: dist.Normal(x[..., 0], 0.2))
        pyro.sample("y", noise, obs=PANEL)


@collected
def nested_plates():
    top, spreads = real("top"), positive("spreads", 2)
    with pyro.plate("sites", 2, dim=-3):
        site = pyro.sample("site", dist.Normal(top, spreads[0]))
        with pyro.plate("subjects", 3, dim=-2):
            own = pyro.sample("own", dist.StudentT(4.0, site, spreads[1]))
            with pyro.plate("times", 9, dim=-1):
                pyro.sample("y", dist.Laplace(curve(own[..., 0].sigmoid()), 0.2), obs=WIDE)


@collected
def loop_over_subjects():
    mean = real("mean")
    for i in pyro.plate("subjects", 3):
        k = pyro.sample(f"k{i}", dist.LogNormal(mean, 0.3))
        observe(curve(k, t=T[i:].flip(0)), y=PANEL[i, i:].flip(0), name=f"y{i}")


@collected
def correlated_effects():
    factor = pyro.sample("factor", dist.LKJCholesky(3, double(2.0)))
    scale = torch.diag_embed(positive("spreads", 3)) @ factor
    with pyro.plate("subjects", 3):
        own = pyro.sample("own", dist.MultivariateNormal(0 * factor[0], scale_tril=scale))
    k, m, dose = (0.3 * own).exp().unbind(-1)
    observe(bb.solve(CHAIN, T, k=k, m=m, dose=dose)[..., 1], y=PANEL)


@collected
def correlation_matrix():
    correlation = pyro.sample("correlation", dist.LKJ(2, double(3.0)))
    sd, x = positive("sd", 2), bb.solve(CHAIN, T, k=positive("k"), m=0.5, dose=1.0)
    with pyro.plate("times", 9):
        pyro.sample("y", dist.MultivariateNormal(x, sd.outer(sd) * correlation), obs=X)


@collected
def mixture_of_noises():
    weights, sd = pyro.sample("w", dist.Dirichlet(double([3.0, 2, 1]))), positive("sd", 3)
    parts = dist.Normal(curve()[:, None], sd.cumsum(0))
    noise = dist.MixtureSameFamily(dist.Categorical(weights.expand(9, 3)), parts)
    pyro.sample("y", noise.to_event(1), obs=Y)


@collected
def mixture_by_enumeration():
    share, sd, x = pyro.sample("share", dist.Beta(double(2.0), 5)), positive("sd", 2), curve()
    with pyro.plate("times", 9):
        outlier = pyro.sample("outlier", dist.Bernoulli(share))
        pyro.sample("y", dist.Normal(x, sd[outlier.long()]), obs=Y)


@collected
def mixture_by_factor():
    share, x = pyro.sample("share", dist.Beta(double(2.0), 5)), curve()
    near, far = dist.Normal(x, 0.1).log_prob(Y), dist.Cauchy(x, 1).log_prob(Y)
    pyro.factor("y", torch.logaddexp(near + (-share).log1p(), far + share.log()).sum())


@collected
def autoregression_by_residuals():
    rho, sd, miss = pyro.sample("rho", dist.Uniform(-1.0, 1.0)), positive("sd"), Y - curve()
    pyro.sample("first", dist.Normal(0, sd / (1 - rho**2).sqrt()), obs=miss[0])
    observe(rho * miss[:-1], sd, miss[1:])


@collected
def autoregression_in_place():
    rho, x, mean = pyro.sample("rho", dist.Beta(double(2.0), 2)), curve(), torch.zeros_like(Y)
    mean[0] = x[0]
    for i in range(1, 9):
        mean[i] += x[i] + rho * (Y[i - 1] - x[i - 1])
    observe(mean)


@collected
def autoregression_by_matrix():
    rho, sd = pyro.sample("rho", dist.Beta(double(2.0), 2)), positive("sd")
    covariance = sd**2 * rho ** (T[:, None] - T).abs()
    inputs = {"k": positive("k"), "x0": 1.0}
    noise = bb.BundleLikelihood(
        DECAY, T, inputs, lambda x: dist.MultivariateNormal(x[..., 0], covariance)
    )
    pyro.sample("y", noise, obs=GAPPY)


@collected
def gaussian_process_noise():
    length, size, sd = positive("kernel", 3)
    near = torch.cdist(T[:, None] / length, T[:, None] / length).square()
    covariance = size * torch.exp(-near / 2) + sd.square() * torch.eye(9)
    pyro.sample("y", dist.MultivariateNormal(curve(), covariance), obs=Y)


@collected
def latent_gaussian_process():
    covariance = torch.exp(-(T[:, None] - T).abs() / positive("length"))
    observe(curve() + 0.1 * torch.linalg.cholesky(covariance) @ real("z", 9))


@collected
def linear_algebra():
    a = torch.eye(9) * 4 + real("u", 9).outer(T).sin()
    miss, lower = Y - curve(), torch.linalg.cholesky(a @ a.mT)
    terms = [
        miss @ torch.linalg.solve(a, miss),
        torch.linalg.inv(a).trace(),
        torch.logdet(a) + 1e-6 * a.flip(0).det(),
        torch.cholesky_solve(miss[:, None], lower).norm(),
        torch.linalg.solve_triangular(a.triu(), PANEL, upper=True, left=False).var(),
    ]
    pyro.factor("y", -torch.stack(terms).sum())
    pyro.sample("z", dist.MultivariateNormal(0 * T, precision_matrix=a @ a.mT), obs=miss)


@collected
def low_rank_noise():
    noise = dist.LowRankMultivariateNormal(curve(), real("loadings", 9, 2), positive("own", 9))
    pyro.sample("y", noise, obs=Y)


@collected
def random_walk():
    walk = pyro.sample("steps", dist.Normal(0 * T, positive("step")).to_event(1)).cumsum(-1)
    observe(curve() * (0.1 * walk).exp())


@collected
def simplex_of_states():
    shares = pyro.sample("shares", dist.Dirichlet(double([2.0, 3, 4])))
    x = curve(positive("k", 3), shares).T
    counts = torch.stack([COUNTS, COUNTS.flip(0), 60 - COUNTS - COUNTS.flip(0)], -1)
    pyro.sample("y", dist.Multinomial(60, x / x.sum(-1, keepdim=True)).to_event(1), obs=counts)


@collected
def counts():
    x, spread = 20 * curve(), positive("spread")
    with pyro.plate("times", 9):
        pyro.sample("a", dist.Poisson(x), obs=COUNTS)
        pyro.sample("b", dist.GammaPoisson(spread, spread / x), obs=COUNTS)
        pyro.sample("c", dist.NegativeBinomial(spread, logits=x.log()), obs=COUNTS)
        pyro.sample("d", dist.Binomial(40, x / 40), obs=COUNTS)
        pyro.sample("e", dist.BetaBinomial(x, spread, 40), obs=COUNTS)
        pyro.sample("f", dist.ZeroInflatedPoisson(x, gate=spread.tanh() / 2), obs=COUNTS)
        pyro.sample("g", dist.Bernoulli(logits=x - 5), obs=(Y > 0.3).double())
        pyro.sample("h", dist.Geometric(1 / (1 + x)), obs=COUNTS)


@collected
def ordered_categories():
    prior = dist.TransformedDistribution(
        dist.Normal(double([0.0, 0]), 1).to_event(1), dist.transforms.OrderedTransform()
    )
    noise = dist.OrderedLogistic(curve(), pyro.sample("cuts", prior))
    pyro.sample("y", noise.to_event(1), obs=(COUNTS % 3).long())


@collected
def masks_and_scales():
    x, sd = curve(), pyro.sample("sd", dist.HalfCauchy(double(0.3)))
    with pyro.plate("times", 9), poutine.mask(mask=Y > 0.2), poutine.scale(scale=T):
        pyro.sample("y", dist.Normal(x, sd), obs=Y)
    pyro.sample("z", dist.Gumbel(x, 1 + sd).mask(Y < 0.5).to_event(1), obs=Y)
    observe(x[~GAPPY.isnan()], sd, GAPPY[~GAPPY.isnan()], "known")


@collected
def censoring():
    noise, low = dist.Normal(curve(), 0.3 + positive("sd")), Y < 0.2
    pyro.factor("y", torch.where(low, noise.cdf(double(0.2)).log(), noise.log_prob(Y)).sum())


@collected
def two_bundles():
    share = pyro.sample("share", dist.Beta(double(4.0), 4))
    inputs = {key: low + share * (high - low) for key, (low, high) in NEURON.ranges.items()}
    observe(NEURON(T, **inputs)[..., 0], 1.0)
    observe(OSCILLATOR(T, k=1 + share, x0=0.2 * real("x0"), v0=0.1)[..., 1], 1.0, name="z")


@collected
def rows_of_a_table():
    subject, time = torch.tensor([0, 2, 1, 0, 2, 2, 1]), torch.tensor([0, 3, 3, 8, 4, 3, 1])
    x = curve(positive("k", 3))[subject, time]
    pooled = torch.zeros(3, dtype=x.dtype).index_add(0, subject, x)
    observe(x, y=PANEL[subject, time])
    observe(pooled.scatter_add(0, subject, x**2), 1.0, T[:3], "pooled")


@collected
def small_network():
    hidden = torch.tanh(X @ real("first", 2, 4) + real("bias", 4))
    observe(curve() * torch.nn.functional.softplus(hidden @ real("second", 4)))


_layer = PyroModule[torch.nn.Linear](2, 3)
_layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([3, 2]).to_event(2))
_layer.bias = PyroSample(dist.Normal(0.0, 1.0).expand([3]).to_event(1))


@collected
def module_in_single_precision():
    weights = torch.nn.functional.gelu(_layer(X.float())).softmax(-1)
    observe(curve() * weights.max(-1).values)


@collected
def horseshoe():
    overall = pyro.sample("overall", dist.HalfCauchy(double(0.1)))
    with pyro.plate("covariates", 2):
        local = pyro.sample("local", dist.HalfCauchy(double(1.0)))
        slopes = pyro.sample("slopes", dist.Normal(0, overall * local))
    observe(curve() + torch.einsum("tc,c->t", X, slopes).clamp(-3, 3))


@collected
def supports_that_move_or_have_no_end():
    top = pyro.sample("top", dist.ImproperUniform(constraints.positive, (), ()))
    k = pyro.sample("k", dist.Uniform(0 * top, top))
    shifted = dist.TransformedDistribution(
        dist.Weibull(double(1.0), 2), transforms.PowerTransform(2)
    )
    observe(curve(k, pyro.sample("x0", shifted)), pyro.sample("sd", dist.InverseGamma(3.0, 1.0)))


PROGRAMS["reparameterised"] = poutine.reparam(nested_plates, {"site": LocScaleReparam(0.3)})
PROGRAMS["model_file"] = bb.pyro_model(decay_model(), decay_data())
PROGRAMS["model_file_with_special_functions"] = bb.pyro_model(
    bb.Model(
        equations={"x": "-k*x"},
        initial={"x": 20},
        priors={"k": "Normal(1, 1, low=0)", "spread": "Gamma(2, 1)"},
        observations={"y": "NegativeBinomial(x, spread)"},
    ),
    {"t": T.numpy(), "y": COUNTS.numpy()},
)
