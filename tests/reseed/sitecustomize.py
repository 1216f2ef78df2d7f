"""Shifts every seed that bayesbundle uses by TEST_SEED, in child processes too. `make test-seeds`
puts this folder on the path. The tests' own simulated data stay as they are."""

import os
import sys

import numpy as np

_default_rng = np.random.default_rng


def _shifted(seed=None):
    if sys._getframe(1).f_globals["__name__"].startswith("bayesbundle"):
        seed = [*np.ravel(np.array(seed, object)), int(os.environ["TEST_SEED"])]
    return _default_rng(seed)


np.random.default_rng = _shifted
