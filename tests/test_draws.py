"""Each weight goes to its own draw, however a posterior was stacked or thinned."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from jaxj.data.draws import Draws

MU = np.random.default_rng(0).normal(size=(4, 200))
POSTERIOR = xr.Dataset(
    {"mu": (("chain", "draw"), MU), "w": (("chain", "draw"), np.exp(MU))},
    {"chain": range(4), "draw": range(200)},
)


def extracted(count):
    """As `arviz.extract` leaves it, with a seed."""
    stacked = POSTERIOR.stack(sample=("chain", "draw"))
    return stacked.isel(sample=np.random.default_rng(0).permutation(800)[:count])


@pytest.mark.parametrize("count", [800, 400])
def test_weights_follow_their_draws(count):
    some = extracted(count)
    sources = some[["mu"]], some["mu"], xr.DataTree.from_dict({"posterior": some[["mu"]]})
    for source in sources:
        for weights in some["w"], some["w"].values, POSTERIOR["w"], POSTERIOR["w"].T:
            draws = Draws.of(source, weights, None, None)
            assert len(draws.x) == count and 0.2 * count < draws.sizes[0] < count
            assert_array_equal(draws.weights, np.exp(draws.x[:, 0]))


def test_weights_of_other_draws_are_refused():
    with pytest.raises(ValueError, match="no entry for the chain and draw"):
        Draws.of(POSTERIOR[["mu"]], extracted(400)["w"], None, None)
