import pytest
import torch

from torchnetggm import InputError
from torchnetggm.devices import resolve_device


@pytest.mark.parametrize(("present", "kind"), [(True, "cuda"), (False, "cpu")])
def test_auto_takes_a_gpu_where_there_is_one(monkeypatch, present, kind):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: present)
    assert resolve_device("auto").type == kind


@pytest.mark.parametrize(
    ("name", "cause"), [("cuda:99", "absent"), ("gpu", "must be"), (None, "must be")]
)
def test_an_absent_or_unknown_device_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        resolve_device(name)
