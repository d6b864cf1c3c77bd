"""The analyses that a config asks for, each as a call to the Python interface."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.model_selection import KFold

import torchnetggm
from torchnetggm.errors import InputError
from torchnetggm.estimators.folds import split_rows
from torchnetggm.estimators.lasso.comparison import compare_networks
from torchnetggm.estimators.lasso.estimator import NetworkGraphicalLasso
from torchnetggm.estimators.lasso.permutation import PERMUTATIONS, permutation_test
from torchnetggm.io.archive import fingerprint
from torchnetggm.parallel import Executor
from torchnetggm.progress import Progress
from torchnetggm.runner.config import Config
from torchnetggm.runner.config.schema import GlassoConfig, RepeatedSearchConfig
from torchnetggm.runner.inputs import Inputs
from torchnetggm.runner.inputs.provenance import blaming


@dataclass(frozen=True)
class Stage:
    """One analysis, ready to run.

    Attributes
    ----------
    name : str
        Its key in ``results.json``.
    key : str
        A digest of all that its result depends on. A stored result with this key is reused.
    estimator : NetworkGraphicalLasso or NetworkSpikeSlab
        Not fitted. For a table, it carries the settings of the many searches.
    run : callable
        Takes an executor, a checkpoint and a progress callback. Returns a model or a table.
    searches : int
        For a table, roughly how many separate searches it is made of. Zero for a model.
    """

    name: str
    key: str
    estimator: Any
    run: Callable[[Executor, Path, Progress], Any]
    searches: int


def plan_stages(config: Config, inputs: Inputs) -> list[Stage]:
    """List the stages, with the quickest first, so that a long run has results early."""
    stages = []

    def add(name: str, sections: set[str], model: Any, run: Callable, searches: int = 0) -> None:
        settings = config.as_json(only={"seed", "device", *sections})
        key = fingerprint(torchnetggm.__version__, name, inputs.key, config.data.missing, settings)
        stages.append(Stage(name, key, model, partial(run, model, config, inputs), searches))

    lasso = config.glasso or GlassoConfig()
    searched = lasso.model_copy(update={"beta": None, "bounds": None})

    def repeated(section: RepeatedSearchConfig) -> NetworkGraphicalLasso:
        own = section.given(*RepeatedSearchConfig.model_fields)
        return _lasso(searched.model_copy(update=own), config, inputs)

    if config.glasso:
        add("glasso", {"glasso"}, _lasso(lasso, config, inputs), _fit)
        if inputs.networks and lasso.beta is None:
            plain = _lasso(searched, config, inputs).set_params(networks=None, evaluations=None)
            add("plain_glasso", {"glasso"}, plain, _fit)
    if comparison := config.comparison:
        searches = 2 ** len(inputs.networks) * (1 + (comparison.cv or 0))
        add("comparison", {"glasso", "comparison"}, repeated(comparison), _compare, searches)
    if test := config.permutation_test:
        searches = 1 + len(inputs.networks) * (1 + test.permutations)
        add("permutation_test", {"glasso", "permutation_test"}, repeated(test), _permute, searches)
    if config.spike_slab:
        add("spike_slab", {"spike_slab"}, _spike_slab(config, inputs), _fit)
    return stages


def check_stages(config: Config, inputs: Inputs) -> None:
    """Refuse now any setting that a stage would refuse once its turn came."""
    for stage in plan_stages(config, inputs):
        with blaming(stage.name):
            if stage.searches and not inputs.networks:
                raise InputError("it needs at least one network. Add one, or remove the section.")
            stage.estimator.check(inputs.Y)
    if (comparison := config.comparison) and comparison.cv:
        with blaming("comparison"):
            split_rows(comparison.cv, len(inputs.prepared.rows), config.seed)
    if config.permutation_test:
        PERMUTATIONS.check(config.permutation_test.permutations, "the number of permutations")


def _shared_settings(config: Config, inputs: Inputs) -> dict[str, Any]:
    return {
        "networks": inputs.networks or None,
        "missing": config.data.missing,
        "device": config.device,
        "random_state": config.seed,
    }


def _lasso(section: GlassoConfig, config: Config, inputs: Inputs) -> NetworkGraphicalLasso:
    settings = section.model_dump(exclude={"contiguous"}, exclude_none=True)
    lasso = NetworkGraphicalLasso(**settings, **_shared_settings(config, inputs))
    return lasso.set_params(cv=_folds(lasso.cv, section.contiguous))


def _spike_slab(config: Config, inputs: Inputs) -> Any:
    assert config.spike_slab is not None
    settings = config.spike_slab.model_dump(exclude_none=True)
    if "prior" in settings:
        default = torchnetggm.SpikeSlabPrior.elicit(len(inputs.sample.names))
        settings["prior"] = replace(default, **settings["prior"])
    return torchnetggm.NetworkSpikeSlab(**settings, **_shared_settings(config, inputs))


def _folds(count: int | None, contiguous: bool) -> int | KFold | None:
    return KFold(count) if contiguous and count else count


def _fit(
    estimator: Any,
    config: Config,
    inputs: Inputs,
    executor: Executor,
    checkpoint: Path,
    progress: Progress,
) -> Any:
    estimator.set_params(executor=executor, checkpoint=checkpoint).fit(inputs.Y, progress=progress)
    return estimator.set_params(executor=None, checkpoint=None)  # neither outlives the run


def _compare(
    estimator: NetworkGraphicalLasso,
    config: Config,
    inputs: Inputs,
    executor: Executor,
    checkpoint: Path,
    progress: Progress,
) -> pd.DataFrame:
    assert config.comparison is not None
    steps = inputs.prepared.steps
    return compare_networks(
        inputs.Y if steps is None else inputs.prepared.rows,
        inputs.networks,
        criterion=estimator.criterion,
        cv=_folds(config.comparison.cv, config.comparison.contiguous),
        preprocess=steps,
        executor=executor,
        random_state=config.seed,
        estimator=estimator,
        checkpoint=checkpoint,
        progress=progress,
    )


def _permute(
    estimator: NetworkGraphicalLasso,
    config: Config,
    inputs: Inputs,
    executor: Executor,
    checkpoint: Path,
    progress: Progress,
) -> pd.DataFrame:
    assert config.permutation_test is not None
    return permutation_test(
        inputs.Y,
        inputs.networks,
        permutations=config.permutation_test.permutations,
        executor=executor,
        random_state=config.seed,
        estimator=estimator,
        checkpoint=checkpoint,
        progress=progress,
    )
