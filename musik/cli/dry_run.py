"""What ``musik sweep --dry-run`` prints."""

from collections.abc import Iterator

from musik import parsing, redaction
from musik.sweep.specs.spec import Spec
from musik.sweep.trial import Trial
from musik.sweep.tuning.tuner import tuners


def listing(spec: Spec, trials: list[Trial], done: set[str]) -> Iterator[str]:
    """A line for each trial and each search for settings, and then the totals."""
    searches, plain = tuners(trials).values(), [trial for trial in trials if not trial.tuning]
    written = {key.rpartition(".")[2] for case in spec.cases for key in case.overrides}
    several_envs = len({(trial.source.name, trial.source.args) for trial in trials}) > 1

    def changed(trial: Trial) -> str:
        own = redaction.redact(vars(trial.settings))
        named = {key for each in written for key in parsing.matching(each, own)}
        return "".join(f" {key}={value}" for key, value in own.items() if key in named)

    for trial in plain:
        facts = f"horizon={trial.horizon} seed={trial.seed} episodes={trial.episodes}"
        if several_envs:
            facts += f" env={trial.source.name} {redaction.scrub(trial.source.args, trial.secrets)}"
        yield f"{trial.id}  {facts}{changed(trial)}{'  (done)' * (trial.id in done)}"
    count, total = len(plain), sum(trial.episodes for trial in plain)
    for each in searches:
        yield f"{each.title}{changed(each.pattern)}: {each.outline()}"
        count, total = count + each.to_come, total + each.to_come * each.pattern.episodes
    finished = len(done) if searches else sum(trial.id in done for trial in plain)
    budgets = all(case.search for case in spec.cases)
    what = "searches, whose first budgets are" if budgets else "trials,"
    most = "at most " * bool(searches)
    yield f"{most}{count:,} {what} {total:,} episodes in all; {finished:,} already done"
