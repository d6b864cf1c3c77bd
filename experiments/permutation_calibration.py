"""The power and the level of the permutation test, on the paper's simulated data."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import squareform

from experiments.study import Rows, Task, publish, run_study, study_parser
from torchnetggm import NetworkGraphicalLasso, permutation_test
from torchnetggm.datasets import make_simulation

LEVEL, PERMUTATIONS = 0.05, 19
SEARCH = NetworkGraphicalLasso(search="grid", evaluations=40)
# The noisy copy differs from the 85% network on this share of the pairs.
FLIPPED = 0.1


def run_one(task: Task) -> Rows:
    """Test three networks on one data set: an informative one, a useless one, a redundant one."""
    rng = np.random.default_rng(task["replicate"])
    dataset = make_simulation(task["p"], 100, random_state=rng)
    strong = dataset.networks["strong"].to_numpy()
    pairs = squareform(strong)
    copy = squareform(np.abs(pairs - (rng.random(len(pairs)) < FLIPPED)))

    def run(**networks: np.ndarray) -> dict[str, dict[str, float]]:
        table = permutation_test(
            dataset.data.to_numpy(), networks, task["permutations"], None, rng, estimator=SEARCH
        )
        return table.set_index("network").to_dict("index")

    together = run(strong=strong, copy=copy)
    alone = run(independent=dataset.networks["independent"].to_numpy())
    return [
        {"test": "85% network, alone", "p_value": together["strong"]["p_value_alone"]},
        {"test": "independent network, alone", "p_value": alone["independent"]["p_value"]},
        {"test": "noisy copy, given the 85% network", "p_value": together["copy"]["p_value"]},
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    options = study_parser(__doc__).parse_args(arguments)
    p, permutations, replicates = (10, 2, 1) if options.quick else (50, PERMUTATIONS, 100)
    tasks = [{"p": p, "permutations": permutations, "replicate": r} for r in range(replicates)]
    tests = run_study("permutation_calibration", run_one, tasks, options)
    rejected = (tests["p_value"] <= LEVEL).groupby(tests["test"], sort=False)
    table = rejected.agg(rejected="sum", simulated_data_sets="size").reset_index()
    publish(table, "permutation_calibration", options)


if __name__ == "__main__":
    main()
