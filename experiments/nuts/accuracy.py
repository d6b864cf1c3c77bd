"""Whether NUTS samples the right posterior, and how far its relaxed forms stray.

On 60 firms, η is compared with the reference. On the simulation it is compared with a long run of
our Gibbs sampler. Partial correlations and edge probabilities are always compared with Gibbs's.
"""

import numpy as np
import pandas as pd

from experiments.nuts.cases import SIXTY_FIRMS, describe, first_firms, fit_here, simulation
from experiments.study import Rows, Task, publish, run_study, study_parser
from torchnetggm import SpikeSlabPrior

SVI_STEPS = 300
METHODS = {
    "gibbs": {"sampler": "gibbs"},
    "nuts": {"sampler": "nuts"},
    "nuts after svi": {"sampler": "nuts", "svi_steps": SVI_STEPS},
    # A bias of η is a matter for stage one, so these leave out stage two.
    "long gibbs": {"sampler": "gibbs", "draws": 5000, "empirical_bayes": False},
    "relaxed": {"form": "relaxed", "draws": 1000, "empirical_bayes": False},
}
# Each group's first method is the one that the others are compared with.
GROUPS = [
    ("60 firms, tight prior", ("gibbs", "nuts", "nuts after svi")),
    ("60 firms, default prior", ("gibbs", "nuts", "nuts after svi")),
    ("60 firms, tight prior", ("long gibbs", "relaxed")),
    ("simulation 0", ("long gibbs", "relaxed")),
    ("simulation 1", ("long gibbs", "relaxed")),
]
QUICK_GROUPS = [("simulation 0", ("long gibbs", "relaxed"))]


def reference_of(case: str) -> dict | None:
    """The reference answer for a case on the real data."""
    return SIXTY_FIRMS[case.split()[2]] if case.startswith("60 firms") else None


def fit(task: Task) -> Rows:
    """Fit one case by one method."""
    settings = METHODS[task["method"]] | ({"warmup": 10, "draws": 10} if task["quick"] else {})
    if reference := reference_of(task["case"]):
        dataset, prior = first_firms(60), SpikeSlabPrior(**reference["prior"])
    else:
        dataset, prior = simulation(6 if task["quick"] else 50, int(task["case"].split()[1])), None
    return [describe(fit_here(dataset, prior=prior, random_state=0, **settings))]


def compare(run: pd.Series, gibbs: pd.Series) -> dict:
    """One row of the table."""
    mean, sd, edges = gibbs.eta_mean, gibbs.eta_sd, gibbs.edges_above_half
    if reference := reference_of(run.case):
        mean, sd = np.ravel(reference["exact_mean"]), np.ravel(reference["exact_sd"])
        edges = reference["exact_edges"][0]
    shifts = np.subtract(run.eta_mean, mean) / sd
    return run.drop(["quick", "eta_mean", "eta_sd", "rho", "probability"]).to_dict() | {
        "exact_edges": edges,
        "max_eta_shift_in_sd": np.abs(shifts).max(),
        "eta_shifts_in_sd": " ".join(f"{shift:+.2f}" for shift in shifts),
        "max_rho_difference": np.abs(np.subtract(run.rho, gibbs.rho)).max(),
        "mean_probability_difference": np.abs(
            np.subtract(run.probability, gibbs.probability)
        ).mean(),
    }


def main(arguments: list[str] | None = None) -> None:
    """Run what is not yet done, and publish the table."""
    options = study_parser(__doc__).parse_args(arguments)
    rows = []
    for case, methods in QUICK_GROUPS if options.quick else GROUPS:
        tasks = [{"case": case, "method": method, "quick": options.quick} for method in methods]
        runs = run_study("nuts_accuracy", fit, tasks, options)
        rows += [compare(run, runs.iloc[0]) for _, run in runs.iterrows()]
    publish(pd.DataFrame(rows), "nuts_accuracy", options)


if __name__ == "__main__":
    main()
