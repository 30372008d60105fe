"""An agent with settings of every kind, which says what it was given."""

import numpy as np


def first(weights, observations, layer, rng):
    return np.zeros(len(observations), int)


def tells(lab, net="8", n=1, N=2, target_kl=None, shape=(8, 8), layers=[8], seed=1):  # noqa: B006
    given = {"net": net, "n": n, "N": N, "target_kl": target_kl, "shape": shape, "layers": layers}
    print(repr(given | {"seed": seed}))
    return first, {}
