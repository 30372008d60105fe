"""Building an encoder and an objective from their names, and checking them."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from musik import imports, seeding
from musik.envs.spaces import Spaces
from musik.errors import InputError, describe
from musik.learning.kernels import tensors
from musik.learning.representation import encoders, objectives
from musik.learning.representation.inputs import InputForm
from musik.learning.representation.objectives import Losses
from musik.learning.representation.runs import Runs, Transitions
from musik.learning.representation.settings import PartSettings

_CHUNK_VALUES = 2**19  # Of observations, that are encoded at a time. They then stay in the cache.

ENCODERS: dict[str, Callable[..., nn.Module]] = {
    "random": encoders.FixedFeatures,
    "mlp": encoders.mlp,
    "cnn": encoders.Cnn,
    "pooled": encoders.PooledCnn,
}
OBJECTIVES: dict[str, Callable[..., nn.Module]] = {
    "multistep": objectives.MultiStepInverse,
    "inverse": objectives.OneStepInverse,
    "forward": objectives.LatentForward,
    "contrastive": objectives.Contrastive,
    "reconstruction": objectives.Reconstruction,
}


class PartError(InputError):
    """A fault of an encoder, an objective or a bonus. Its message names the part."""


@contextlib.contextmanager
def blamed(kind: str, name: str) -> Iterator[None]:
    """Whatever the block raises becomes one line that names the part."""
    try:
        yield
    except PartError:
        raise
    except (Exception, SystemExit) as error:
        raise PartError(
            f"{kind} {name!r}: {describe(error).removeprefix(f'{name!r}: ')}"
        ) from error


def _module(made: Any) -> nn.Module:
    if not isinstance(made, nn.Module):
        raise InputError(f"it must give a torch.nn.Module, and gave a {type(made).__name__}")
    return made


def build(
    kind: str, name: str, built_in: Mapping[str, Callable[..., nn.Module]], **offered: Any
) -> nn.Module:
    """The part ``name``, given those of ``offered`` that its signature names."""
    with blamed(kind, name):
        factory = built_in.get(name) or imports.resolve(name)
        named = inspect.signature(factory).parameters
        return _module(factory(**{key: value for key, value in offered.items() if key in named}))


def build_encoder(name: str, shape: tuple[int, ...], width: int, seed: int) -> nn.Module:
    """The same ``seed`` gives the same module, even where it keeps what it draws in no buffer."""
    with blamed("encoder", name), seeding.seeded(seed):
        encoder = _module((ENCODERS.get(name) or imports.resolve(name))(shape, width))
        with torch.no_grad():  # This also gives a lazy layer its weights.
            codes = encoder.eval()(torch.rand(3, *shape))
        if not isinstance(codes, torch.Tensor) or codes.shape != (3, width):
            gave = list(codes.shape) if isinstance(codes, torch.Tensor) else type(codes).__name__
            raise InputError(f"from {[3, *shape]} it must give codes {[3, width]}, and gave {gave}")
        if not codes.is_floating_point():
            raise InputError(f"its codes must be floats, and are {codes.dtype}")
    return encoder.train()


def encode(
    encoder: nn.Module, name: str, inputs: InputForm, kept: np.ndarray, width: int, device: str
) -> np.ndarray:
    """The codes ``[n, width]`` of any number of observations, by an encoder in evaluation mode."""
    codes, size = np.empty((len(kept), width), np.float32), _CHUNK_VALUES // inputs.spaces.width + 1
    with torch.no_grad(), tensors.one_thread(), blamed("encoder", name):
        for start in range(0, len(kept), size):
            chunk = torch.from_numpy(inputs.arranged(kept[start : start + size])).to(device)
            codes[start : start + size] = encoder(chunk).float().numpy(force=True)
        if not np.isfinite(codes).all():
            raise InputError("its codes are not finite")
    return codes


def _checked(losses: Any) -> Losses:
    if not isinstance(losses, Mapping) or not losses:
        gave = "an empty one" if isinstance(losses, Mapping) else f"a {type(losses).__name__}"
        raise InputError(f"its forward must give a dict of named losses, and gave {gave}")
    for name, loss in losses.items():
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            gave = f"shape {list(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
            raise InputError(f"its loss {name!r} must be a scalar tensor, and is of {gave}")
        if not loss.isfinite():
            raise InputError(f"its loss {name!r} is not finite: it is {loss.item()}")
    return {str(name): loss.reshape(()) for name, loss in losses.items()}


class Representation(nn.Module):
    """An encoder, with the objective and the reward head that train it.

    ``encoder=auto`` is the CNN for pictures, and otherwise the MLP.

    Attributes:
        trains: Whether there is an objective, and the encoder has weights to train.
    """

    def __init__(self, settings: PartSettings, spaces: Spaces, seed: int) -> None:
        super().__init__()
        self.settings, self.inputs, self.seed = settings, InputForm(spaces), seed
        usual, shape = "cnn" if self.inputs.picture else "mlp", self.inputs.shape
        self.name = usual if settings.encoder == "auto" else settings.encoder
        self.encoder = build_encoder(self.name, shape, settings.width, seed)
        free = any(weight.requires_grad for weight in self.encoder.parameters())
        self.trains = free and settings.objective != "none"
        if self.trains:
            sizes = {"width": settings.width, "actions": spaces.actions, "observation_shape": shape}
            with seeding.seeded(seed + 1):
                self.objective = build("objective", settings.objective_name, OBJECTIVES, **sizes)
                self.reward_head = objectives.RewardHead(settings.width, spaces.actions)

    def calibrate(self, observations: torch.Tensor) -> None:
        """Set the scale of a built-in encoder's inputs, once, from some ``[n, *shape]``."""
        for module in self.encoder.modules():
            if isinstance(module, encoders.Standardise):
                module.calibrate(observations)

    def trainable(self) -> list[torch.Tensor]:
        """The weights that the losses train."""
        return [weight for weight in self.parameters() if weight.requires_grad and self.trains]

    def forward(self, batch: Runs) -> Losses:
        """Each loss by name, all finite. There are none unless it ``trains``."""
        if not self.trains:
            return {}
        with blamed("encoder", self.name):
            if not batch.codes(self.encoder).isfinite().all():
                raise InputError("its codes are not finite")
        with blamed("objective", self.settings.objective_name):
            own = _checked(self.objective(self.encoder, batch))
        head = self.reward_head(self.encoder, batch)
        return own | {f"{name}_head" if name in own else name: head[name] for name in head}


