import moocore
import numpy as np
import pytest

from botorch_ext.numerics.outcomes.dominance import (
    best_subset,
    host_ranks,
    hypervolume,
    layer_weights,
    pareto_ranks,
)
from tests.helpers import assert_close, rand, tensor


def volume(Y):
    return moocore.hypervolume(np.asarray(Y), ref=np.zeros(Y.shape[1]), maximise=True)


@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("q", [1, 2, 9, 33])
def test_ranks_and_hypervolume_are_moocores_with_ties_too(k, q):
    chain = rand(q, 1).expand(q, k)
    for Y in (rand(q, k, seed=q), (4 * rand(q, k)).round(), chain):
        assert pareto_ranks(Y).tolist() == host_ranks(Y.numpy()).tolist()
        assert hypervolume(Y).item() == pytest.approx(volume(Y), rel=1e-12)


@pytest.mark.parametrize("k", [2, 3])
def test_layer_weights_are_the_gradient_of_each_layers_hypervolume(k):
    Y = 0.1 + rand(10, k)
    ranks, expected = host_ranks(Y.numpy()), np.zeros((10, k))
    for i, j in np.ndindex(10, k):
        moved, layer = Y.clone(), ranks == ranks[i]
        moved[i, j] *= 1 + 1e-7
        expected[i, j] = (volume(moved[layer]) - volume(Y[layer])) / 1e-7 / Y[i].prod()
    assert_close(layer_weights(Y.log()), tensor(expected), 1e-6)
    assert_close(layer_weights(Y.log() - 1e4), tensor(expected), 1e-6)


def test_the_best_subset_takes_whole_layers_and_recomputes_contributions():
    # The two middle points hide each other; dropping both at once would lose the knee.
    Y = np.array([[0.3, 1.0], [0.8, 0.81], [0.81, 0.8], [0.95, 0.3], [0.1, 0.1], [2.0, 2.0]])
    chosen = set(best_subset(host_ranks(Y), Y, 3, 0.0))
    assert chosen in ({5, 0, 1}, {5, 0, 2})
