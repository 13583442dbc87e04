import csv
import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchkura as tk
from tests.reference import close, outside_the_theory, quantile_sample
from torchkura import ensemble
from torchkura.base.errors import Note
from torchkura.jobs.chunk import Chunk

pytestmark = outside_the_theory
G, MODEL = tk.Parabolic(), ensemble.Model("uniform", 60, d_min=15, d_max=30)
SHORT = {"seed": 1, "sweep": [0.5, 1.3, 2], "transient": 10, "duration": 10}


def run(count, out=None, model=MODEL, g=G, **options):
    return ensemble.run(model, g, count, out=out, **SHORT | options)


def same(a, b, atol=0.0):
    assert a.data.keys() == b.data.keys()
    for name in a.data:
        np.testing.assert_allclose(a[name], b[name], rtol=atol, atol=atol, err_msg=name)


def chunk_files(folder):
    return sorted(folder.glob("chunk-*.npz"))


def wait_for_a_chunk(folder):
    for _ in range(12_000):
        if chunk_files(folder):
            return
        time.sleep(0.01)
    raise AssertionError("no chunk was written")


def test_a_realization_is_what_the_public_functions_give(device):
    net = tk.generators.configuration_model(
        tk.generators.uniform_degrees(60, 15, 30, realizations=5, seed=1), seed=1
    )
    k = tk.critical_coupling(net, G)[:, None] * torch.tensor(SHORT["sweep"], dtype=torch.float64)
    expected = tk.simulate(net, G.sample((5, 60), seed=1), k, transient=10, duration=10, seed=1)
    result = run(5, device=device)
    close(result["r_simulation"], expected.r, 1e-4)
    close(result["eigenvalue"], np.linalg.eigvalsh(net.adjacency.to_dense())[:, -1])


@pytest.mark.slow
def test_chunk_size_and_workers_change_nothing():
    with ThreadPoolExecutor(3) as pool:
        same(run(3, chunk_size=1, executor=pool, noise=0.5), run(3, chunk_size=2, noise=0.5), 1e-4)
    same(run(2, memory=1), run(2), 1e-4)


def test_a_fixed_network_and_ones_own_functions():
    fixed = run(4, model=tk.generators.complete(30))
    close(fixed["eigenvalue"], 29)
    assert len(fixed["r_tat"][:, 1].unique()) == 4

    def own(seed):
        return tk.generators.regular(20 + 2 * (seed % 5), 4, seed=seed), np.zeros(
            20 + 2 * (seed % 5)
        )

    result = run(4, model=own, chunk_size=4, measure=lambda net, omega: {"size": len(omega)})
    close(result["r_tat"], 1)
    close(result["edges"], 2 * result["size"])


def test_statistics_match_scipy_and_survive_export(tmp_path):
    result = run(24, chunk_size=24)
    values, found = result["r_simulation"].numpy(), result.statistics("r_simulation", levels=[0.5])
    close(found.mean, values.mean(0))
    close(found.standard_error, stats.sem(values))
    close(found.quantiles[0], np.median(values, 0))
    interval = stats.bootstrap([values], np.mean, method="percentile", rng=0).confidence_interval
    close((found.interval - torch.tensor(np.array(interval))) / found.standard_error, 0, 0.3)
    assert result.to_xarray()["r_tat"].dims == ("realization", "coupling")
    result.to_csv(tmp_path / "all.csv")
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
    close([float(row["r_simulation"]) for row in rows], values.ravel(), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "frozen"), [(G, stats.beta(2, 2, -1, 2)), (tk.Gaussian(), stats.norm())]
)
def test_the_observed_threshold_of_the_all_to_all_model_is_kuramotos(g, frozen):
    omega = quantile_sample(frozen, 2000)
    result = run(
        1,
        model=ensemble.Model("complete"),
        g=g,
        omega=omega,
        sweep=np.linspace(0.88, 1.24, 10),
        transient=300,
        duration=100,
    )
    close(result["observed_threshold"] * 1999 / g.k0, [1], 0.02)


def test_the_estimator_takes_the_middle_of_a_jump_and_admits_a_miss():
    found = ensemble.observed_threshold([1, 2, 3], [[0, 0, 0.9], [0, 0, 0], [1, 1, 1]])
    assert found[0] == 2.5 and found[1:].isnan().all()


