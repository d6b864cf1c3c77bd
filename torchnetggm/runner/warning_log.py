"""Turning the library's warnings into sentences, which the results keep and the terminal shows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from torchnetggm.errors import InputWarning

_MEANT_FOR_USERS = (InputWarning, ConvergenceWarning)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the warnings about input and convergence, once each. Others are shown as usual."""
    sentences: list[str] = []
    with warnings.catch_warnings():
        show_as_usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **_: Any) -> None:
            if not issubclass(category, _MEANT_FOR_USERS):
                show_as_usual(message, category, *place)
            elif str(message) not in sentences:
                sentences.append(str(message))

        for category in _MEANT_FOR_USERS:
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield sentences
