"""Which encoder the states are found through, and when it and they are fitted again."""

from dataclasses import replace

import numpy as np

from musik.algorithms.interface import Data, Fit, Lab
from musik.algorithms.online.encoding import Encoded, fit_network, refit_on_features
from musik.algorithms.online.refit import Refit, refit
from musik.algorithms.online.settings import OnlineSettings
from musik.learning.representation.frozen import FrozenEncoder, Trained
from musik.learning.representation.inputs import InputForm
from musik.learning.states.markov import lumped, unexplained_reward
from musik.learning.states.steps import Steps

# The data grow by the first share between fits of the states while those find new ones. After a
# fit that finds none, the share is multiplied by the second.
_LEAST_GROWTH, _BACK_OFF = 0.04, 1.3
# Growth of the data between two fits of a network: while steps are in doubt, and otherwise.
_TRAINING_GROWTH, _IDLE_GROWTH = 1.4, 2.0
_FOR_PICTURES = "cnn", "pooled"
_STALLED = 1.7  # The search has stalled if the data grew this much with no new state.
_FEWEST_STEPS = 1500  # Before this many, nothing shows that the fixed features fail.
_BLURRED = 0.02  # They do if a larger share of held-out steps could be in either of two states.
_UNEXPLAINED = 0.1  # Or if no new state turns up, with this share of rewards or steps unexplained.


