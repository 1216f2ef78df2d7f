"""The checks of a MAP estimate, and the thresholds that decide them."""

from collections.abc import Iterator, Sequence

from bayesbundle.runtime.errors import counted
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.findings import Finding, caveat, note, problem

# A run that ends within this many nats of the best log density has reached the best optimum.
AGREEMENT = 1.0
# If fewer runs than this reached the best optimum, a better one could as easily have been missed.
ENOUGH_RUNS = 4
# A hierarchy's scale has collapsed if it is under this share of its prior's median. The density
# grows without limit as such a scale goes to zero.
COLLAPSED = 1e-4
# A density with a finite limit at a bound has flattened out by the end of a run. One that gains
# this many nats in a further step toward the bound has no limit.
_STILL_RISING = 0.1
# Nor has one that drew a run out to a log or logit of this size,
_RUNAWAY = 300.0
# unless it is level there to within this many nats. A run can drift far where nothing changes.
_LEVEL = 1e-6
# The search caps an sd at three times the prior's width, so this multiple means no curvature.
_FLAT = 2.5
# A true curvature is the same over a shorter step. One that changes by this factor is not.
_INCONSISTENT = 1.25
# An axis whose sd is this many times the priors' width lies on a ridge, whatever its curvature.
_RIDGE = 1.5
# A standard error is withheld if this share of its variance is from axes whose curvature fell,
_MOST_FROM_FLAT = 0.1
# or this share from those whose curvature rose. Across a kink, the variance is far too small.
_MOST_FROM_KINK = 0.001


def grows_without_limit(rise: float, coordinate: float) -> bool:
    """Return whether a density has no maximum, given the log or logit at which a run ended, and the
    `rise` in log density over two more units toward the bound."""
    return rise > _STILL_RISING or (abs(coordinate) > _RUNAWAY and not abs(rise) < _LEVEL)


def is_flat(widths: Array) -> Array:
    """Return where an optimum is flat, given its sds as multiples of the priors' widths."""
    return widths > _FLAT


def is_unsupported(curvatures: Array, lengths: Array, variances: Array) -> Array:
    """Return which parameters have no honest standard error. `curvatures` are along the Hessian's
    axes over a shorter step, as multiples of the Hessian's own. Across a kink they rise, and on a
    flat ridge they fall. `lengths` are the axes' sds as multiples of the priors' widths, and
    `variances` (axes, parameters) are what each axis adds to each error."""
    total, rose = variances.sum(0), curvatures > _INCONSISTENT
    fell = ~(rose | (curvatures > 1 / _INCONSISTENT)) | (lengths > _RIDGE)
    is_on_ridge = variances[fell].sum(0) > _MOST_FROM_FLAT * total
    return is_on_ridge | (variances[rose].sum(0) > _MOST_FROM_KINK * total)


def check_optimum(
    unbounded: bool, flat: Sequence[str], unsupported: Sequence[str], gaps: Sequence[float]
) -> Iterator[Finding]:
    """Check the best optimum. `flat` names the parameters along which it is flat, `unsupported`
    those whose errors were withheld, and `gaps` says by how many nats each other mode is lower, the
    nearest first."""
    if unbounded:
        yield problem(
            "unbounded_density",
            "The posterior density grows without limit toward a bound, so it has no highest "
            "point. Use fit, or a prior that falls to zero there.",
        )
    if flat:
        text = f"The optimum is flat along {', '.join(flat)}: other values are as probable."
        yield caveat("flat_optimum", f"{text} Use fit.")
    if unsupported:
        yield caveat(
            "no_curvature",
            f"There is no standard error for {', '.join(unsupported)}: the density has a kink at "
            "the optimum, or stays the same when these change together. Use fit.",
        )
    if gaps:
        text = (
            f"The search found {counted(len(gaps), 'other mode')}. "
            f"The next best is lower by {gaps[0]:.3g} nats."
        )
        yield note("other_modes", text)


def check_runs(n_at_best: int, n_runs: int) -> Iterator[Finding]:
    """Check that enough of the search's runs reached the best optimum."""
    if n_at_best < ENOUGH_RUNS:
        yield caveat(
            "seldom_found",
            f"Only {n_at_best} of {n_runs} local optimisations reached the best optimum, so a "
            "better one may exist. Compare another seed, or narrow the priors.",
        )


def out_of_time(reason: str, missing: str) -> Finding:
    """Return the finding for an estimate that was cut short, and lacks what is `missing`."""
    text = f"The run stopped because {reason}, and this is only the best point so far."
    return problem("out_of_time", f"{text} More time would buy {missing}.")


APPROXIMATE_FILTER = caveat(
    "approximate_filter",
    "This is the optimum of an extended Kalman filter, which only approximates the likelihood of "
    "this model's process noise. Use fit, which corrects it by a particle filter.",
)