def _made_up(spaces: Spaces, steps: int, rng: np.random.Generator) -> Transitions:
    """One episode of noise."""
    shape, places = (steps + 1, spaces.width), np.arange(1, steps + 1)
    seen = (
        rng.integers(spaces.symbols, size=steps + 1) if spaces.symbols else rng.random(shape, "f")
    )
    actions = rng.integers(spaces.actions, size=steps)
    return Transitions(seen, actions, rng.random(steps), places == steps, places)


def check(settings: PartSettings, spaces: Spaces, horizon: int) -> None:
    """Raise :class:`PartError` unless the parts can take a step of training on made-up data."""
    length = min(settings.run_length, horizon)
    with seeding.seeded(0), tensors.one_thread(), torch.enable_grad():
        model = Representation(settings, spaces, 0)
        steps = _made_up(spaces, length + 6, np.random.default_rng(0))
        batch = steps.runs(np.arange(8) % len(steps.actions), length, model.inputs, "cpu")
        with blamed("encoder", model.name):
            if not batch.codes(model.encoder).isfinite().all():
                raise InputError("its codes are not finite")
        with blamed("objective", settings.objective_name):
            if model.trains:
                own = sum(_checked(model.objective(model.encoder, batch)).values(), torch.zeros(()))
                if own.requires_grad:
                    own.backward()
                slopes = [w.grad for w in model.encoder.parameters() if w.grad is not None]
                if not slopes:
                    raise InputError(f"its losses give encoder {model.name!r} no gradient")
                if not all(slope.isfinite().all() for slope in slopes):
                    raise InputError("its gradient is not finite")
            elif settings.objective not in ("none", type(settings).objective):
                raise InputError(
                    f"it would do nothing: encoder {model.name!r} has nothing to train"
                )
