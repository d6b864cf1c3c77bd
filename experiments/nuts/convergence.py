"""Where NUTS converges at its defaults on a CPU, which is the evidence behind ``sampler="auto"``.

Stage one is the hard one, so stage two is left out.
"""

from dataclasses import replace

from sklearn.datasets import load_diabetes, load_wine

from experiments.nuts.cases import describe, first_firms, fit_here, target_of
from experiments.study import Rows, Task, publish, run_study, study_parser
from torchnetggm.datasets import Dataset, make_weak_edges
from torchnetggm.spike_slab.nuts import suits_nuts

CASES = ("firms 32", "firms 45", "weak-edges 35", "firms 20", "wine", "diabetes")
UNSUITED_DRAWS = 300
"""A run that is expected to fail need not go on to the cap on draws."""


def load(case: str) -> Dataset:
    """The data of one case. Those with weak edges are simulated."""
    name, _, size = case.partition(" ")
    if name == "firms":
        return first_firms(int(size))
    if name == "weak-edges":
        return make_weak_edges(int(size), random_state=0)
    table = {"wine": load_wine, "diabetes": load_diabetes}[name](as_frame=True).data
    return replace(make_weak_edges(), data=table, networks={})


def fit(task: Task) -> Rows:
    """Run NUTS on one case."""
    dataset = load(task["case"])
    suits = suits_nuts(target_of(dataset))
    lengths = {"draws": None if suits else UNSUITED_DRAWS}
    if task["quick"]:
        lengths = {"warmup": 5, "draws": 8}
    model = fit_here(dataset, sampler="nuts", empirical_bayes=False, random_state=0, **lengths)
    scalars = {key: value for key, value in describe(model).items() if not isinstance(value, list)}
    return [{"p": model.n_features_in_, "suits_nuts": suits} | scalars]


def main(arguments: list[str] | None = None) -> None:
    """Run what is not yet done, and publish the table."""
    options = study_parser(__doc__).parse_args(arguments)
    cases = ("wine",) if options.quick else CASES
    tasks = [{"case": case, "quick": options.quick} for case in cases]
    table = run_study("nuts_convergence", fit, tasks, options).drop(columns="quick")
    publish(table, "nuts_convergence", options)


if __name__ == "__main__":
    main()
