"""The stock and COVID-19 tables: every subset of networks, and the permutation tests.

The tables of η come from ``python -m experiments.real_eta``.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from experiments.study import open_executor, publish, study_parser, work_file
from torchnetggm import NetworkGraphicalLasso, compare_networks, permutation_test
from torchnetggm.datasets import Dataset, load_covid, load_stock
from torchnetggm.parallel import Executor

FOLDS, PERMUTATIONS = 10, 19
# Every relabelled copy gets the same cheap search as the real network, which keeps the test valid.
PERMUTATION_SEARCH = NetworkGraphicalLasso(search="grid", evaluations=40)
QUICK_SEARCH, QUICK_VARIABLES = NetworkGraphicalLasso(search="grid", evaluations=8), 12


def subsets_table(
    name: str, dataset: Dataset, criterion: str, executor: Executor, options: argparse.Namespace
) -> pd.DataFrame:
    """Compare every subset of one data set's networks, and score the BIC's choice on folds."""
    folds = 2 if options.quick else FOLDS
    table = compare_networks(
        dataset.data,
        dataset.networks,
        criterion,
        cv=folds if criterion == "bic" else None,
        executor=executor,
        random_state=0,
        estimator=QUICK_SEARCH if options.quick else None,
        checkpoint=work_file(f"{name}_{criterion}.npz", options),
    )
    return pd.DataFrame(
        {
            "dataset": name,
            "criterion": criterion,
            "networks": [" + ".join(subset) or "none" for subset in table["networks"]],
            "value": table["criterion"],
            "beta": [" ".join(f"{value:.2f}" for value in beta) for beta in table["beta"]],
        }
    ).join(table.reindex(columns=["n_edges", "tied", "cv_score", "cv_se", "converged", "at_limit"]))


def tests_table(
    name: str, dataset: Dataset, executor: Executor, options: argparse.Namespace
) -> pd.DataFrame:
    """Test each of one data set's networks."""
    table = permutation_test(
        dataset.data,
        dataset.networks,
        1 if options.quick else PERMUTATIONS,
        executor,
        random_state=0,
        estimator=QUICK_SEARCH if options.quick else PERMUTATION_SEARCH,
        checkpoint=work_file(f"{name}_permutations.npz", options),
    )
    table.insert(0, "dataset", name)
    return table


def main(arguments: Sequence[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--part", choices=["subsets", "permutations"], help="run only this part")
    options = parser.parse_args(arguments)
    datasets = {"stock": load_stock(), "covid": load_covid()}
    if options.quick:
        datasets = {
            name: each.select(each.data.columns[:QUICK_VARIABLES])
            for name, each in datasets.items()
        }
    with open_executor(options) as executor:
        if options.part != "subsets":
            tests = [tests_table(*item, executor, options) for item in datasets.items()]
            publish(pd.concat(tests).round(2), "permutation_tests", options)
        if options.part != "permutations":
            subsets = [
                subsets_table(*item, criterion, executor, options)
                for criterion in ("bic", "ebic")
                for item in datasets.items()
            ]
            key = ["dataset", "criterion", "networks"]
            published = pd.read_csv(Path(__file__).with_name("published_real.csv"), index_col=key)
            table = pd.concat(subsets).join(published.add_prefix("paper_"), on=key)
            publish(table.round(2), "real_subsets", options)


if __name__ == "__main__":
    main()
