"""Gaussian graphical models informed by external networks.

Every name is imported on first use, so that ``import torchnetggm`` and ``--help`` cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchnetggm import datasets, io, nn, plots, preprocessing
    from torchnetggm.errors import InputError, InputWarning
    from torchnetggm.estimators.comparison import compare_networks
    from torchnetggm.estimators.lasso import NetworkGraphicalLasso
    from torchnetggm.estimators.permutation import permutation_test
    from torchnetggm.estimators.sample import SampleCovariance
    from torchnetggm.estimators.spike_slab import NetworkSpikeSlab
    from torchnetggm.glasso import Solution, golazo, graphical_lasso
    from torchnetggm.runner.results import load_results
    from torchnetggm.spike_slab.model import sample_precision, spike_slab_model
    from torchnetggm.spike_slab.prior import SpikeSlabPrior

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "InputWarning",
    "NetworkGraphicalLasso",
    "NetworkSpikeSlab",
    "SampleCovariance",
    "Solution",
    "SpikeSlabPrior",
    "compare_networks",
    "datasets",
    "golazo",
    "graphical_lasso",
    "io",
    "load_results",
    "nn",
    "permutation_test",
    "plots",
    "preprocessing",
    "sample_precision",
    "spike_slab_model",
]

_HOMES = {
    "InputError": "errors",
    "InputWarning": "errors",
    "NetworkGraphicalLasso": "estimators.lasso",
    "NetworkSpikeSlab": "estimators.spike_slab",
    "SampleCovariance": "estimators.sample",
    "Solution": "glasso",
    "SpikeSlabPrior": "spike_slab.prior",
    "compare_networks": "estimators.comparison",
    "golazo": "glasso",
    "graphical_lasso": "glasso",
    "load_results": "runner.results",
    "permutation_test": "estimators.permutation",
    "sample_precision": "spike_slab.model",
    "spike_slab_model": "spike_slab.model",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
