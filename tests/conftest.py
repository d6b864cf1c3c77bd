import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Tests never reach outside this machine; those of the download lift this for a loopback server.
os.environ["TORCHNETGGM_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds the paper's data files."""
    folder = os.environ.get("TORCHNETGGM_DATA")
    if not folder or not (Path(folder) / "stock_trans_SP.csv").exists():
        pytest.skip("needs the paper's data: point TORCHNETGGM_DATA at its files")
    return Path(folder)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Each kind of device that this machine has."""
    return torch.device(request.param)
