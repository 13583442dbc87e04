import gc
import os

import pytest
import torch

import torchkura as tk

if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ["TRITON_INTERPRET"] = "1"

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


def pytest_configure(config):
    if getattr(config.option, "numprocesses", None):  # the workers have a core each
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")


def pytest_collection_finish():
    """Spare the garbage collector the millions of objects that the imports have made."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_sessionfinish():
    gc.unfreeze()


@pytest.fixture(autouse=True)
def seeded():
    """Whatever draws from torch's generator, as gradcheck does, draws the same in every run."""
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_GPU)])
def device(request):
    return request.param


@pytest.fixture(
    params=[
        ("fused", "cpu"),
        ("torchdiffeq", "cpu"),
        pytest.param(("torchdiffeq", "cuda"), marks=NO_GPU),
        pytest.param(("auto", "cuda"), marks=NO_GPU),
    ],
    ids="-".join,
)
def route(request):
    """A backend of `simulate`, and a device that it runs on."""
    return request.param


@pytest.fixture
def threads_for_all(monkeypatch):
    """Let even the briefest work in the CPU kernel go to other threads."""
    monkeypatch.setattr("torchkura.dynamics.backends.fused._BRIEF_WORK", 0)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def read(tmp_path):
    """Read a network from the content of a file."""

    def read(content, name="net.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tk.read_network(tmp_path / name, **options)

    return read
