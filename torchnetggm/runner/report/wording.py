"""How the report spells models, lists and numbers."""

import math
from collections.abc import Iterable
from typing import Any

from torchnetggm.runner.results import Results

CRITERIA = {"bic": "BIC", "ebic": "EBIC", "cv": "held-out loss"}


def fitted_models(results: Results) -> dict[str, tuple[str, Any]]:
    """Return the name and the estimator of each model that was fitted, by its key in the record."""
    models = {}
    for key, name in (
        ("plain_glasso", "lasso"),
        ("glasso", "lasso"),
        ("spike_slab", "spike-and-slab"),
    ):
        if (model := getattr(results, key)) is not None:
            models[key] = (f"{'network' if model.networks_ else 'plain'} {name}", model)
    return models


def listing(items: Iterable[object]) -> str:
    """Join items as a sentence would: ``a, b and c``."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def count(amount: int, noun: str) -> str:
    """Write ``1 edge``, ``2 edges`` or ``no edges``."""
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}" if amount else f"no {noun}s"


def number(value: float | None, digits: int = 3) -> str:
    """Round to significant digits, but never within the whole part, and with a true minus sign."""
    if value is None or math.isnan(value):
        return "–"
    whole = abs(value) >= 10 ** (digits - 1) - 0.5 or value == 0
    return (f"{value:z,.0f}" if whole else f"{value:#.{digits}g}").replace("-", "−")


def fixed(value: float | None, decimals: int) -> str:
    """Round to decimal places, for a column whose values are compared by their differences."""
    if value is None or math.isnan(value):
        return "–"
    return f"{value:z,.{decimals}f}".replace("-", "−")
