"""What a call does to torch's threads, and what it says while it runs."""

import logging
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import CancelledError
from types import SimpleNamespace

import pytest
import torch

import torchkura as tk
from torchkura.base import errors, progress, threads
from torchkura.cli import painter

pytestmark = pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")


@pytest.mark.usefixtures("threads_for_all")
def test_small_work_gives_the_threads_back_even_if_it_fails():
    with pytest.raises(ZeroDivisionError), threads.one_if_small(torch.device("cpu"), 1000):
        assert (torch.get_num_threads(), threads.allowed()) == (1, 3)
        raise ZeroDivisionError
    assert torch.get_num_threads() == threads.allowed() == 3


@pytest.mark.usefixtures("threads_for_all")
@pytest.mark.parametrize(
    "call",
    [
        lambda net: tk.critical_coupling(net, tk.Gaussian()),
        lambda net: tk.simulate(net, torch.zeros(20), 0.5, seed=0),
    ],
)
def test_a_small_call_holds_torch_to_one_thread_only_while_it_lasts(call, monkeypatch):
    net, settings = tk.generators.erdos_renyi(20, 5, seed=0), []
    with monkeypatch.context() as patch:
        patch.setattr(torch, "set_num_threads", settings.append)
        call(net)
    assert (settings[0], settings[-1]) == (1, 3)


@pytest.mark.usefixtures("threads_for_all")
def test_large_work_keeps_the_threads():
    with threads.one_if_small(torch.device("cpu"), 1e9):
        assert torch.get_num_threads() == 3


@pytest.mark.usefixtures("threads_for_all")
def test_parallel_jobs_overlap_and_report_in_their_order():
    second_is_done = threading.Event()

    def first():
        assert second_is_done.wait(30)
        errors.warn("a", "first")
        return torch.is_grad_enabled(), threads.allowed()

    def second():
        errors.warn("b", "second")
        second_is_done.set()

    with threads.one_if_small(torch.device("cpu"), 0), torch.no_grad(), errors.collecting() as said:
        assert threads.in_parallel([first, second], divide=True) == [(False, 1), None]
    assert said == ["first", "second"] and torch.get_num_threads() == 3


@pytest.mark.usefixtures("threads_for_all")
def test_a_side_job_takes_a_thread_from_its_caller_while_it_runs():
    has_begun, may_end = threading.Event(), threading.Event()

    def job():
        has_begun.set()
        assert may_end.wait(30)
        return threads.spare()

    with threads.one_if_small(torch.device("cpu"), 0), threads.side_jobs(1, 2) as start:
        finish = start(job)
        assert has_begun.wait(30) and (threads.allowed(), threads.spare()) == (3, 2)
        may_end.set()
        assert (finish(), threads.spare()) == (2, 3)


@pytest.mark.usefixtures("threads_for_all")
def test_a_side_job_waits_for_its_caller_if_torch_has_the_threads():
    done = []
    with threads.side_jobs(1, 1) as start:
        finish = start(lambda: done.append(threading.current_thread()))
        assert not done
        finish()
    assert done == [threading.current_thread()]


@pytest.mark.usefixtures("threads_for_all")
def test_an_error_in_one_job_ends_the_others():
    has_begun, was_cancelled = threading.Event(), threading.Event()

    def failing():
        has_begun.wait(30)
        raise ZeroDivisionError

    def endless():
        has_begun.set()
        try:
            while True:
                threads.stop_if_cancelled()
        except CancelledError:
            was_cancelled.set()

    with pytest.raises(ZeroDivisionError), threads.one_if_small(torch.device("cpu"), 0):
        threads.in_parallel([failing, endless])
    assert was_cancelled.is_set()


@pytest.mark.slow
@pytest.mark.usefixtures("threads_for_all")
def test_the_theories_do_not_depend_on_the_threads():
    net, g = tk.generators.erdos_renyi(2500, 8, seed=0), tk.Gaussian()
    options = {"sweep": torch.linspace(2, 4, 30), "transient": 1, "duration": 1, "check": False}
    shared = tk.onset(net, g, seed=0, **options)
    torch.set_num_threads(1)
    alone = tk.onset(net, g, seed=0, **options)
    assert all(torch.equal(shared.r[name], alone.r[name]) for name in ("prt", "tat", "fda"))
    assert shared.notes == alone.notes


@pytest.mark.slow
def test_the_painter_gives_the_files_that_one_process_would(tmp_path):
    images = {}
    for count in "12":
        line = [sys.executable, "-m", "torchkura", "onset", "--nodes", "300", "--points", "4"]
        environment = os.environ | {"OMP_NUM_THREADS": count, "MKL_NUM_THREADS": count}
        subprocess.run([*line, "--out", tmp_path / count], env=environment, check=True)
        images[count] = [path.read_bytes() for path in sorted((tmp_path / count).glob("*.png"))]
    assert len(images["1"]) == 2 and images["1"] == images["2"]


def test_figures_are_saved_even_if_the_painter_has_died_and_the_body_fails(tmp_path):
    ours, theirs = multiprocessing.Pipe()
    theirs.close()
    drawings = {tmp_path / "a.png": painter._sample_figure}
    with pytest.raises(ZeroDivisionError), painter.Painter(ours).saving(drawings):
        raise ZeroDivisionError
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_long_work_logs_an_estimate_of_its_end(monkeypatch, caplog):
    clock = iter([0, 10, 60])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with (
        caplog.at_level(logging.INFO, "torchkura"),
        progress.progress_bar(False, "simulating", 100, "steps") as bar,
    ):
        bar.update(5)
        bar.update(20)
    assert caplog.messages == [
        "simulating: 25 steps done, of 100 planned so far; about 03:00 to go for those"
    ]
