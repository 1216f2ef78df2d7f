"""What each sampler needs, and what it can do. No other module asks for a sampler's name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sampler:
    name: str
    # Its module in `draw`, which is imported only when used, since Pyro and emcee load slowly.
    module: str = ""
    # Whether it can only visit points at which the log density has a gradient.
    needs_gradient: bool = True
    # Whether it copes with bounds on a coordinate. If not, bounded parameters get a logit.
    handles_bounds: bool = True
    # Whether it can carry on from an adaptation phase, with its warp, parallel tempering,
    # delayed acceptance and mixed steps. Without that, NUTS and emcee still propose moves
    # between the modes that the search found.
    tempers: bool = False
    # Whether several of its chains can run at the same time in one process.
    is_thread_safe: bool = True
    # Whether a population may be handed from it to `GIBBS`.
    allows_gibbs: bool = False


NUTS = Sampler("nuts", "nuts", tempers=True, allows_gibbs=True)
PYRO_NUTS = Sampler("pyro", "pyro_nuts", handles_bounds=False, is_thread_safe=False)
EMCEE = Sampler("emcee", "ensemble", needs_gradient=False)
# The samplers that a user may ask for.
SAMPLERS = {sampler.name: sampler for sampler in (NUTS, PYRO_NUTS, EMCEE)}
# Metropolis-within-Gibbs sweeps over a population's groups, in `population`. Only a plan picks it.
GIBBS = Sampler("gibbs", needs_gradient=False, handles_bounds=False)
