"""Environments that would give a false result if they were taken at their word."""

import collections
import ctypes
import functools
import os
from typing import ClassVar

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv


class Stairs(gymnasium.Env):
    """Action 1 climbs a step and action 0 goes down one. The fourth step pays 1."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Discrete(5)

    def __init__(self):
        self.store = [0]

    def view(self):
        return int(self.store[0])

    def climbs(self, action):
        return action == 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.store[0] = 0
        return self.view(), {}

    def step(self, action):
        height = min(max(int(self.store[0]) + (1 if self.climbs(action) else -1), 0), 4)
        self.store[0] = height
        return self.view(), float(height == 4), height == 4, False, {}


class _Environ:
    """State that no walk over Python's objects finds."""

    def __getitem__(self, _):
        return int(os.environ["STAIRS"])

    def __setitem__(self, _, value):
        os.environ["STAIRS"] = str(value)


STORES = {
    "list": [0],
    "array": np.zeros(300_000),
    "native": (ctypes.c_int * 1)(),
    "outside": _Environ(),
}


class Engine(Stairs):
    def __init__(self, store="list", blind=False):
        self.store, self.blind = STORES[store], blind

    def view(self):
        return 0 if self.blind else super().view()


class OnTheClass(Stairs):
    store: ClassVar = [0]

    def __init__(self):
        pass


class DefaultArgument(Stairs):
    def __init__(self, store=[0]):  # noqa: B006
        self.store = store


class NoisyEngine(Engine):
    observation_space = spaces.Box(-9, 9, (5,))

    def view(self):
        return (np.eye(5)[super().view()] + self.np_random.normal(0, 0.05, 5)).astype("f")


class Closable(Stairs):
    def close(self):
        self.store = None


the_same = functools.cache(Closable)


def the_same_wrapped():
    return wrappers.TimeLimit(the_same(), 9)


def engines(num_envs):
    return wrappers.vector.RecordEpisodeStatistics(SyncVectorEnv([Engine] * num_envs))


class Bookkeeping(Stairs):
    """What its copies share has no bearing on an episode."""

    steps, log, visited = 0, [], {}

    def step(self, action):
        Bookkeeping.steps += 1
        self.log.append(action)
        self.visited[self.store[0]] = True
        return super().step(action)


class Seen(Stairs):
    observation_space = spaces.Box(0, 1, (5,))

    def view(self):
        return np.eye(5, dtype="f")[self.store[0]]


class ByTheLargest(gymnasium.RewardWrapper):
    def __init__(self, env, after=0):
        super().__init__(env)
        self.after, self.rewards = after, []

    def reward(self, reward):
        self.rewards.append(reward)
        return reward / max(*self.rewards, 0.1) if len(self.rewards) > self.after else reward


