import sys

import pytest

from experiments.reading_benchmark import measure, write_table


@pytest.mark.skipif(sys.platform != "linux", reason="it reads its memory from /proc")
def test_it_measures_the_table_that_it_wrote(tmp_path):
    path = write_table(tmp_path / "table.csv", 30, 4)
    result = measure(path)
    assert (result["rows"], result["file_mb"]) == (30, path.stat().st_size / 2**20)
