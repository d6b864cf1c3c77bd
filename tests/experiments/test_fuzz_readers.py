import pytest

from experiments import fuzz_readers


@pytest.mark.parametrize("target", fuzz_readers.TARGETS)
def test_every_damaged_file_is_read_or_refused_with_our_own_error(tmp_path, target):
    state = fuzz_readers.fuzz(target, tmp_path, float("inf"), fuzz_readers.QUICK_CASES)
    assert state["failures"] == {}
    assert min(state["read"], state["refused"]) > 10


def test_any_other_error_is_a_failure_and_a_second_run_goes_on(tmp_path, monkeypatch):
    monkeypatch.setitem(fuzz_readers.TARGETS, "tables", lambda rng, path: int("x"))
    fuzz_readers.fuzz("tables", tmp_path, float("inf"), 2)
    state = fuzz_readers.fuzz("tables", tmp_path, float("inf"), 3)
    assert state["cases"] == 3
    assert [kind.split()[0] for kind in state["failures"]] == ["ValueError"]
