import pytest


@pytest.fixture(params=[True, False], ids=["head start", "Newton alone"])
def head_start(request):
    """Both ways to solve on a CPU. The second is all that a GPU runs."""
    return request.param
