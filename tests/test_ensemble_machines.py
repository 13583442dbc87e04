"""Ensembles on real pools, and on machines that fail."""

import errno
import io
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import close, outside_the_theory
from tests.test_ensemble import MODEL, SHORT, G, chunk_files, run, same
from torchkura import ensemble
from torchkura.base import cgroups, memory
from torchkura.cli import main
from torchkura.ensemble import job
from torchkura.jobs import lock

pytestmark = outside_the_theory
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and flock")
GB = 10**9


@pytest.mark.slow
@posix
def test_a_forked_pool_neither_hangs_nor_keeps_the_lock(tmp_path):
    script = f"""
import multiprocessing, torch, torchkura as tk
from concurrent.futures import ProcessPoolExecutor
torch.set_num_threads(2)
model, g = tk.ensemble.Model("regular", 2000, degree=40), tk.Parabolic()
options = dict(seed=0, sweep=[1.5], transient=2, duration=2, chunk_size=1)
alone = tk.ensemble.run(model, g, 3, **options)
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    for count in (2, 3):
        pooled = tk.ensemble.run(model, g, count, out={str(tmp_path)!r}, executor=pool, **options)
torch.testing.assert_close(pooled["r_simulation"], alone["r_simulation"], atol=1e-4, rtol=0)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True, timeout=600)
    assert len(chunk_files(tmp_path)) == 3


def die(seed):
    os._exit(1)


@pytest.mark.slow
def test_a_spawned_pool_gives_the_same_numbers_and_names_what_it_cannot_do():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        same(run(2, executor=pool), run(2), 1e-4)
        with pytest.raises(TypeError, match="not as lambdas"):
            run(2, model=lambda seed: None, executor=pool)
        with pytest.raises(RuntimeError, match="a worker died"):
            run(2, model=die, executor=pool)


FAULTS = [
    RuntimeError("[enforce fail at alloc_cpu.cpp:127] DefaultCPUAllocator: can't allocate memory"),
    RuntimeError("CUDA error: an illegal memory access was encountered"),
    RuntimeError("CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    RuntimeError("can't start new thread"),
    AssertionError("Torch not compiled with CUDA enabled"),
    torch.OutOfMemoryError("tried to allocate 2 GiB"),
    MemoryError("no room"),
    ModuleNotFoundError("No module named 'numba'"),
    OSError(errno.ESTALE, "Stale file handle"),
]


@pytest.fixture(scope="module")
def healthy():
    return run(4, chunk_size=2)


def failing_from(first, error):
    batch = job._batch

    def fail(own, start, count):
        if start + count > first:
            raise error
        return batch(own, start, count)

    return fail


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: str(fault)[:20])
def test_a_fault_of_the_machine_is_never_recorded_against_a_realization(fault, monkeypatch):
    monkeypatch.setattr(job, "_batch", failing_from(0, fault))
    with pytest.raises((RuntimeError, type(fault))) as caught:
        run(1)
    assert str(fault) in str(caught.value)


@pytest.mark.parametrize("fault", [FAULTS[1], FAULTS[-1]], ids=["CUDA", "disk"])
def test_a_fault_of_the_machine_stops_the_run_and_a_rerun_heals(
    fault, healthy, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(job, "_batch", failing_from(2, fault))
        with pytest.raises((RuntimeError, type(fault))) as caught:
            run(4, tmp_path, chunk_size=2)
    assert str(fault) in str(caught.value)
    assert ensemble.load(tmp_path).realizations == 2
    same(run(4, tmp_path, chunk_size=2), healthy)


def test_a_real_failure_to_allocate_and_a_missing_device_are_the_machines(tmp_path):
    with pytest.raises(RuntimeError, match="the machine failed"):
        run(1, tmp_path, measure=lambda *_: {"x": torch.empty(2**58)})
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(ValueError, match=r"^device 'cuda:99' is not"),
    ):
        run(1, tmp_path, device="cuda:99", executor=pool)
    assert not chunk_files(tmp_path)


def test_failures_in_a_folder_of_version_1_are_tried_again(tmp_path):
    source = Path(__file__).with_name("fixtures") / "ensemble-v1-failures"
    folder = shutil.copytree(source, tmp_path / "old")
    with pytest.warns(UserWarning, match="2 of 4 realizations have no results"):
        old = ensemble.load(folder)
    model, g = ensemble.Model("regular", 20, degree=8), tk.Lorentzian()
    healed = run(4, folder, model, g)
    assert list(old.failures) == [1, 3] and not healed.failures
    close(healed["r_simulation"][::2], old["r_simulation"][::2], 0)
    close(healed["r_tat"], run(4, None, model, g)["r_tat"], 1e-9)
    same(ensemble.load(folder), healed)
    assert [path.name for path in chunk_files(folder)] == [
        path.name for path in chunk_files(source)
    ]


@posix
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_folder_is_still_held(code, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(lock, "_PATIENCE", 0.005)
    with lock.locked(tmp_path), ThreadPoolExecutor(1) as pool:
        assert "another run is using" in str(pool.submit(run, 1, tmp_path).exception())
    assert run(1, tmp_path).succeeded == [0]


@posix
@pytest.mark.parametrize("host", ["this", "another"])
def test_the_marker_of_a_killed_run_is_taken_over(host, tmp_path, monkeypatch):
    script = f"""
