"""One run: its stages in turn, each stored as soon as it is done and reused if it already is."""

import time
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import torch

import torchnetggm
from torchnetggm.devices import available_cores, resolve_device, torch_threads
from torchnetggm.io.archive import fingerprint
from torchnetggm.limits import available_memory
from torchnetggm.parallel import Executor, local_workers
from torchnetggm.runner.config import Config
from torchnetggm.runner.inputs import Inputs
from torchnetggm.runner.ledger import Ledger
from torchnetggm.runner.output import OutputFolder
from torchnetggm.runner.report import write_report
from torchnetggm.runner.results import REPORT, Results, load_results
from torchnetggm.runner.stages import Stage, check_stages, plan_stages
from torchnetggm.runner.terminal import Terminal, duration
from torchnetggm.runner.warning_log import collect_warnings

_TITLES = {
    "glasso": "Graphical lasso",
    "plain_glasso": "Graphical lasso without networks",
    "comparison": "Comparison of networks",
    "permutation_test": "Permutation test",
    "spike_slab": "Spike-and-slab",
}
# With fewer searches than this to do, a worker process does not repay the time it takes to start.
_SEARCHES_PER_WORKER = 4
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
        ledger = Ledger(folder, stages, self.config, self.inputs, self.command)
        for stage in stages:
            if stage in ledger:
                terminal.say(f"{_TITLES[stage.name]}: already in the folder")
        left = [stage for stage in stages if stage not in ledger]
        with torch_threads(self._threads()):
            # Local workers last for just the tables, since the sampler needs their memory.
            for _, alike in groupby(left, key=lambda stage: stage.searches > 0):
                group = list(alike)
                with local_workers(1 if cluster else self._workers(group)) as pool:
                    for stage in group:
                        _run_stage(stage, ledger, folder, terminal, pool or cluster)
        ledger.close()
        results = load_results(folder.path)
        with folder.staging() as staging:
            write_report(results, staging / REPORT)
        return results

    def _threads(self) -> int:
        """Torch's own number honours OMP_NUM_THREADS and a task's share, but not a container's."""
        return self.config.threads or min(torch.get_num_threads(), available_cores())

    def _workers(self, stages: list[Stage]) -> int:
        if resolve_device(self.config.device).type != "cpu":
            return 1
        each = _WORKER_BYTES + _WORKER_MATRICES * 8 * len(self.inputs.sample.names) ** 2
        useful = sum(stage.searches for stage in stages) // _SEARCHES_PER_WORKER
        return min(self._threads(), useful, available_memory() // each)


def _run_stage(
    stage: Stage, ledger: Ledger, folder: OutputFolder, terminal: Terminal, executor: Executor
) -> None:
    with folder.checkpoint(stage.name, stage.key) as checkpoint:
        resumed = ", resumed from its checkpoint" if checkpoint.exists() else ""
        terminal.say(_TITLES[stage.name] + resumed)
        started = time.perf_counter()
        with collect_warnings() as warnings, terminal.progress() as progress:
            result = stage.run(executor, checkpoint, progress)
        seconds = time.perf_counter() - started
        ledger.add(stage, result, warnings, seconds)
    terminal.say(f"  done in {duration(seconds)}")
