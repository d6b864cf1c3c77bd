"""One run: its stages in turn, each stored as soon as it is done and reused if it already is."""

import platform
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import torchnetggm
from torchnetggm.devices import available_cores, resolve_device, torch_threads
from torchnetggm.errors import InputError
from torchnetggm.io.archive import fingerprint
from torchnetggm.limits import available_memory
from torchnetggm.parallel import Executor, local_workers
from torchnetggm.runner.config import Config
from torchnetggm.runner.inputs import Inputs
from torchnetggm.runner.output import OutputFolder
from torchnetggm.runner.report import write_report
from torchnetggm.runner.results import (
    FORMAT_VERSION,
    REPORT,
    STAGE_FILES,
    Results,
    load_results,
    read_record,
)
from torchnetggm.runner.stages import Stage, check_stages, plan_stages
from torchnetggm.runner.storing import store_context, store_record, store_stage
from torchnetggm.runner.terminal import Terminal, duration
from torchnetggm.runner.warning_log import collect_warnings

_DEPENDENCIES = (
    "torch",
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
    "botorch",
    "pyro-ppl",
    "numba",
)
# These are made of many separate searches, so they gain from a process per core.
_MANY_SEARCHES = ("comparison", "permutation_test")
# A worker process holds torch and BoTorch, and a search about this many p × p matrices.
_WORKER_BYTES, _WORKER_MATRICES = 600 * 2**20, 100


@dataclass(frozen=True)
class Study:
    """A config with its input, and the command that asked for it."""

    config: Config
    inputs: Inputs
    command: str

    @cached_property
    def key(self) -> str:
        """A digest of the input and of every setting but where the run happens."""
        places = {"output", "cluster", "threads"}
        settings = self.config.as_json(only=set(Config.model_fields) - places)
        checksums = list(self.inputs.description["checksums"].values())
        return fingerprint(torchnetggm.__version__, settings, self.inputs.key, checksums)

    def check(self) -> None:
        """Refuse settings that do not suit the input, without fitting anything."""
        with collect_warnings():  # loading the input has raised them already
            check_stages(self.config, self.inputs)

    def run(self, folder: OutputFolder, terminal: Terminal, cluster: Executor = None) -> Results:
        """Do what is not yet in `folder`, and write the report."""
        stages = plan_stages(self.config, self.inputs)
        record = self._new_record()
        if not folder.fresh:
            _take_over(record, stages, folder.path)
        kept = [
            name for stage in stages if stage.name in record for name in STAGE_FILES[stage.name]
        ]

        def store(staging: Path) -> None:
            entries = [record[stage.name] for stage in stages if stage.name in record]
            raised = [*self.inputs.warnings, *(text for e in entries for text in e["warnings"])]
            record.update(complete=len(entries) == len(stages), warnings=[*dict.fromkeys(raised)])
            store_context(self.inputs, staging)
            store_record(record, staging)

        with torch_threads(self._threads()), self._executors(cluster) as executor_for:
            for stage in stages:
                if stage.name in record:
                    terminal.say(f"{stage.title}: already in the folder")
                    continue
                with folder.checkpoint(stage.name, stage.key) as checkpoint:
                    terminal.say(
                        stage.title + ", resumed from its checkpoint" * checkpoint.exists()
                    )
                    started = time.perf_counter()
                    with collect_warnings() as warnings, terminal.progress() as progress:
                        result = stage.run(executor_for(stage), checkpoint, progress)
                    seconds = record["seconds"][stage.name] = time.perf_counter() - started
                    with folder.staging(kept) as staging:
                        entry = store_stage(stage, result, self.config, self.inputs, staging)
                        own = [text for text in warnings if text not in self.inputs.warnings]
                        record[stage.name] = {**entry, "warnings": own, "key": stage.key}
                        store(staging)
                terminal.say(f"  done in {duration(seconds)}")
        if not record["complete"]:  # every stage was taken over, so nothing has been stored
            with folder.staging(kept) as staging:
                store(staging)
        results = load_results(folder.path)
        with folder.staging() as staging:
            write_report(results, staging / REPORT)
        return results

    def _new_record(self) -> dict[str, Any]:
        versions = {"torchnetggm": torchnetggm.__version__, "python": platform.python_version()}
        return {
            "format_version": FORMAT_VERSION,
            "complete": False,
            "key": self.key,
            "started": datetime.now().astimezone().isoformat(timespec="seconds"),
            "command": self.command,
            **self.inputs.description,
            "warnings": [],
            "config": self.config.as_json(),
            "versions": versions | {name: metadata.version(name) for name in _DEPENDENCIES},
            "seconds": {},
        }

    @contextmanager
    def _executors(self, cluster: Executor) -> Iterator[Callable[[Stage], Executor]]:
        """Without a cluster, keep local processes for just as long as stages can use them."""
        with ExitStack() as running:
            pools: list[Executor] = []

            def executor_for(stage: Stage) -> Executor:
                if cluster is not None or stage.name not in _MANY_SEARCHES:
                    running.close()  # the sampler needs their memory
                    return cluster
                if not pools:
                    pools.append(running.enter_context(local_workers(self._worker_count())))
                return pools[0]

            yield executor_for

    def _threads(self) -> int:
        """Torch's own number honours OMP_NUM_THREADS and a task's share, but not a container's."""
        return self.config.threads or min(torch.get_num_threads(), available_cores())

    def _worker_count(self) -> int:
        if resolve_device(self.config.device).type != "cpu":
            return 1
        each = _WORKER_BYTES + _WORKER_MATRICES * 8 * len(self.inputs.sample.names) ** 2
        return min(self._threads(), available_memory() // each)


def _take_over(record: dict[str, Any], stages: list[Stage], folder: Path) -> None:
    """Copy into `record` the stages that `folder` holds for the same input and settings."""
    try:
        earlier = read_record(folder)
    except InputError:
        return
    for stage in stages:
        whole = all((folder / name).exists() for name in STAGE_FILES[stage.name])
        if whole and earlier.get(stage.name, {}).get("key") == stage.key:
            record[stage.name] = earlier[stage.name]
            record["seconds"][stage.name] = earlier["seconds"][stage.name]