import filelock, os, socket
if {host == "another"}:
    socket.gethostname = lambda: "elsewhere"
lease = filelock.SoftFileLease({str(tmp_path / ".lease")!r}, lease_duration=0.5)
lease.acquire()
os._exit(0)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert (tmp_path / ".lease").exists()
    monkeypatch.setattr("fcntl.flock", lambda *_: os.close(-1))
    monkeypatch.setattr(lock, "_LEASE", 0.5)
    monkeypatch.setattr(lock, "_PATIENCE", 100)
    assert run(1, tmp_path).succeeded == [0]


MOUNT = "30 20 0:26 {} {} rw - {}\n"
TREES = {
    "version 2, the limit on the job and not its step": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "sys/fs/cgroup/slurm/memory.max": 64 * GB,
        "sys/fs/cgroup/slurm/job_7/memory.max": 2 * GB,
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_8/memory.max": GB,
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu:/other\n4:memory:/slurm/job_7\n0::/\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": 2 * GB,
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": GB,
    },
    "version 1, a part of the tree mounted elsewhere": {
        "proc/self/cgroup": "4:blkio,memory:/docker/abc/task\n",
        "proc/self/mountinfo": MOUNT.format("/docker/abc", "/cg", "cgroup none rw,blkio,memory"),
        "cg/task/memory.limit_in_bytes": 2 * GB,
    },
    "version 2, in a namespace": {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": 2 * GB},
    "without proc": {"sys/fs/cgroup/memory.max": 2 * GB},
}


@pytest.mark.parametrize("name", TREES)
def test_the_limit_of_ones_own_cgroup_is_found(name, tmp_path):
    assert cgroups.memory_limit(tmp_path) == np.inf
    for path, content in TREES[name].items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}")
    assert cgroups.memory_limit(tmp_path) == 2 * GB


def test_the_guard_takes_the_least_limit_and_on_a_gpu_what_is_free(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(cgroups, "memory_limit", lambda: np.inf)
    with pytest.raises(MemoryError):
        memory.require_memory("a test", 1e15)
    monkeypatch.setattr(cgroups, "memory_limit", lambda: GB / 2)
    with pytest.raises(MemoryError, match=r"has 0\.5 GB"):
        memory.require_memory("a test", GB)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2 * GB, 80 * GB))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 5 * GB)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 4 * GB)
    with pytest.raises(MemoryError, match=r"has 3\.0 GB free"):
        memory.require_memory("a test", 4 * GB, torch.device("cuda"))


