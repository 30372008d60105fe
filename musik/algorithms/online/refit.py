"""Learning the states again from the steps so far: assign, merge and split, a few times over."""

from dataclasses import dataclass, replace

import numpy as np

from musik.algorithms.online.decoders import NearestCentre
from musik.learning.batch import Context
from musik.learning.representation.frozen import FrozenEncoder
from musik.learning.states import clustering
from musik.learning.states.assignment import GREEDY_SWEEPS, Candidates, Spread, smooth
from musik.learning.states.clustering import new_clusters
from musik.learning.states.kinematics import Kinematics, foresight
from musik.learning.states.merging import duplicates, merge
from musik.learning.states.projection import Discriminant, Ridge, standardiser
from musik.learning.states.splitting import GAP, Splitter
from musik.learning.states.steps import STOP, Steps, combine, commonest, groups, numbered
from musik.records import record
from musik.settings import Range, setting

# A fit learns from a sample of at most this many feature values and steps, which bounds its time.
_SAMPLE_VALUES, _SAMPLE_STEPS = 12_000_000, 30_000
_FINAL_SAMPLE = 4  # The last fit takes this many times as much, since its errors stay.
# Each pass can find the states one move beyond the last one's. The next fit goes on from there.
_PASSES, _TENTATIVE_PASSES = 4, 2
# In nats. A false tentative split costs a few episodes, but one of the final fit stays.
_TENTATIVE_MARGIN, _FINAL_MARGIN = 1.0, 4.0
_MERGE_MARGIN = 2.0  # Nats by which one state must be likelier than two.
_RETEST_GROWTH = 0.2  # A state is searched for a split about once each time it grows by this much.
# The least chance of some move into a tentative state. One try of one is enough, or two of three.
_STEERABLE = 0.45
# Smoothing chooses among a step's nearest states. To sort out a false state takes more of them and
# many sweeps, and matters only to the final policy.
_CANDIDATES, _FINAL_CANDIDATES, _FINAL_SWEEPS = 3, 5, 32
_RIDGE = 0.4  # The features are standardised, so one penalty serves, where each would cost a fit.
_FLOOR = 0.1  # Of the fitted variance within states. It bounds the scale of codes that lack noise.
_HELD_OUT = 8  # One episode in this many.


@dataclass(frozen=True)
class StateSettings:
    """How states are learned."""

    max_states: int = setting(1024, "Most states that are learned", low=2, high=10**5)
    resolution: int = setting(1400, "Most values kept of an observation", low=16, high=10**4)
    margin: float = setting(
        8.0,
        "Nats of evidence that a split needs",
        low=1,
        high=10**6,
        tune=Range(4.0, 16.0, log=True),
    )
    clustering: bool = setting(True, "Start from clusters where observations recur up to noise")
    smoothing: bool = setting(True, "Let the states on either side of a step correct its own")
    tentative: bool = setting(True, "Explore as if splits with weak evidence were true")

    def stops_at_cover(self) -> bool:
        """Whether no final policy is planned, which alone allows for misread states."""
        return False


@record("states-fit")
@dataclass(frozen=True, eq=False)
class Refit:
    """A new decoder, and the state of each step under it.

    Attributes:
        parents: For each state, the one that it is part of if tentative splits are undone.
        misread: For each step whose moves overruled its code: its state, and its code's.
        blurred: The share of held-out steps whose codes could be in either of two states.
        foresight: What the states tell of a held-out step's outcome, in nats.
    """

    decoder: NearestCentre
    states: np.ndarray
    parents: np.ndarray
    misread: np.ndarray
    blurred: float
    foresight: float

    @property
    def loss(self) -> float:
        """For the table of fits."""
        return self.blurred

    def settled(self, states: np.ndarray) -> np.ndarray:
        """``states`` with the tentative splits undone. Those found since stay as they are."""
        return np.append(self.parents, np.arange(len(self.parents), states.max() + 1))[states]


def held_out(steps: Steps) -> np.ndarray:
    """Marks the steps that no network is trained on."""
    return steps.episode % _HELD_OUT == 0


