"""A finished trial as rows of the store, and the rule for calling it solved."""

from musik.runtime.session import Session
from musik.sweep.schema import SCHEMAS, Row
from musik.sweep.trial import Trial

NEAR_OPTIMAL = 0.05
_ROUNDING = 1e-6


def _solved(row: Row, target: float | None, certain: bool) -> bool | None:
    """Where even an optimal policy's return is random, the audit decides, not 50 episodes."""
    optimum = row["optimal_return"]
    if row["mean_return"] is None or (target is None and optimum is None):
        return None
    if target is None and not certain:
        return bool(row["policy_value"] >= optimum - NEAR_OPTIMAL * abs(optimum))
    goal = optimum if target is None else target
    return bool(row["mean_return"] >= goal - _ROUNDING * max(abs(goal), 1))


def rows_of(trial: Trial, session: Session) -> tuple[Row, list[Row]]:
    """The trial's row and its layers' rows."""
    key = {
        name: getattr(trial, name)
        for name in ("algorithm", "preset", "horizon", "seed", "episodes")
    }
    key |= {"trial_id": trial.id, "env": trial.source.name}
    found = session.assessment
    audit = found.audit if found else None
    row = (
        dict.fromkeys(SCHEMAS["trials"].names)
        | key
        | {
            "planning_episodes": trial.planning_part(),
            "episodes_used": sum(total.episodes for total in session.layers.values()),
            "eval_episodes": found.eval_episodes if found else 0,
            "env_steps": sum(total.steps for total in session.layers.values()),
            "status": "ok" if found else "failed",
            "error": None if found else session.error,
            "wall_seconds": session.seconds,
            "config": trial.config(),
        }
    )
    if audit:
        row |= {"policy_value": audit.policy_value, "min_alpha": min(audit.alpha, default=None)}
    if found:
        row |= {"mean_return": found.mean_return, "optimal_return": found.optimum}
        row["solved"] = _solved(row, trial.target_return, found.certain)

    layers = [
        key
        | {
            "phase": phase,
            "layer": layer,
            "episodes_used": total.episodes,
            "loss": total.result,
            "alpha": audit.alpha[layer] if audit and layer < len(audit.alpha) else None,
            "decoder_agreement": audit.agreement.get(layer) if audit else None,
        }
        | {
            name: getattr(total, name)
            for name in ("collect_seconds", "fit_seconds", "device", "gpu_share")
        }
        for (phase, layer), total in sorted(session.layers.items())
    ]
    return row, layers
