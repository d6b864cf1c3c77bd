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
from torchnetggm.runner.stages import MANY_SEARCHES, Stage, check_stages, plan_stages
from torchnetggm.runner.terminal import Terminal, duration
from torchnetggm.runner.warning_log import collect_warnings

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
                terminal.say(f"{stage.title}: already in the folder")
        left = [stage for stage in stages if stage not in ledger]
        with torch_threads(self._threads()):
            for many, group in groupby(left, key=lambda stage: stage.name in MANY_SEARCHES):
                # Local workers last for just these stages, since the sampler needs their memory.
                with local_workers(self._workers() if many and cluster is None else 1) as pool:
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

    def _workers(self) -> int:
        if resolve_device(self.config.device).type != "cpu":
            return 1
        each = _WORKER_BYTES + _WORKER_MATRICES * 8 * len(self.inputs.sample.names) ** 2
        return min(self._threads(), available_memory() // each)


def _run_stage(
    stage: Stage, ledger: Ledger, folder: OutputFolder, terminal: Terminal, executor: Executor
) -> None:
    with folder.checkpoint(stage.name, stage.key) as checkpoint:
        terminal.say(stage.title + (", resumed from its checkpoint" if checkpoint.exists() else ""))
        started = time.perf_counter()
        with collect_warnings() as warnings, terminal.progress() as progress:
            result = stage.run(executor, checkpoint, progress)
        seconds = time.perf_counter() - started
        ledger.add(stage, result, warnings, seconds)
    terminal.say(f"  done in {duration(seconds)}")
