"""Hyperparameters of the fits."""

from dataclasses import dataclass

from musik.settings import Condition, Range, setting

CLOSED_FORM = "Propose splits of states by canonical correlation analysis"
# A module is dearer than a linear decoder, so gradient descent gives it fewer rows and starts.
MODULE_ROWS, MODULE_STARTS = 256, 2

# The methods that these call are those of ``algorithms.settings.CoverSettings``.
LATENT = Condition(
    "where states are hidden, and are not Discrete observations", lambda _, t: not t.observed
)
_SOUGHT = (LATENT, Condition("where decoders are searched for", lambda s, t: s.searches(t)))
TESTED = (LATENT, Condition("where an objective tests the states", lambda s, t: s.refines(t)))
_FITTED = (LATENT, Condition("where an objective fits the decoders", lambda s, t: s.descends(t)))
DESCENT = (*_FITTED, Condition("with gradient=auto or always", lambda s, _: s.gradient != "never"))
_LINEAR = Condition("with decoder=linear", lambda s, _: s.decoder == "linear")
_TRAINED = Condition(
    "where an objective trains the decoders: not on Discrete observations that are the states, "
    "nor with gradient=never or kinematics=false",
    lambda s, t: s.trains_decoders(t),
)
_LOSS = (
    *DESCENT,
    Condition("where inverse kinematics is fitted", lambda s, t: s.explores_by_objective(t)),
    Condition(
        "where gradient descent proposes the decoders: with gradient=always or closed_form=false",
        lambda s, _: s.gradient == "always" or not s.closed_form,
    ),
)
_PSDP_NETWORK = Condition("with planner=psdp-network", lambda s, _: s.planner == "psdp-network")
_NETWORKS = Condition(
    "where a network is trained: with planner=psdp-network, or musik-comp's model=network",
    lambda s, t: s.planner == "psdp-network" or s.trains_heads(t),
)


def _capped(key: str, most: int) -> Condition:
    return Condition(
        f"with decoder=linear, or up to {most}",
        lambda s, _: s.decoder == "linear" or getattr(s, key) <= most,
    )


@dataclass(frozen=True)
class SearchSettings:
    """How decoders are proposed and compared."""

    decoder: str = setting(
        "linear",
        "Decoder class, or your own torch module as `module:factory`",
        choices=("linear", "mlp", "cnn"),
        importable=True,
        when=(_TRAINED,),
    )
    loss: str = setting("log", "Inverse-kinematics loss", choices=("log", "square"), when=_LOSS)
    clustering: bool = setting(
        True,
        "Take well-separated clusters of the observations as states",
        when=_SOUGHT,
        tune=[True, False],
    )
    warm_starts: bool = setting(
        True, "Propose, and start from, decoders of neighbouring fits", when=TESTED
    )
    closed_form: bool = setting(False, CLOSED_FORM, added=True, when=TESTED)
    gradient: str = setting(
        "auto",
        "When to propose by gradient descent; `auto` if the other proposals fall short",
        choices=("auto", "always", "never"),
        when=_FITTED,
    )
    polish: bool = setting(
        True, "Sharpen linear gradient proposals by clustering along them", when=(*DESCENT, _LINEAR)
    )
    margin: float = setting(
        6.0,
        "Nats of evidence that a new state, or a new decoder, needs",
        when=TESTED,
        tune=Range(2.0, 18.0, log=True),
    )
    restarts: int = setting(
        6,
        "Gradient starts, trained as one batch",
        low=1,
        high=256,
        when=(*DESCENT, _capped("restarts", MODULE_STARTS)),
    )
    search_steps: int = setting(
        300, "Adam steps of a gradient start", low=1, high=10**6, when=DESCENT
    )
    search_batch_size: int = setting(
        1024,
        "Rows in each of those steps",
        low=1,
        high=10**5,
        when=(*DESCENT, _capped("search_batch_size", MODULE_ROWS)),
    )
    search_rate: float = setting(
        0.05,
        "Their learning rate (a tenth of it inside modules)",
        when=DESCENT,
        tune=Range(0.005, 0.2, log=True),
    )
    weight_decay: float = setting(
        1e-3, "Their L2 penalty on linear decoders", when=(*DESCENT, _LINEAR)
    )


@dataclass(frozen=True)
class NetworkSettings:
    """How the paper's networks are trained, and the size of PSDP's."""

    batch_size: int = setting(
        4096, "Rows in a step, drawn with replacement", low=1, high=10**6, when=(_NETWORKS,)
    )
    learning_rate: float = setting(
        1e-3, "Adam's learning rate", when=(_NETWORKS,), tune=Range(1e-4, 1e-2, log=True)
    )
    planner_hidden: int = setting(
        200, "Hidden units of PSDP's network", low=1, high=10**4, when=(_PSDP_NETWORK,)
    )
    planner_updates: int = setting(
        128, "Adam steps of PSDP's network", low=1, high=10**6, when=(_PSDP_NETWORK,)
    )
    precision: str = setting(
        "auto",
        "Of the hidden layer; `auto` is bfloat16 only where the hardware has it",
        choices=("auto", "float32", "bfloat16"),
        when=(_NETWORKS,),
    )
