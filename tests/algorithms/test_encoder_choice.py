"""Which encoder musik-online goes on with, given how well each one's states predict."""

from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from musik.algorithms.interface import Data
from musik.algorithms.online import encoding
from musik.algorithms.online.finder import StateFinder
from musik.algorithms.online.refit import Refit
from musik.algorithms.online.settings import OnlineSettings
from musik.envs.spaces import Spaces
from musik.learning.batch import Batch
from musik.learning.states.steps import Steps


class Trainer:
    """A Lab whose fits always find one state, and predict as well as ``foresight`` says."""

    horizon, remaining = 10, 1
    spaces = Spaces.of(Box(0, 255, (20, 20, 1), np.uint8), Discrete(2))

    def __init__(self, **foresight):
        self.foresight, self.rounds = foresight, []

    def fit_all(self, fits, heavy):
        names = [fit.args[-1].encoder for fit in fits]
        self.rounds.append(names)
        return [self._encoded(name, len(fits[0].args[1])) for name in names]

    def _encoded(self, name, steps):
        trained = SimpleNamespace(encoder=SimpleNamespace(name=name))
        loss = -self.foresight[name]
        return encoding.Encoded(trained, np.zeros((steps, 1)), {"loss": loss}, loss)

    def fit(self, position, objective, _, encoder, steps, *rest):
        encoder = None if objective is encoding.refit_on_features else encoder
        decoder = SimpleNamespace(encoder=encoder, clustered=False)
        foresight = self.foresight[encoder.name if encoder else "random"]
        return Refit(decoder, steps.state, np.arange(2), np.zeros((0, 2)), 0.0, foresight)


def chosen(lab, finder, rows):
    episode, layer = np.divmod(np.arange(rows), lab.horizon)
    batch = Batch(0 * layer, reward=np.zeros(rows), layer=layer, episode=episode)
    finder.update(rows, Data(), np.zeros((1, 1)), Steps.of(batch, np.ones(rows, int)))
    return finder.encoder.name if finder.encoder else "random"


def started(**foresight):
    finder = StateFinder(lab := Trainer(**foresight), OnlineSettings())
    assert chosen(lab, finder, 100) == "random" and not lab.rounds
    return lab, finder


def test_a_network_that_predicts_worse_than_the_fixed_features_does_not_take_over():
    lab, finder = started(random=2, cnn=0, pooled=1)
    assert chosen(lab, finder, 2000) == "random" and lab.rounds == [["cnn", "pooled"]]


@pytest.mark.parametrize(("rival", "kept"), [(0.5, "pooled"), (2, "cnn")])
def test_a_network_that_is_trained_alone_must_beat_the_one_in_use(rival, kept):
    lab, finder = started(random=0, cnn=0.5, pooled=1)
    assert [chosen(lab, finder, rows) for rows in (2000, 3200)] == ["pooled"] * 2
    lab.foresight["cnn"] = rival
    assert chosen(lab, finder, 4000) == kept and lab.rounds[-1] == ["cnn"]


@pytest.mark.parametrize(("fixed", "kept"), [(0, "pooled"), (2, "random")])
def test_the_fixed_features_compete_again_in_the_final_fit(fixed, kept):
    lab, finder = started(random=0, cnn=0, pooled=1)
    assert chosen(lab, finder, 2000) == "pooled"
    lab.foresight["random"], lab.remaining = fixed, 0
    assert chosen(lab, finder, 2100) == kept and f"chose {kept}" in finder.notes[0]
