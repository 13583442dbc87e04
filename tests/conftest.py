import pytest
import torch

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_GPU)])
def device(request):
    return request.param


@pytest.fixture(
    params=[
        ("fused", "cpu"),
        ("torchdiffeq", "cpu"),
        pytest.param(("torchdiffeq", "cuda"), marks=NO_GPU),
    ],
    ids="-".join,
)
def route(request):
    """A backend of `simulate`, and a device that it runs on."""
    return request.param
