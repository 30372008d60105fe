"""Whether a GPU can be used. Only a kernel that has run on it shows that."""

import contextlib
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

from musik.backends.output import Notice

_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"  # As the PCI bus lists them.


class GpuSurvey(NamedTuple):
    """Of a node's GPUs: how many ran a kernel, and what is wrong with the first that did not."""

    working: int
    problem: str | None
    failed: int | None = None  # The index of that GPU, where others work.


def _kernel(index: int) -> None:
    """Torch's own kernels and cuBLAS's, which every fit needs. Reading the sum waits for them."""
    import torch

    from musik.learning.kernels.tensors import prepare_cuda

    prepare_cuda()
    ones = torch.ones(8, 8, device=f"cuda:{index}")
    (ones @ ones).sum().item()


def problem(index: int = 0) -> str | None:
    """Why fits cannot run on the GPU of that index in this process, and what to do, in a line."""
    if sys.platform == "darwin":
        return "MusIK trains on GPUs through CUDA, which macOS does not have"
    import torch

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They say at length what the error says.
        try:
            _kernel(index)
            return None
        except Exception as error:
            cause = str(error).strip().partition("\n")[0].split(". ")[0].rstrip(".")
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is built for CPUs only; install a CUDA build"
    build = f"CUDA {torch.version.cuda}" if torch.version.cuda else f"ROCm {torch.version.hip}"
    return (
        f"torch {torch.__version__}, built for {build}, cannot run a kernel ({cause}); "
        "install a driver and a build of torch that suit the card and each other"
    )


def driverless(devices: Path = Path("/sys/bus/pci/devices")) -> str | None:
    """What to say of a card that Ray does not even list, as its driver is missing."""
    for device in devices.glob("*"):
        with contextlib.suppress(OSError):
            vendor, kind = ((device / name).read_text().strip() for name in ("vendor", "class"))
            driven = (device / "driver").resolve().name == "nvidia"
            if vendor == _NVIDIA and kind.startswith(_DISPLAY_CLASS) and not driven:
                return "an NVIDIA card is there without NVIDIA's driver; install that"
    return None


def survey(listed: int) -> GpuSurvey:
    """Try each of the GPUs that this node lists."""
    problems = [problem(index) for index in range(listed)]
    first = next(filter(None, problems), None)
    index = problems.index(first) if first and None in problems else None
    return GpuSurvey(problems.count(None), first if listed else driverless(), index)


def own() -> tuple[bool, Notice | None]:
    """Whether this process can train on a GPU, and the warning if it has one that fails."""
    import torch

    if not torch.cuda.is_available():
        return False, None
    found = problem()
    return found is None, notice(found, "localhost") if found else None


def notice(problem: str, address: str, index: int | None = None) -> Notice:
    """The warning of a ``problem``. Nodes and GPUs that have the same one share it."""
    where = f"node {address}" if index is None else f"GPU {index} of node {address}"
    outcome = "Where no GPU works, fits run on CPUs; --gpu-share 0 skips this check"
    return Notice(f"torch cannot use CUDA: {problem}. {outcome}", f"first seen on {where}")
