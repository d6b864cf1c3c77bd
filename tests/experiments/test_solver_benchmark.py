import sys

import numpy as np
import pytest

from experiments.solver_benchmark import problems
from experiments.solver_benchmark.__main__ import main
from experiments.solver_benchmark.race import Race
from experiments.solver_benchmark.solvers import Run, Solver

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmark needs Linux")

# At a penalty of 0.2, the best covariance is 0.5 − 0.2.
PROBLEM = problems.Problem(0.5 + 0.5 * np.eye(2), 0.2 * (1 - np.eye(2))[None])


def answer(error):
    return np.linalg.inv([[1, 0.3 + error], [0.3 + error, 1]])[None]


def test_the_independent_gap_is_the_excess_of_the_objective_at_two_variables():
    def objective(theta):
        return -np.log(np.linalg.det(theta)) + np.trace(theta) + (1 - 0.4) * theta[0, 1]

    excess = objective(answer(0.1)[0]) - objective(answer(0)[0])
    assert PROBLEM.worst_gap(answer(0.1)) == pytest.approx(excess)
    assert PROBLEM.worst_gap(-answer(0)) == PROBLEM.worst_gap(np.nan * answer(0)) == np.inf


def test_each_peer_gets_its_loosest_setting_or_a_reason():
    def too_slow(problem, setting, limit):
        if problem is PROBLEM:
            raise TimeoutError

    settings = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    runs = {
        "sharp": lambda problem, setting, limit: Run(answer(setting / 100), 1.0, 1.0),
        "blunt": lambda problem, setting, limit: Run(answer(setting * 10), 1.0, 1.0),
        "wrong": lambda problem, setting, limit: Run(answer(0.1), 1.0, 1.0),
        "slow": too_slow,
    }
    solvers = {name: Solver(run, settings, lambda: True) for name, run in runs.items()}
    solvers["absent"] = Solver(too_slow, settings, lambda: False)
    rows = Race(solvers, "wall").time(PROBLEM, dict.fromkeys(solvers, 5), "toy")
    outcomes = [row.get("setting", row["status"]) for row in rows]
    assert outcomes == [1e-2, 1e-5, "never reached the gap", "over 5 s", "not installed"]


def test_the_quick_benchmark_certifies_us_and_resumes(tmp_path):
    arguments = ["--quick", "--work", str(tmp_path), "--solvers", "torchnetggm", "Newton alone"]
    table = main(arguments)
    timed = table.dropna(subset="solver")
    assert len(timed) == 4
    assert (timed["gap"] <= 1e-6).all()
    assert (table["value"].dropna() >= 0).sum() == 4
    assert main(arguments).equals(table)
