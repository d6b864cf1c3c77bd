import pandas as pd
import pytest

from experiments import worker_benchmark


def test_the_quick_benchmark_times_a_sweep_and_its_overhead(tmp_path):
    pytest.importorskip("distributed")
    worker_benchmark.main(["--quick", "--work", str(tmp_path)])
    table = pd.read_csv(tmp_path / "quick" / "worker_benchmark.csv")
    assert (table[["start_up_s", "sweep_s", "overhead_ms"]] > 0).all(axis=None)
