"""No address outlives its owner."""

import copy
import gc
import weakref

import numpy as np
import pytest

from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.bundle.compiled import compile_bundle
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.native.kernels import Address, Doubles, Foreign, Struct
from tests.problems import decay_data, decay_model


class Holder(Struct):
    one: Address
    many: list[Address]
    numbers: Doubles


@pytest.mark.parametrize("fields", [{"one": 4096}, {"many": [4096]}, {"numbers": 4096}])
def test_a_bare_address_is_refused(fields):
    with pytest.raises(TypeError, match="bare address"):
        Holder(**fields)


def test_a_struct_keeps_what_it_points_to():
    items, owner = [Holder(), None], np.zeros(3)
    watched = [weakref.ref(items[0]), weakref.ref(owner)]
    holder = Holder(many=items, one=Foreign(owner.ctypes.data, owner))
    items.clear()
    del owner
    gc.collect()
    assert all(reference() is not None for reference in watched)
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.copy(holder)
    del holder
    gc.collect()
    assert all(reference() is None for reference in watched)


def test_a_context_outlives_every_cache_that_built_it(decay_fit):
    """From Python 3.12, two threads may each fill a cached property, and one copy is dropped."""
    coordinates = Coordinates.of(bind(spec_of(decay_model()), decay_data()))
    density = Density(coordinates, bundle_core(decay_fit.bundle))
    evaluator, points = Evaluator(density), coordinates.points(decay_fit._result.values(20))
    before, view = evaluator.values(points), weakref.ref(density._views[0])
    for key in ("_views", "_prior_fields"):
        del vars(density)[key]
    compile_bundle.cache_clear()
    gc.collect()
    assert view() is not None
    np.testing.assert_array_equal(evaluator.values(points), before)
    assert evaluator.context.by_bundle > 30
