"""How long work reports its progress. Only the runner turns that into output."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the steps done and the steps in all."""


def silent(label: str, done: int, total: int) -> None:
    """Ignore progress."""
