"""NUTS on all 366 firms: its time, memory and effective draws, and its η beside a Gibbs sampler's.

One chain of stage one, on one thread. The same command goes on from the last checkpoint.
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

from experiments.reference import REFERENCE
from experiments.study import publish, study_parser, work_file
from torchnetggm import NetworkSpikeSlab
from torchnetggm.datasets import load_stock, make_weak_edges
from torchnetggm.io.atomic import atomic_write

WARMUP, DRAWS = 300, 500


class Meter:
    """Adds up CPU time, and keeps the peak of memory, over all the processes that a run took."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.usage = {"cpu_seconds": 0.0, "peak_megabytes": 0.0}
        if path.exists():
            self.usage = json.loads(path.read_text())
        self.since, self.begun = time.process_time(), False

    def __call__(self, label: str, done: int, total: int) -> None:
        """Record the use since the last call. Reading a finished run back costs nothing."""
        if self.begun or done < total:
            now = time.process_time()
            unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
            self.usage["cpu_seconds"] += now - self.since
            self.usage["peak_megabytes"] = max(peak, self.usage["peak_megabytes"])
            self.since, self.begun = now, True
            with atomic_write(self.path) as file:
                file.write(json.dumps(self.usage).encode())
        print(f"{label}: {done}/{total}, {self.usage['cpu_seconds']:.0f} CPU seconds", flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the chain and publish its table of η."""
    parser = study_parser(__doc__)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    dataset = make_weak_edges(p=8, random_state=0) if options.quick else load_stock()
    checkpoint = work_file("nuts_full_size.npz", options)
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    meter = Meter(checkpoint.with_suffix(".json"))
    model = NetworkSpikeSlab(
        dataset.networks,
        empirical_bayes=False,
        sampler="nuts",
        warmup=10 if options.quick else WARMUP,
        draws=10 if options.quick else DRAWS,
        chains=1,
        checkpoint=checkpoint,
        device=options.device,
        random_state=0,
    ).fit(dataset.data, progress=meter)

    table = model.eta_table_[["parameter", "network", "mean", "sd", "r_hat", "ess"]]
    if not options.quick:
        rows = REFERENCE["spike_slab"]["rows"]
        gibbs = next(row for row in rows if row["dataset"] == "stock, default prior")
        mean, sd = np.ravel(gibbs["exact_mean"]), np.ravel(gibbs["exact_sd"])
        table = table.assign(gibbs_mean=mean, gibbs_sd=sd, shift_in_sd=(table["mean"] - mean) / sd)
    table = table.assign(
        form=model.form_,
        divergences=model.diagnostics_["divergences"],
        edges_above_half=len(model.select_edges(threshold=0.5)),
        edges=model.n_edges_,
        **meter.usage,
    )
    publish(table, "nuts_full_size", options)


if __name__ == "__main__":
    main()
