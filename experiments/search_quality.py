"""How close the default search for β comes to the best values known, and to fine grids."""

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
import torch

from experiments.reference import REFERENCE
from experiments.study import Rows, Task, publish, run_study, study_parser
from torchnetggm import NetworkGraphicalLasso, datasets, graphical_lasso, preprocessing
from torchnetggm.metrics import count_edges, deviance
from torchnetggm.networks import log_linear_penalty, standardize

SEEDS = (0, 1, 2)
# The grid that Bayesian optimisation is held against: its side, and its ranges of β.
GRID_SIDE, INTERCEPTS, SLOPES = 50, (-2.5, 0.0), (-1.5, 0.5)
FINE_PENALTIES = np.geomspace(1e-3, 1.0, 400)


@cache
def _load(name: str) -> datasets.Dataset:
    return {"stock": datasets.load_stock, "covid": datasets.load_covid}[name]()


def against_reference(task: Task) -> Rows:
    """Search one set of networks on the real data."""
    dataset = _load(task["dataset"])
    networks = {name: dataset.networks[name] for name in task["networks"].split()}
    lasso = NetworkGraphicalLasso(networks, criterion=task["criterion"], random_state=task["seed"])
    return [{"excess": lasso.fit(dataset.data).criterion_ - task["target"]}]


def against_grid(task: Task) -> Rows:
    """Search simulated data with one network, and evaluate a full grid of β."""
    dataset = datasets.make_simulation(task["p"], 100, random_state=task["seed"])
    network = dataset.networks["strong"]
    lasso = NetworkGraphicalLasso({"strong": network}, random_state=task["seed"]).fit(dataset.data)
    axes = (np.linspace(*ends, task["side"]) for ends in (INTERCEPTS, SLOPES))
    betas = torch.tensor(list(itertools.product(*axes)))
    penalties = log_linear_penalty(betas, standardize(torch.tensor(network.to_numpy())[None]))
    return [{"excess": lasso.criterion_ - least_bic(dataset.data.to_numpy(), penalties)}]


def against_line(task: Task) -> Rows:
    """Search data without networks, and evaluate a fine grid of λ."""
    Y = _plain_data(task["data"])
    lasso = NetworkGraphicalLasso(random_state=task["seed"]).fit(Y)
    return [
        {"excess": lasso.criterion_ - least_bic(Y, torch.tensor(FINE_PENALTIES)[:, None, None])}
    ]


def least_bic(Y: np.ndarray, penalties: torch.Tensor) -> float:
    """Return the least BIC over a batch of penalties."""
    R = torch.tensor(np.corrcoef(Y.T))
    precision = graphical_lasso(R, penalties.expand(-1, *R.shape)).precision
    return float(
        (len(Y) * deviance(precision, R) + math.log(len(Y)) * count_edges(precision).double()).min()
    )


def _plain_data(kind: str) -> np.ndarray:
    if kind == "raw returns of the utilities":
        raw = datasets.load_stock_raw()
        returns = preprocessing.to_wide(raw.data, index="date", variable="tic", value="returns")
        return returns.loc[:, raw.groups == "Utilities"].to_numpy()
    lags = np.abs(np.subtract.outer(range(30), range(30)))
    covariance = (0.9 if kind == "AR(1), 0.9" else 0.0) ** lags
    return np.random.default_rng(0).multivariate_normal(np.zeros(30), covariance, 200)


def _reference_tasks() -> list[Task]:
    targets = [
        (row["dataset"], row["networks"], "bic", row["bic"])
        for row in REFERENCE["best_known"]["rows"]
    ]
    for row in REFERENCE["ebic"]["rows"]:
        slopes = zip(REFERENCE["networks"][row["dataset"]], row["beta"][1:], strict=True)
        used = [name for name, slope in slopes if slope]
        targets.append((row["dataset"], used, "ebic", row["ebic"]))
    return [
        {"dataset": name, "networks": " ".join(used), "criterion": c, "target": value, "seed": seed}
        for name, used, c, value in targets
        for seed in SEEDS
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    options = study_parser(__doc__).parse_args(arguments)
    p, side, replicates = (10, 5, 1) if options.quick else (50, GRID_SIDE, 10)
    kinds = ["AR(1), 0.9", "independent columns", "raw returns of the utilities"]
    grids = [{"p": p, "side": side, "seed": seed} for seed in range(replicates)]
    lines = [{"data": kind, "seed": seed} for kind in kinds for seed in SEEDS]
    tables = {
        "search_grid": run_study("search_grid", against_grid, grids, options),
        "search_line": run_study(
            "search_line", against_line, lines[: 1 if options.quick else None], options
        ),
    }
    if not options.quick:
        searches = run_study("search_real", against_reference, _reference_tasks(), options)
        row = ["dataset", "networks", "criterion", "target"]
        excess = searches.pivot_table("excess", row, "seed", sort=False).add_prefix("excess_seed_")
        seconds = searches.groupby(row)["task_seconds"].mean().rename("cpu_seconds")
        tables["search_real"] = pd.concat([excess, seconds], axis=1).reset_index()
    for name, table in tables.items():
        publish(table.drop(columns="task_seconds", errors="ignore").round(1), name, options)


if __name__ == "__main__":
    main()