class Curiosity(gymnasium.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.visits = collections.Counter()

    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        self.visits[seen.argmax()] += 1
        return seen, reward + 1 / self.visits[seen.argmax()], *rest


class Centred(gymnasium.ObservationWrapper):
    mean = 0

    def observation(self, observation):
        self.mean = 0.99 * self.mean + 0.01 * observation
        return observation - self.mean


class Holder(gymnasium.Env):
    """A wrapper in all but its class."""

    def __init__(self, inner):
        self.inner = inner
        self.observation_space, self.action_space = inner.observation_space, inner.action_space

    def reset(self, **options):
        return self.inner.reset(**options)

    def step(self, action):
        return self.inner.step(action)


def frozen(env):
    env = wrappers.NormalizeObservation(env)
    env.update_running_mean = False
    return env


WRAPPINGS = {
    "frozen": frozen,
    "normalised": wrappers.NormalizeReward,
    "buried": lambda env: wrappers.ClipReward(wrappers.NormalizeReward(env), -9, 9),
    "held": lambda env: Holder(wrappers.NormalizeReward(env)),
    "largest": ByTheLargest,
    "late": lambda env: ByTheLargest(env, after=100),
    "curious": Curiosity,
    "standardised": wrappers.NormalizeObservation,
    "centred": Centred,
    "doubled": lambda env: wrappers.TransformReward(env, lambda reward: 2 * reward),
    "stacked": lambda env: wrappers.FrameStackObservation(env, 2),
}


def wrapped(by):
    return WRAPPINGS[by](Seen())


def wrapped_apart(num_envs, by):
    return AsyncVectorEnv([functools.partial(wrapped, by)] * num_envs)


def normalised_vector(num_envs):
    return wrappers.vector.NormalizeReward(SyncVectorEnv([Seen] * num_envs))


class Tensors(Seen):
    """All that it returns is torch's, with a gradient where there can be one."""

    def view(self):
        import torch

        return torch.tensor(super().view(), requires_grad=True)

    def step(self, action):
        import torch

        seen, reward, over, cut, info = super().step(action)
        return seen, torch.tensor([reward], requires_grad=True), torch.tensor(over), cut, info


class HalfTensors(Tensors):
    def view(self):
        return super().view().bfloat16()


def flat_tensors():
    return wrappers.FlattenObservation(Tensors())


class NoneAtTheEnd(Seen):
    def step(self, action):
        seen, reward, over, *rest = super().step(action)
        return None if over else seen, reward, over, *rest


class NoneTooSoon(Seen):
    def step(self, action):
        return None, *super().step(action)[1:]


class Priced(Stairs):
    def __init__(self, prices):
        super().__init__()
        self.prize = float(np.sum(prices.tolist() if hasattr(prices, "tolist") else prices))

    def step(self, action):
        seen, reward, *rest = super().step(action)
        return seen, self.prize * reward, *rest


ACTIONS = {
    "discrete": (spaces.Discrete(2, start=5), 6),
    "dials": (spaces.MultiDiscrete([[2], [2]], np.int8, start=[[-1], [3]]), [[0], [3]]),
    "switches": (spaces.MultiBinary(2), [1, 0]),
    "pair": (spaces.Tuple([spaces.Discrete(2), spaces.MultiBinary(1)]), (0, [1])),
    "named": (
        spaces.Dict(foot=spaces.Discrete(2), arm=spaces.Dict(grip=spaces.Discrete(2, start=1))),
        {"foot": 1, "arm": {"grip": 2}},
    ),
    "many": (spaces.MultiBinary(11), None),
    "mixed": (spaces.Dict(foot=spaces.Discrete(2), force=spaces.Box(0, 1)), None),
}


def form_of(value):
    """Its types, shapes and keys."""
    if isinstance(value, dict | tuple):
        items = sorted(value.items()) if isinstance(value, dict) else enumerate(value)
        return type(value), [(key, form_of(item)) for key, item in items]
    return type(value), value.dtype, value.shape


class Fussy(Stairs):
    """One action climbs, and each must be as its space would sample it."""

    def __init__(self, actions):
        super().__init__()
        self.action_space, self.right = ACTIONS[actions]
        self.form = form_of(self.action_space.sample())

    def climbs(self, action):
        assert form_of(action) == self.form and action in self.action_space
        try:
            np.testing.assert_equal(action, self.right)
        except AssertionError:
            return False
        return True


class WantsInt(Stairs):
    def climbs(self, action):
        assert type(action) is int
        return action == 1


class Cards(gymnasium.Env):
    """Two of the cards 1, 2 and 3 are played, and each pays its number once: the best is 5."""

    action_space = spaces.Discrete(3, start=1)

    def __init__(self, place="info", strict=True):
        self.place, self.strict = place, strict
        hand = spaces.MultiBinary(3)
        inside = place in ("action_mask", "mask")
        self.observation_space = spaces.Dict({"hand": hand, place: hand}) if inside else hand

    def show(self):
        seen = self.hand * (self.place != "secret")
        if self.place in ("action_mask", "mask"):
            return {"hand": seen, self.place: self.hand}, {}
        told = self.place in ("info", "secret") or (self.place == "late" and not self.hand.all())
        return seen, {"action_mask": self.hand.tolist()} if told else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hand, self.turn = np.ones(3, np.int8), 0
        return self.show()

    def step(self, action):
        assert self.hand[action - 1] or not self.strict, "that card is gone"
        self.hand[action - 1], self.turn = 0, self.turn + 1
        seen, info = self.show()
        return seen, float(action), self.turn == 2, False, info


class Masker(gymnasium.Wrapper):
    def action_masks(self):
        return self.unwrapped.hand == 1


def cards(place):
    return wrappers.TimeLimit(Masker(Cards(place)), 9) if place == "method" else Cards(place)


def card_tables(num_envs, place):
    tables = SyncVectorEnv([functools.partial(cards, place)] * num_envs)
    return wrappers.vector.RecordEpisodeStatistics(tables)


class Silenced(gymnasium.Wrapper):
    def reset(self, **options):
        return self.env.reset(**options)[0], {}

    def step(self, action):
        return *self.env.step(action)[:4], {}


class Dealer(gymnasium.Env):
    def __init__(self):
        self.table = Cards()
        self.action_space = self.table.action_space
        self.observation_space = self.table.observation_space

    def reset(self, *, seed=None, options=None):
        return self.table.reset(seed=seed)[0], {}

    def step(self, action):
        return *self.table.step(action)[:4], {}


def hidden_cards(num_envs, by):
    inside = functools.partial(Cards, "action_mask")

    def flat():
        return wrappers.FlattenObservation(inside())

    return {
        "flat": flat,
        "filtered": lambda: wrappers.FilterObservation(inside(), ["hand"]),
        "silenced": lambda: Silenced(Cards()),
        "held": Dealer,
        "vector": lambda: wrappers.vector.FlattenObservation(SyncVectorEnv([inside] * num_envs)),
        "processes": lambda: AsyncVectorEnv([flat] * num_envs),
    }[by]()


def shifted_cards():
    return wrappers.TransformAction(Cards(strict=False), lambda action: action % 3 + 1, None)


class Stuck(Cards):
    def show(self):
        return self.hand.copy(), {"action_mask": np.zeros(3)}


class Misshapen(Cards):
    def show(self):
        return self.hand.copy(), {"action_mask": np.ones(4)}


class TwoCards(Cards):
    """Both cards at once, under a mask with a flag for each value of each entry."""

    action_space = spaces.MultiDiscrete([3, 3], start=[1, 1])

    def action_masks(self):
        return [True, True, False, False, True, True]

    def step(self, action):
        assert action[0] != 3 and action[1] != 1
        return self.hand.copy(), float(action.sum()), True, False, {}


class TimeSteps:
    observation_spec = action_spec = reset = step = None


class Agents:
    possible_agents, step = ("one", "other"), None
