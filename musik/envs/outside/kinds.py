"""What an object is: the wrappers that it is made of, or the library that it was written for."""

from typing import Any

import gymnasium
from gymnasium import wrappers
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper

from musik.errors import InputError

OLD_GYM = (
    "subclass gymnasium.Env, take reset(self, *, seed=None, options=None) and return (observation, "
    "info) from it, and return (observation, reward, terminated, truncated, info) from step; or "
    "wrap it with shimmy's GymV21CompatibilityV0"
)
# By library: attributes that give its environments away, and the remedy.
_FOREIGN = {
    "gym": ((), f"an environment of old Gym; {OLD_GYM}"),
    "dm_env": (
        ("observation_spec", "action_spec"),
        "a dm_env environment; wrap it with Shimmy (pip install shimmy), whose "
        "DmControlCompatibilityV0 takes dm_control's, or in a gymnasium.Env that unpacks each "
        "TimeStep. Several of bsuite's run by name, as in --env catch",
    ),
    "pettingzoo": (
        ("possible_agents", "step"),
        "a PettingZoo environment, and MusIK trains one agent; wrap it in a gymnasium.Env that "
        "shows one agent's observations and plays the other agents itself",
    ),
    "stable_baselines3": (
        ("step_async", "env_method"),
        "a Stable-Baselines3 VecEnv; return one of the gymnasium.Env objects inside it",
    ),
}
_ENV = gymnasium.Env | VectorEnv
_PASSIVE = (
    *(wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker),
    *(wrappers.RecordEpisodeStatistics, wrappers.vector.RecordEpisodeStatistics, SyncVectorEnv),
)


def ancestry(value: Any) -> list[str]:
    """The modules that define its class and that class's bases."""
    return [kind.__module__ for kind in type(value).__mro__]


def foreign(value: Any) -> str | None:
    """If ``value`` is another library's environment: which, and what to do."""
    libraries = {module.partition(".")[0] for module in ancestry(value)}
    for library, (marks, remedy) in _FOREIGN.items():
        if library in libraries or (marks and all(mark in dir(value) for mark in marks)):
            return remedy
    return None


def not_an_env(value: Any) -> str:
    """What is wrong with ``value``, and the remedy if one is known."""
    text = f"a {type(value).__name__}, which is not a gymnasium.Env or a VectorEnv"
    return f"{text} but {remedy}" if (remedy := foreign(value)) else text


def refuse_if_built(value: Any) -> None:
    """``value`` was given in place of a class or a function."""
    if isinstance(value, _ENV):
        raise InputError(
            f"env: got a {type(value).__name__} that is already built; give its class, or a "
            "function that returns it"
        )
    if not callable(value) and foreign(value):
        raise InputError(f"env: got {not_an_env(value)}")


def layers_of(env: Any) -> list[Any]:
    """Its wrappers from the outside in, then the environment; of a vector's copies, the first."""
    if isinstance(env, gymnasium.Wrapper | VectorWrapper):
        return [env, *layers_of(env.env)]
    return [env, *layers_of(env.envs[0])] if isinstance(env, SyncVectorEnv) else [env]


def chain_of(env: Any) -> list[Any]:
    """:func:`layers_of`, and on through any environment that holds one other, as wrappers do."""
    chain = layers_of(env)
    while True:
        held = getattr(chain[-1], "__dict__", {}).values()
        inner = [x for x in held if isinstance(x, _ENV) and all(x is not own for own in chain)]
        if len(inner) != 1:
            return chain
        chain += layers_of(inner[0])


def is_passive(wrapper: Any) -> bool:
    """Whether it is known to pass on observations and rewards as they are."""
    return type(wrapper) in _PASSIVE


def is_wrapped(env: Any) -> bool:
    """Whether it has a wrapper that may change observations or rewards."""
    return not all(map(is_passive, chain_of(env)[:-1]))


def is_minigrid(env: Any) -> bool:
    """Whether it is one of MiniGrid's or BabyAI's, which keep their time limit in ``max_steps``."""
    return "minigrid.minigrid_env" in ancestry(env)


def time_limit(env: Any) -> int | None:
    """The steps after which it ends every episode, if it says so."""
    layers = layers_of(env)
    limits = [x._max_episode_steps for x in layers if isinstance(x, wrappers.TimeLimit)]
    if is_minigrid(layers[-1]):
        limits.append(layers[-1].max_steps)
    return min(filter(None, limits), default=None)


def drifting_observations(wrapper: Any) -> InputError:
    """The refusal of a wrapper whose observations depend on earlier episodes."""
    return InputError(
        f"its wrapper {type(wrapper).__name__} changes observations by what it saw in earlier "
        "episodes, so a policy would act differently in each copy, and a saved one would not be "
        "the one that was judged; leave that wrapper out, or give it fixed statistics, as with "
        "gymnasium.wrappers.TransformObservation"
    )


def rescaled_rewards(wrapper: Any) -> InputError:
    """The refusal of a wrapper whose rewards depend on earlier episodes."""
    return InputError(
        f"its wrapper {type(wrapper).__name__} changes rewards by what it saw in earlier episodes, "
        "so returns would not be in the problem's own units; leave that wrapper out"
    )


def refuse_normalisers(env: Any) -> None:
    """Gymnasium's are known by name. Frozen statistics do no harm, except to a reward's units."""
    observing = wrappers.NormalizeObservation | wrappers.vector.NormalizeObservation
    for layer in chain_of(env):
        if isinstance(layer, wrappers.NormalizeReward | wrappers.vector.NormalizeReward):
            raise rescaled_rewards(layer)
        if isinstance(layer, observing) and layer.update_running_mean:
            raise drifting_observations(layer)