def test_a_folder_resumes_extends_and_loads_without_computing(tmp_path, monkeypatch):
    run(4, tmp_path)
    first = chunk_files(tmp_path)[0].stat().st_mtime_ns
    longer = run(8, tmp_path, seed=None)
    assert chunk_files(tmp_path)[0].stat().st_mtime_ns == first
    same(longer, run(8))
    monkeypatch.setattr("torchkura.ensemble.job.EnsembleJob.compute", None)
    same(longer, run(8, tmp_path))
    same(longer, ensemble.load(tmp_path))
    close(run(3, tmp_path)["k"], longer["k"][:3], 0)


def test_other_settings_are_refused_by_name(tmp_path):
    def family(degree):
        return lambda seed: tk.generators.regular(20, degree, seed=seed)

    run(1, tmp_path, family(4))
    for change, message in [
        ({"seed": 2}, "seed is 1 there and 2 here"),
        ({"g": tk.Parabolic(2)}, "g is"),
        ({"lag": 0.1}, "lag"),
        ({"model": family(6)}, "model"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(2, tmp_path, **{"model": family(4)} | change)
    assert len(chunk_files(tmp_path)) == 1


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:200] + b"\xff" * 8 + b[208:]]
)
def test_a_damaged_chunk_is_noticed_and_computed_again(tmp_path, damage):
    whole, path = run(4, tmp_path, chunk_size=2), chunk_files(tmp_path)[0]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(UserWarning, match="damaged|no results"):
        assert list(ensemble.load(tmp_path).failures) == [0, 1]
    with pytest.warns(UserWarning) as caught:
        same(run(4, tmp_path, chunk_size=2), whole)
    assert any("computed again" in str(warning.message) for warning in caught)


def test_a_full_disk_damages_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before, files = run(4, tmp_path), set(tmp_path.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"cannot write .*chunk.*No space left"):
            run(8, tmp_path)
    assert set(tmp_path.iterdir()) == files
    same(ensemble.load(tmp_path), before)


@pytest.mark.filterwarnings("ignore:.*have no results")
def test_a_failed_realization_is_recorded_and_reported(tmp_path):
    def flaky(seed):
        if seed % 2:
            raise RuntimeError("=odd seed")
        return tk.generators.complete(10)

    with pytest.warns(UserWarning) as caught:
        result = run(8, tmp_path, flaky, chunk_size=4)
    assert any("realizations have no results" in str(warning.message) for warning in caught)
    failed = list(result.failures)
    assert 0 < len(failed) < 8 and result["eigenvalue"][failed].isnan().all()
    assert result.statistics("eigenvalue").count == 8 - len(failed)
    assert ensemble.load(tmp_path).failures == dict.fromkeys(failed, "RuntimeError: =odd seed")


@pytest.mark.slow
def test_a_killed_run_resumes_to_exactly_the_unbroken_numbers(tmp_path):
    script = f"""
import torchkura as tk
from torchkura.ensemble import Model
tk.ensemble.run({MODEL}, tk.Parabolic(), 10**4, out={str(tmp_path)!r},
                seed=1, sweep=[0.9, 1.5], chunk_size=2)
"""
    options = {"sweep": [0.9, 1.5], "transient": None, "duration": None, "chunk_size": 2}
    with subprocess.Popen([sys.executable, "-c", script]) as child:
        try:
            wait_for_a_chunk(tmp_path)
            with pytest.raises(ValueError, match="another run is using"):
                run(2, tmp_path, **options)
        finally:
            child.kill()
    count = 2 * len(chunk_files(tmp_path)) + 4
    same(run(count, tmp_path, **options), run(count, **options))


@pytest.mark.slow
def test_a_dask_cluster_finishes_with_one_worker_killed(tmp_path):
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(local_directory=str(tmp_path / "dask"), **settings) as cluster,
        Client(cluster) as client,
    ):
        victim, seen = min(client.run(os.getpid).values()), []

        def kill():
            wait_for_a_chunk(tmp_path)
            os.kill(victim, signal.SIGKILL)
            seen.append(len(chunk_files(tmp_path)))

        killer = threading.Thread(target=kill)
        killer.start()
        result = run(16, tmp_path, chunk_size=1, executor=client)
        killer.join()
    assert 0 < seen[0] < 16 and not result.failures
    same(result, run(16), 1e-4)