class StateFinder:
    """Keeps what states are learned from, and learns them again whenever that has grown enough.

    Attributes:
        inputs: The form in which observations are kept, for as long as a network may be trained.
        codes: Of every step, by the encoder in use. They are None once they took too much room.
        last: The latest fit of the states.
    """

    def __init__(self, lab: Lab, settings: OnlineSettings) -> None:
        self._lab, self._settings, inputs = lab, settings, InputForm(lab.spaces)
        # The networks that may be trained, each with its latest fit.
        self._networks: dict[str, Trained | None] = {}
        if settings.encoder == "auto" and inputs.picture:
            self._networks = dict.fromkeys(_FOR_PICTURES)
        elif settings.names_network:
            self._networks = {"mlp" if settings.encoder == "auto" else settings.encoder: None}
        self.inputs = inputs if self._networks else None
        self.codes: list[np.ndarray] | None = []
        self.last: Refit | None = None
        self._observations = Data()
        self._trained_on: dict[str, int] = {}
        self._growth, self._most_states, self._found_on = _LEAST_GROWTH, 0, 0

    @property
    def encoder(self) -> FrozenEncoder | None:
        """The network that is in use, if one is."""
        return self.last.decoder.encoder if self.last else None

    @property
    def _in_use(self) -> list[str]:
        return [self.encoder.name] if self.encoder else []

    @property
    def misread(self) -> np.ndarray:
        """As :attr:`Refit.misread`. Exact observations never are."""
        return self.last.misread if self.last else np.zeros((0, 2), np.int32)

    @property
    def notes(self) -> tuple[str, ...]:
        """What ``encoder=auto`` chose."""
        if not self.last or self._settings.encoder != "auto":
            return ()
        if not self.encoder:
            return ("encoder=auto chose random, the fixed features",)
        why = ": the fixed features failed on held-out steps" * (not self._settings.names_network)
        return (f"encoder=auto chose {self.encoder.name}{why}",)

    def predicts_badly(self, steps: Steps) -> bool:
        """Whether held-out steps are in doubt between states, or much is left unexplained."""
        assert self.last
        return (
            self.last.blurred > _BLURRED
            or unexplained_reward(steps) > _UNEXPLAINED
            or np.isin(steps.state, lumped(steps)).mean() > _UNEXPLAINED
        )

    def update(self, round_: int, data: Data, codes: np.ndarray, steps: Steps) -> Refit | None:
        """Take in a round's ``data``, which make ``steps`` in all, and fit again if that is due."""
        if self.codes is None:
            return None
        self.codes += [codes] * bool(len(codes))
        self._observations += data if self.inputs else Data()
        room = self._settings.kept_gib * 2**30 / len(steps)
        full = self.codes[-1][0].nbytes >= room
        # A fit copies the observations, so they may take only half of the room.
        last_training = bool(self.inputs and 2 * self.inputs.row_bytes >= room)
        final, fitted = full or not self._lab.remaining, len(self.last.states) if self.last else 0
        if not (final or last_training or len(steps) >= (1 + self._growth) * fitted):
            return None

        names = self._due(steps, final or last_training)
        self.last, seen = self._best_fit(round_, steps, names, final)
        self.codes = None if full else [seen]
        if final or last_training or not self._networks:
            self.inputs, self._observations = None, Data()

        # Between fits, clusters are added as they are met, but no state is split.
        states = int(self.last.parents.max()) * (not self.last.decoder.clustered)
        if states > self._most_states:
            self._growth, self._most_states, self._found_on = _LEAST_GROWTH, states, len(steps)
        else:
            self._growth *= _BACK_OFF
        self._growth = min(self._growth, self._settings.refit_growth - 1)
        return self.last

    def _best_fit(
        self, round_: int, steps: Steps, names: list[str], final: bool
    ) -> tuple[Refit, np.ndarray]:
        """The states that predict best once ``names`` are trained, and a code for each step.

        New weights replace the old, but another encoder takes over only if it predicts no worse.
        """
        rivals: list[tuple[np.ndarray, FrozenEncoder | None]] = []
        if names:
            new = self._train(round_, steps, names)
            rivals.append((new.codes, new.trained.encoder))
        if not names or (self.last and new.trained.encoder.name not in self._in_use):
            rivals.append((np.concatenate(self.codes or []), self.encoder))
        lab, rest = self._lab, (self._lab.horizon, self._settings, final)
        fits = [
            lab.fit(("encoder", 0, round_, *[1] * number), refit, *rival, steps, self.last, *rest)
            for number, rival in enumerate(rivals)
        ]
        fit = fits[best := int(np.argmax([fit.foresight for fit in fits]))]
        if final and fit.decoder.encoder and self.inputs and not self._settings.names_network:
            # The fixed features may read the states that a network has found better than it does.
            given = self._observations, self._settings.resolution, steps.relabelled(fit.states), fit
            fixed = lab.fit(("features", 0, round_), refit_on_features, *given, *rest)
            fit = fixed if fixed.foresight > fit.foresight else fit
        return fit, rivals[best][0]

    def _due(self, steps: Steps, last_chance: bool) -> list[str]:
        """The networks to train now. With ``auto``, that is none until the fixed features fail.

        The one in use is trained more often while steps are in doubt. The other gets a new chance
        only once the search for states has stalled.
        """
        if not self.inputs:
            return []
        last, own = self.last, self._in_use
        if not last:
            return list(self._networks) * self._settings.names_network
        grown = {name: len(steps) / self._trained_on.get(name, 1) for name in self._networks}
        lumps_all, stale = last.parents.max() == 1, len(steps) >= _STALLED * self._found_on
        unsure = not last.decoder.clustered and (lumps_all or last.blurred > _BLURRED)
        wait = _TRAINING_GROWTH if unsure else _IDLE_GROWTH
        due = [name for name in own if grown[name] >= wait or (last_chance and unsure)]
        wait = _IDLE_GROWTH ** (2 if own and not lumps_all else 1)
        others = [name for name in grown if name not in own and grown[name] >= wait]
        if last.decoder.clustered or not others or len(steps) < _FEWEST_STEPS:
            return due
        failing = lumps_all or (unsure and not own) or (stale and self.predicts_badly(steps))
        return due + others if failing else due

    def _train(self, round_: int, steps: Steps, names: list[str]) -> Encoded:
        """Of these networks, the one that does best on held-out steps."""
        # Weights that were fitted to few steps may have learned them by heart.
        starts = [
            (name, self._networks[name] if self._trained_on.get(name, 0) >= _FEWEST_STEPS else None)
            for name in names
        ]
        given = fit_network, self._observations, steps
        fits = [
            Fit(
                ("network", 0, round_, number),
                *given,
                last,
                self._lab.horizon,
                replace(self._settings, encoder=name),
            )
            for number, (name, last) in enumerate(starts)
        ]
        found = sorted(self._lab.fit_all(fits, heavy=True), key=lambda each: each.loss)
        self._networks |= {each.trained.encoder.name: each.trained for each in reversed(found)}
        self._networks = self._networks if found[0].losses else {}  # There is nothing to train.
        self._trained_on |= dict.fromkeys(names, len(steps))
        return found[0]
