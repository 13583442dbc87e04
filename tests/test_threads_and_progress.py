"""What a call does to torch's threads, and what it says while it runs."""

import logging
from types import SimpleNamespace

import pytest
import torch

import torchkura as tk
from torchkura.base import progress, threads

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