def test_a_folder_of_format_version_1_opens_and_extends(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("fixtures") / "ensemble-v1", tmp_path / "old")
    old = ensemble.load(folder)
    assert old.realizations == 3 and old["r_simulation"].shape == (3, 3)
    close(old["critical_coupling"], 2 / 8)
    close(old["r_fda"] ** 2, np.tile([0, 1 - 1 / 1.3, 0.5], (3, 1)))
    longer = run(4, folder, ensemble.Model("regular", 20, degree=8), tk.Lorentzian())
    close(longer["r_simulation"][:3], old["r_simulation"], 0)
    assert longer.statistics("r_prt").count.tolist() == [1, 1, 1]
    longer.plot().savefig(tmp_path / "both.png")


def test_a_method_is_a_setting_only_where_it_is_given(tmp_path):
    assert not {"method", "max_duration"} & set(run(1, tmp_path / "auto").settings)
    assert run(1, tmp_path / "rk4", method="rk4").settings["method"] == "rk4"
    with pytest.raises(ValueError, match="method is rk4 there"):
        run(2, tmp_path / "rk4")


@pytest.mark.parametrize("chunk_size", [1, 4, 6])
def test_warnings_count_all_the_realizations_and_come_once(chunk_size, tmp_path):
    model, brief = tk.ensemble.Model("complete", nodes=100), {"transient": 0, "duration": 1}
    options = {"sweep": [0.1, 3], "chunk_size": chunk_size, "seed": 0, "out": tmp_path} | brief
    with pytest.warns(tk.ValidityWarning) as warned:
        found = tk.ensemble.run(model, tk.Gaussian(), 6, **options)
    assert [str(x.message) for x in warned] == list(found.notes)
    for opened in (found, tk.ensemble.load(tmp_path)):
        (note,) = (x for x in opened.notes if x.code == "unsettled")
        drifting = int((found["stationary"] == 0).sum())
        assert drifting > 4 and note.startswith(f"{drifting} of 12 runs were still drifting")
        assert (note.data["drifting"], note.data["total"]) == (drifting, 12)


def test_counts_add_up_over_the_chunks_and_totals_cover_those_without_the_note():
    def chunk(start, stop, count):
        notes = [Note.of("odd", "$count of $total", count=count, total=3 * (stop - start))]
        return Chunk(start, stop, notes=notes if count else [])

    chunks = [chunk(0, 2, 1), chunk(2, 3, 0), chunk(3, 7, 4)]
    assert Chunk.join(chunks).notes == ["5 of 21"]
    assert Chunk.join([Chunk.join(chunks[:2]), chunks[2]]).notes == ["5 of 21"]


def with_frequencies(seed):
    return tk.generators.complete(30), tk.Gaussian(1 + seed % 3).sample(30, seed=seed)


@pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")
def test_given_frequencies_need_no_distribution(tmp_path):
    options = {"sweep": [2], "transient": 0, "duration": 1, "seed": 0}
    net, omega = with_frequencies(0)
    found = tk.ensemble.run(net, realizations=2, omega=omega, **options)
    close(found["critical_coupling"], (8 / torch.pi) ** 0.5 * omega.std() / 29, 1e-6)

    options |= {"measure": lambda net, omega: {"std": omega.std()}, "out": tmp_path}
    tk.ensemble.run(with_frequencies, None, 2, chunk_size=2, **options)
    found = tk.ensemble.run(with_frequencies, None, 3, **options)
    close(found["critical_coupling"], (8 / torch.pi) ** 0.5 * found["std"] / 29, 1e-6)
    with pytest.raises(ValueError, match="without g, the model must give the frequencies"):
        tk.ensemble.run(lambda seed: net, realizations=1)
    with pytest.raises(TypeError, match="g must be a FrequencyDistribution"):
        tk.ensemble.run(net, realizations=1)


@pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")
def test_values_for_each_realization_are_never_repeated_for_each_chunk():
    net, pinning = tk.generators.complete(9), tk.Forcing(torch.tensor([[0.0], [50.0]]))
    options = {"k": [0], "terms": [pinning], "transient": 1, "duration": 1, "chunk_size": 2}
    r = tk.ensemble.run(net, tk.Gaussian(), 2, seed=0, **options)["r_simulation"]
    assert r[0] < 0.7 and r[1] > 0.99
    with pytest.raises(ValueError, match="has values for 2 realizations"):
        tk.ensemble.run(net, tk.Gaussian(), 4, seed=0, **options)
