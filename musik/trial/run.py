"""A trial from start to verdict. This is the one way that a trial runs, on every backend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from musik.algorithms.interface import Lab, Outcome, Position
from musik.envs.source import Form
from musik.errors import Failure
from musik.store.checkpoints import TrialSnapshot
from musik.store.policies import Examples
from musik.trial.audit import Audit
from musik.trial.clock import GRACE_SECONDS, Clock, Expired
from musik.trial.evaluation import Evaluator, fail_on_carryover, tally_moves
from musik.trial.instance import Instance
from musik.trial.jobs import Site
from musik.trial.lab.dispatcher import Dispatcher, Solved
from musik.trial.lab.ledger import Ledger
from musik.trial.lab.stepping import Unrepeatable
from musik.trial.naming import state_purity
from musik.trial.progress import Fitted, Point, Progress, Scalar
from musik.trial.showing.examples import Album


@dataclass(frozen=True)
class Setup:
    """What a trial starts from.

    Attributes:
        epsilon: The audit's.
        until_solved: Whether the first solved point of the curve is the last.
        draws: Keys the evaluation's random numbers.
        traced: Whether the outcome will be kept, with its graph, its examples and its path.
        steps: A budget of environment steps, beside that of episodes.
        state_key: The key of ``info`` that names the true state.
    """

    instance: Instance
    learn: Callable[[Lab], Outcome]
    states: int
    episodes: int
    planning_episodes: int
    target_return: float | None
    eval_episodes: int
    max_eval_episodes: int
    epsilon: float
    until_solved: bool
    draws: int
    traced: bool
    time_limit: float
    steps: int | None = None
    state_key: str | None = None


@dataclass
class Result:
    """How a trial ended. The last point of ``curve`` is the final policy's, if it has one."""

    failure: Failure | None = None
    layers: dict[Position, Fitted] = field(default_factory=dict)
    curve: list[Point] = field(default_factory=list)
    scalars: list[Scalar] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)
    seconds: float = 0.0
    outcome: Outcome | None = None
    path: np.ndarray | None = None
    examples: Examples | None = None
    optimum: float | None = None
    audit: Audit | None = None
    state_purity: float | None = None


def out_of_time(limit: float) -> Failure:
    """The failure of a trial that took longer than ``limit``."""
    return Failure(f"it passed the time limit of {limit:g} s")


def _graph(lab: Dispatcher, outcome: Outcome) -> np.ndarray | None:
    tallies = []
    for layer, data in outcome.transitions.items():
        batch = lab.held(data)
        rows = np.flatnonzero(batch.layer == layer) if len(batch.layer) else np.arange(len(batch))
        tallies.append(tally_moves(layer, batch, rows, outcome.decoders))
    return np.vstack(tallies) if tallies else None


def _examples(lab: Dispatcher, outcome: Outcome) -> Examples | None:
    """For an algorithm that gives a graph of its own, with one decoder for all layers."""
    graph, decoders = outcome.graph, list(outcome.decoders.values())
    if lab.album and graph is not None and len(set(map(id, decoders))) == 1:
        return lab.album.examples(graph, decoders[0])
    return None


def _learn_and_judge(setup: Setup, lab: Dispatcher, site: Site) -> Result:
    evaluator = Evaluator(
        setup.instance,
        lab.play,
        lambda: site.runner.simulator(setup.instance).known_mdp(),
        target=setup.target_return,
        cap=setup.max_eval_episodes,
        least=setup.eval_episodes,
        epsilon=setup.epsilon,
        draws=setup.draws,
    )
    simulator, source = site.runner.simulator(setup.instance), setup.instance.source
    simulator.remembers = source.form in (Form.SINGLE, Form.VECTOR) and not source.renewed
    lab.evaluate, lab.until_solved = evaluator.on_the_way, setup.until_solved
    lab.album = Album(setup.instance) if setup.traced else None
    try:
        outcome, judged = setup.learn(lab), False
    except Solved as solved:
        outcome, judged = Outcome(policy=solved.policy), True
    finally:
        lab.end_learning()
    audit = evaluator.audit(outcome)
    if outcome.policy is not None and not judged:
        decoders = outcome.decoders if setup.traced else {}
        point = evaluator.at_the_end(outcome.policy, lab.ledger.used, audit, decoders)
        lab.ledger.add_point(lab.with_successes(point))
    if outcome.policy is not None:
        fail_on_carryover(setup.instance, simulator, outcome.policy)
    examples = _examples(lab, outcome)
    if setup.traced and outcome.graph is None:
        outcome.graph = _graph(lab, outcome)
    return Result(
        outcome=replace(outcome, transitions={}),
        path=evaluator.path,
        examples=examples,
        optimum=evaluator.optimum,
        audit=audit,
        state_purity=state_purity(outcome, lab.play_named) if setup.state_key else None,
    )


def _close(site: Site, clock: Clock) -> bool:
    """Close the environments, and say whether that took no more than the time that was left."""
    try:
        with Clock(max(clock.left, GRACE_SECONDS), site.fatal).running():
            site.runner.close()
    except Expired:
        return False
    return True


def run(setup: Setup, site: Site, saved: Sequence[Progress | TrialSnapshot] | None) -> Result:
    """Run a trial from its ``saved`` checkpoints. What it raises is its own fault alone."""
    clock = Clock(setup.time_limit, site.fatal, max((p.seconds for p in saved or ()), default=0.0))
    ledger = Ledger(setup.instance.horizon, setup.episodes, setup.steps, setup.state_key)
    lab = Dispatcher(
        setup.instance, setup.states, setup.planning_episodes, ledger, site, clock, saved
    )
    try:
        with clock.running():
            result = _learn_and_judge(setup, lab, site)
    except Unrepeatable:
        result = None
    except Expired:
        result = Result(out_of_time(setup.time_limit))
    except (Exception, SystemExit) as error:
        result = Result(Failure.of(error))
    finally:
        in_time = _close(site, clock)
        lab.__dict__.pop("evaluate", None)  # It refers back to the Lab, which holds the batches.
    if not in_time:
        result = Result(out_of_time(setup.time_limit))
    if result is None:
        return run(setup, site, [])
    kept = {name: getattr(ledger, name) for name in ("layers", "curve", "scalars", "notes")}
    return replace(result, seconds=clock.seconds, **kept)
