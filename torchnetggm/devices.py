"""Where work runs: the device, and the number of CPU threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchnetggm.errors import InputError


def resolve_device(name: str | torch.device) -> torch.device:
    """Return the device that `name` asks for; ``"auto"`` is CUDA where there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    # Apple's GPUs have no float64, which the certificates need.
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {name!r}.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        cause = (
            f"torch sees {torch.cuda.device_count()} GPUs here"
            if torch.backends.cuda.is_built()
            else "this build of torch has no CUDA support"
        )
        raise InputError(f"device {str(device)!r} is absent: {cause}. Use 'auto' or 'cpu'.")
    return device


def available_cores() -> int:
    """Count the cores that this process may use, given its affinity and any container's quota."""
    from loky import cpu_count

    return int(cpu_count())


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Run with `count` torch threads. The count changes rounding, so repeatable work fixes it."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