@pytest.mark.slow
def test_dask_is_sent_a_fixed_network_once(monkeypatch):
    from distributed import Client

    net, sent = tk.generators.regular(40, 20, seed=0), []
    monkeypatch.setattr(tk.Network, "__getstate__", lambda own: sent.append(1) or vars(own))
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with Client(set_as_default=False, protocol="inproc://", **options) as client:
        result = run(6, model=net, chunk_size=1, executor=client)
    assert len(sent) == 1
    same(result, run(6, model=net), 1e-4)


def test_waiting_threads_yield_on_windows_too(monkeypatch):
    from torchkura.kernels import team

    loaded = []
    monkeypatch.setattr(team.binding, "load_library_permanently", loaded.append)
    monkeypatch.setattr(team.sys, "platform", "win32")
    assert (team._yield_function(), loaded) == ("SwitchToThread", ["kernel32.dll"])


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_console_without_greek_gets_the_names(encoding, tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    options = "--model complete --nodes 20 --realizations 2 --points 3 --transient 5 --duration 5"
    assert main(["ensemble", *options.split(), "--out", str(tmp_path)]) == 0
    console.flush()
    text = console.buffer.getvalue().decode(encoding)
    assert "\nlambda          19 " in text and "?" not in text and "\\u" not in text


def test_the_error_of_an_abrupt_onset_is_at_least_half_the_grid():
    options = SHORT | {"sweep": [0.01, 3], "transient": 30}
    result = ensemble.run(tk.generators.complete(200), G, 3, **options)
    found, (low, high) = result.statistics("observed_threshold"), result["k"][0]
    close(found.std, 0)
    close(found.standard_error, (high - low) / 2)
    close(found.interval, [low, high])


def test_bands_stay_where_r_can_be():
    figure = run(6, model=MODEL, sweep=np.linspace(0.8, 1.2, 5)).plot()
    for axes in figure.axes:
        heights = np.concatenate(
            [p.vertices[:, 1] for c in axes.collections for p in c.get_paths()]
        )
        assert heights.min() >= 0
    assert figure.axes[0].dataLim.y0 == 0


@pytest.mark.parametrize(
    "message",
    [
        "Expected all tensors to be on the same device, but found cuda:0 and cpu!",
        "Input type (torch.FloatTensor) and weight type (CUDAFloatType) should be the same",
        "indices should be either on cpu or on the same device as the indexed tensor (cuda:0)",
        "Expected a 'cuda' device type for generator but found 'cpu'",
        "Expected tensor to have CUDA Backend, but got tensor with CPU Backend",
    ],
    ids=range(5),
)
def test_mixing_devices_is_the_callers_fault_and_not_the_machines(message):
    def model(seed):
        raise RuntimeError(message)

    chunk = job.EnsembleJob(model, tk.Gaussian(), 0, None, None, None, None, "cpu").compute(0, 1)
    assert chunk.failures == {0: f"RuntimeError: {message}"}


def test_a_run_says_when_its_cluster_has_no_worker(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr("torchkura.jobs.workers._PATIENCE", 0.05)
    options, told = {"processes": False, "protocol": "inproc://", "dashboard_address": None}, []
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:

        def add_a_worker(message, *_):
            told.append(message)
            cluster.scale(1)

        monkeypatch.setattr("torchkura.base.progress.LOG.warning", add_a_worker)
        assert not run(1, executor=client).failures
    assert "has had no worker" in told[0]


@pytest.mark.slow
def test_an_adaptive_cluster_replaces_workers_that_expire(tmp_path):
    from distributed import Client, LocalCluster

    def worker(net, omega):
        time.sleep(1)
        return {"worker": os.getpid()}

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options |= {"lifetime": "15s", "lifetime_stagger": "1s", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1)
        result = run(18, chunk_size=1, measure=worker, executor=client)
    assert len(result["worker"].unique()) > 1 and not result.failures
    close(result["r_simulation"], run(18)["r_simulation"], 1e-4)