def _sample(steps: Steps, size: int, rng: np.random.Generator) -> np.ndarray:
    """About ``size`` steps, as whole episodes in a random order, with rare moves preferred."""
    move = numbered(combine(steps.state, steps.action, steps.next_state - STOP))
    rarity = (
        1 / np.bincount(move)[move]
        + (steps.action.max() + 1) / np.bincount(steps.state)[steps.state]
    )
    order = np.argsort(rng.exponential(size=steps.episodes) / np.bincount(steps.episode, rarity))
    chosen = order[: np.bincount(steps.episode)[order].cumsum().searchsorted(size) + 1]
    episodes = groups(steps.episode)
    return np.concatenate([episodes[episode] for episode in rng.permutation(chosen)])


def _due(steps: Steps, known: int, rng: np.random.Generator) -> np.ndarray:
    """Marks the steps of the states to try to split: each by a chance in step with its growth.

    The steps from place ``known`` on came since the last fit.
    """
    sizes = np.bincount(steps.state)
    new = np.bincount(steps.state[known:], minlength=len(sizes))
    return (rng.random(len(sizes)) * _RETEST_GROWTH * sizes < new)[steps.state]


def _beside_splits(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Marks the steps of the states that were split, and those one move from them."""
    split = np.isin(before, before[after != before])
    return split | np.roll(split, 1) | np.roll(split, -1)


@dataclass(frozen=True)
class _StateSearch:
    """One fit's sample of steps, and their whitened features."""

    steps: Steps
    ridge: Ridge
    clustered: bool
    horizon: int
    settings: StateSettings

    def fit(self, labels: np.ndarray) -> tuple[Discriminant, Spread]:
        """The projection for ``labels``, with held-out codes unless they are clusters."""
        # Clusters owe nothing to the labels, and one that a single episode has met is a state.
        fit = self.ridge.discriminant(labels, None if self.clustered else _FLOOR)
        return fit, Spread.of(fit, labels)

    def assign(
        self, steps: Steps, codes: np.ndarray, centres: np.ndarray, spread: Spread, thorough: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step's state, and the centres of new clusters.

        ``steps`` hold the states to start from, or −1.
        """
        near = Candidates.of(codes, centres, _FINAL_CANDIDATES if thorough else _CANDIDATES)
        labels = nearest = near.states[:, 0]
        if self.settings.smoothing:
            steps = steps.relabelled(np.where(steps.state < 0, nearest, steps.state))
            scores = near.log_likelihoods(spread.variance, codes.shape[1])
            sweeps = _FINAL_SWEEPS if thorough else GREEDY_SWEEPS
            labels = smooth(steps, near.states, scores, self.horizon, sweeps)
        far = np.flatnonzero(near.distances[:, 0] > spread.reach)
        room = (self.settings.max_states - len(centres)) * self.clustered
        new, founded = new_clusters(codes[far], spread.reach, room)
        labels[far[founded >= 0]] = len(centres) + founded[founded >= 0]
        return labels, new

    def states(
        self, labels: np.ndarray, due: np.ndarray, weak: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reassign, merge and split ``labels``. Only states with a step marked ``due`` are split.

        Gives the new labels, and a finer set with the splits whose evidence passes ``weak`` nats.
        """
        promising = np.zeros(len(labels), bool)
        for _ in range(_PASSES):
            fit, spread = self.fit(labels)
            steps = replace(self.steps, state=labels)
            assigned = self.assign(steps, fit.codes, fit.centres, spread, thorough=False)[0]
            steps = steps.relabelled(numbered(assigned))
            # Smoothing chose its states to fit the moves, so only the codes' own are evidence.
            read = Candidates.of(fit.codes, fit.centres).states[:, 0]
            pairs, evidence = duplicates(steps.relabelled(read), self.horizon)
            whole = numbered(merge(read, pairs, evidence, _MERGE_MARGIN)[0](assigned))
            ridges = [self.ridge] if self.clustered else [self.ridge, self._along_axes(fit)]
            labels, refused = self._split(ridges, whole, due, self.settings.margin)
            due = _beside_splits(whole, labels)
            promising |= refused > weak
            if steps.state.max() == whole.max() == labels.max():
                break

        settled, due = labels, due | promising
        for _ in range(_TENTATIVE_PASSES * (self.settings.tentative and not self.clustered)):
            whole, labels = labels, self._split(ridges, labels, due, weak)[0]
            due = _beside_splits(whole, labels)
        return settled, self._steerable(settled, labels)

    def _steerable(self, settled: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """``labels``, with a tentative state kept only if some move enters it more often than not.

        Exploration could not aim for any other, so its steps go back to their ``settled`` state.
        """
        moved = np.flatnonzero((self.steps.layer > 0) & (labels != np.roll(labels, 1)))
        pair = combine(labels, self.steps.action)
        move = numbered(combine(pair[moved - 1], labels[moved]))
        chance = np.bincount(move)[move] / (np.bincount(pair)[pair[moved - 1]] + 1)
        kept = np.isin(labels, labels[moved][chance > _STEERABLE])
        return numbered(np.where(kept, labels, commonest(labels, settled)))

    def _along_axes(self, fit: Discriminant) -> Ridge:
        """A fit to the axes that part other states. They are few, so a few steps can choose one."""
        along = fit.codes * np.sqrt(fit.spreads.clip(0) / (1 + fit.spreads), dtype=np.float32)
        return Ridge(along, self.steps.episode, penalty=len(along))

    def _split(
        self, ridges: list[Ridge], labels: np.ndarray, due: np.ndarray, margin: float
    ) -> tuple[np.ndarray, np.ndarray]:
        ways = Kinematics(self.steps.relabelled(labels), self.horizon)
        return Splitter(ridges, ways, GAP).split(labels, due, margin, self.settings.max_states)


def refit(
    context: Context,
    seen: np.ndarray,
    encoder: FrozenEncoder | None,
    steps: Steps,
    last: Refit | None,
    horizon: int,
    settings: StateSettings,
    final: bool,
) -> Refit:
    """Learn the states again, starting from those of ``steps``, which ``encoder`` has ``seen``."""
    steps = steps.relabelled(last.settled(steps.state)) if last else steps
    size = min(_SAMPLE_VALUES // seen.shape[1], _SAMPLE_STEPS)
    chosen = _sample(steps, size * _FINAL_SAMPLE if final else size, context.rng)
    due = _due(steps, len(last.states) if last and not final else 0, context.rng)
    if last:  # A state that had a tentative split is always searched again.
        due |= np.isin(steps.state, np.flatnonzero(np.bincount(last.parents) > 1))
    sample, views = steps.where(chosen), seen[chosen]
    standardise = standardiser(views)
    features, labels = standardise(views), numbered(sample.state)

    # Where observations recur up to noise, their clusters are a finer start.
    plain = features[:, : len(standardise.columns)]
    noise = clustering.noise_reach(plain, sample) if settings.clustering else None
    if noise:
        labels = clustering.separate(labels, plain, noise, settings.max_states)

    ridge = Ridge(features, sample.episode, _RIDGE)
    search = _StateSearch(sample, ridge, bool(noise), horizon, settings)
    weak = _FINAL_MARGIN if final else _TENTATIVE_MARGIN
    settled, labels = search.states(labels, due[chosen], weak)

    # Fit the decoder to those states, and assign every step with it.
    fit, spread = search.fit(labels)
    parents = np.zeros(len(fit.centres) + 1, np.int32)
    parents[labels + 1] = numbered(settled) + 1
    decoder = NearestCentre(
        context.spaces,
        settings.resolution,
        settings.max_states,
        standardise,
        fit.projection,
        fit.centres,
        spread.reach,
        clustered=bool(noise),
        guesses=not noise,
        encoder=encoder,
    )
    codes, start = decoder.codes(seen), np.full(len(steps), -1)
    codes[chosen], start[chosen] = fit.codes, labels
    order, states = steps.episode.argsort(kind="stable"), np.empty(len(steps), np.int32)
    ordered = replace(steps, state=start).where(order)
    thorough = final and not settings.stops_at_cover()
    labels, new = search.assign(ordered, codes[order], fit.centres, spread, thorough)
    states[order] = labels + 1
    near = Candidates.of(codes, fit.centres, _CANDIDATES)
    read = steps.relabelled(near.states[:, 0])
    blurred = near.unsure(spread.variance, codes.shape[1])[held_out(steps) if encoder else chosen]
    overruled = (states != read.state + 1) & (states <= len(fit.centres))
    return Refit(
        decoder.extended(new),
        states,
        parents,
        np.c_[states, read.state + 1][overruled],
        float(blurred.mean()),
        foresight(read, held_out(steps)),
    )
