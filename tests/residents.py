"""Small learners that keep a state, and a site that loses trainers and kills trials."""

import io
import pickle
import random

import gymnasium
import numpy as np

from musik import records
from musik.store import checkpoints
from musik.store.folder import Store
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand
from musik.trial.jobs import Runner
from musik.trial.run import run


def act(weights, observations, layer, rng):
    return (rng.random(len(observations)) < weights["p"]).astype(int)


class Tally:
    """Its replay is large, and everything that it has ever drawn or seen shows in ``total``."""

    def __init__(self, rng, device, size):
        self.replay, self.count, self.rng = np.zeros(size), 0, rng
        self.total = random.random()


def update(rng, device, tally, steps):
    new = steps.observation.reshape(len(steps.action), -1).sum(axis=1) + steps.action
    tally.replay[tally.count : tally.count + len(new)] = new
    tally.count += len(new)
    drawn = tally.replay[tally.rng.integers(tally.count, size=8)].sum()
    tally.total += drawn + rng.random() + random.random()
    return {"p": 0.2 + tally.total % 0.6, "ballast": rng.random(20_000), "loss": tally.total}


def in_rounds(lab, size=2**19):
    tally, weights = lab.resident(Tally, size), lab.resume({"p": 0.5})
    while lab.remaining:
        weights = lab.fit(update, tally, lab.collect(act, weights, min(2, lab.remaining)))
        lab.log({"drawn": random.random()})
        lab.note(act, weights)
        lab.snapshot(weights)
    return act, weights


def stepwise(lab):
    """It offers a snapshot at every step, and so mostly in mid-episode."""
    env = lab.make_env()
    state = lab.resume({"seen": env.reset()[0], "total": 0.0})
    while lab.steps_left or state["total"] < 0:
        action = env.action_space.sample() if random.random() < 0.5 else int(state["seen"][2] > 0)
        state["seen"], _, terminated, truncated, _ = env.step(action)
        state["total"] = abs(state["total"]) + float(np.abs(state["seen"]).sum())
        if terminated or truncated:
            state["seen"] = env.reset()[0]
            lab.log({"total": state["total"]})
            lab.note(act, {"p": state["total"] % 1})
        else:
            state["total"] *= -1  # Its next step is set aside already.
        lab.snapshot(state)
    return act, {"p": state["total"] % 1}


class Drifter(gymnasium.Env):
    """Its noise comes from a global generator, which the learner draws from too."""

    observation_space = gymnasium.spaces.Box(0, 1, (3,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return np.zeros(3, np.float32), {}

    def step(self, action):
        return np.full(3, random.random(), np.float32), float(action), False, False, {}


class Killed(BaseException):
    """The trial's process is gone."""


class Unreliable:
    """A site with a folder. Heavy jobs go to a trainer, as bytes, if it ``has_trainer``."""

    fatal, report_seconds = False, 0.0

    def __init__(self, folder, has_trainer=False, lost_at=(), killed_at=None):
        self.store, self._lost_at, self._killed_at = Store(folder), lost_at, killed_at
        self.runner = Runner(self.fatal)
        self._trainer = Runner(self.fatal) if has_trainer else self.runner
        self.sent, self.written = [], []

    def run(self, jobs, heavy, seconds):
        if not heavy or self._trainer is self.runner:
            return [self.runner.run(job, seconds) for job in jobs]
        (job,) = jobs
        self.sent.append(len(sent := pickle.dumps(job)))
        if len(self.sent) in self._lost_at:
            self._trainer = Runner(self.fatal)
        return [pickle.loads(pickle.dumps(self._trainer.run(pickle.loads(sent), seconds)))]

    def host(self):
        return "cpu", 0.0

    def report(self, news, checkpoint):
        if checkpoint:
            checkpoints.save(self.store, "trial", checkpoint)
            self.written.append(len(checkpoint))
            if len(self.written) == self._killed_at:
                raise Killed

    def explain(self, failure):
        return failure

    def play(self, algorithm, **options):
        """Run a trial from this site's checkpoints, and give all that it has to show."""
        given = {"algorithms": algorithm, "env": "CartPole-v1", "horizons": 30, "seeds": 1}
        spec = sweep_spec(given | {"backend": "local"}, options)
        (trial,) = expand(spec)
        saved = [records.load(io.BytesIO(x)) for x in checkpoints.load(self.store, "trial")]
        result = run(trial.setup(spec.execution), self, saved)
        if result.failure:
            raise result.failure
        costs = {key: (row.episodes, row.steps) for key, row in result.layers.items()}
        return costs, result.curve, result.scalars
