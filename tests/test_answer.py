"""What `torchkura onset` says first, and when it looks at a second start."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import close, outside_the_theory
from torchkura.base.errors import collecting
from torchkura.cli import main
from torchkura.workflows import answer, starts
from torchkura.workflows.verdict import verdict

RATIOS = np.geomspace(0.5, 8, 41)
BRIEF = {"transient": 0, "duration": 0.1, "dt": 0.1, "seed": 0}


@pytest.fixture(scope="module")
def with_r():
    """Put a curve of our own in the place of a simulation whose onset is predicted at 1.17 k_c."""
    with collecting():
        net = tk.generators.regular(400, 10, seed=0)
        found = tk.onset(net, tk.Gaussian(), sweep=[0.5], check=False, **BRIEF)

    def with_r(r, ratios=RATIOS):
        run = replace(found.simulation, r=torch.tensor(r(ratios)).clamp(min=0.04))
        return replace(found, k=found.critical_coupling * torch.tensor(ratios), simulation=run)

    return with_r


def rising_at(onset, power=3):
    return lambda x: np.sqrt((1 - (onset / x) ** power).clip(min=0))


@pytest.mark.parametrize(
    ("r", "ratios", "kind", "words"),
    [
        (rising_at(1.17), RATIOS, "predicted", "(1.17 k_c), as the simulation confirms"),
        (rising_at(1.17), RATIOS[:5], "predicted", "this sweep does not test"),
        (rising_at(1.17), RATIOS[::10], "predicted", "this sweep does not test"),
        (rising_at(1.17), np.array([0.5, 1.2, 1.21, 8]), "predicted", "this sweep does not test"),
        (rising_at(1.17, 1), np.linspace(1, 1.4, 9), "predicted", "confirms"),
        (rising_at(3), RATIOS, "simulated", "sets in between"),
        (rising_at(0.7), RATIOS, "simulated", "sets in between"),
        (lambda x: 0.2 * np.sqrt(x), RATIOS, "gradual", "no sharp onset"),
        (rising_at(99), RATIOS, "none", "no onset up to"),
        (rising_at(0.1), RATIOS, "none", "in step already"),
    ],
)
def test_the_first_sentence_follows_the_simulation(r, ratios, kind, words, with_r):
    found = verdict(with_r(r, ratios))
    assert found.kind == kind and words in found.sentences[0]
    assert ("1.17 k_c" in found.sentences[0]) == (kind == "predicted")
    if kind == "simulated":
        fine = np.geomspace(0.5, 8, 4000)
        passage = fine[r(fine) < 0.2].max() * float(with_r(r).critical_coupling)
        close(found.coupling, passage, 0, 0.04)


def test_a_falling_sweep_shows_where_synchrony_is_lost(with_r):
    found = with_r(rising_at(0.7), RATIOS[::-1].copy())
    found = replace(found, settings=found.settings | {"continuation": True})
    said = verdict(found)
    assert said.kind == "lost" and said.sentences[0].startswith("Synchrony is lost between")
    close(said.coupling / found.critical_coupling, 0.7 / 0.96 ** (1 / 3), 0, 0.04)
    assert next(answer._passages(found, found.simulation, "random")).startswith("falls below 0.9")


@outside_the_theory
def test_an_ensemble_reads_a_loop_on_its_way_up_and_says_when_there_is_none():
    net, up = tk.generators.complete(100), np.geomspace(0.1, 4, 8)
    options = {"inertia": 3, "continuation": True, "transient": 30, "duration": 5, "seed": 0}
    loop = tk.ensemble.run(net, tk.Gaussian(), 1, sweep=np.r_[up, up[::-1]], **options)
    k, r = loop["k"][0], loop["r_simulation"][0]
    close(loop["observed_threshold"][0], tk.ensemble.observed_threshold(k[:8], r[:8]))
    assert tk.ensemble.observed_threshold(k[8:], r[8:]) < loop["observed_threshold"]
    down = tk.ensemble.run(net, tk.Gaussian(), 1, sweep=[4, 0.1], **options)
    with pytest.warns(tk.ValidityWarning, match="where synchrony is lost"):
        down.statistics("observed_threshold")


@pytest.mark.slow
@outside_the_theory
def test_the_automatic_sweep_closes_in_on_a_prediction_beyond_its_first_couplings(monkeypatch):
    monkeypatch.setattr("torchkura.workflows.onset.SWEEP", (0.1, 1.84, 3))
    net, g = tk.generators.regular(1000, 40, seed=0), tk.Gaussian()
    found = tk.onset(net, g, sweep="auto", check=False, seed=0)
    assert verdict(found).sentences[0].endswith("as the simulation confirms.")
    assert (found.k.diff() > 0).all() and (found.k < 1.84 * found.critical_coupling).sum() > 4
    close(found.r["fda"], tk.theory.frequency_distribution(net, g, found.k).r, 1e-6)
    close(found.r["tat"], tk.theory.time_averaged(net, found.omega, found.k).r, 1e-6)
    close(found.phase_resolved.k, found.k)
    close(found.simulation.r[-3:], found.r["prt"][-3:], 0.02)


@pytest.mark.slow
def test_no_threshold_is_claimed_for_a_forcing():
    with collecting():
        net = tk.generators.complete(50)
        found = tk.onset(
            net, tk.Gaussian(), sweep=[2], terms=[tk.Forcing(1.0)], check=False, **BRIEF
        )
    assert verdict(found).sentences == ["No threshold applies to a model with a forcing."]


@outside_the_theory
def test_a_ring_that_random_phases_leave_twisted_is_also_followed_from_equal_ones():
    ring, g = tk.Network(sum(np.roll(np.eye(40), x, 1) for x in (1, -1))), tk.Parabolic(0.1)
    options = {"k": [4, 8], "transient": 60, "duration": 5, "check": False, "seed": 0}
    found = tk.onset(ring, g, both_starts=True, **options)
    assert found.simulation.r.max() < 0.3
    close(found.from_equal_phases.r, found.r["prt"], 1e-3)
    said = str(found)
    assert (
        "From equal phases, r is above 0.9" in said and "From random phases, r stays below" in said
    )
    assert "from equal phases" in [line.get_label() for line in found.plot().axes[0].lines]
    with pytest.raises(ValueError, match="pass both_starts=True"):
        tk.onset(ring, g, **options).coupling_at(0.5, "equal")


@outside_the_theory
def test_a_run_from_equal_phases_ends_once_it_has_forgotten_its_start(monkeypatch):
    sweeps = []

    def run_problem(*args, **kwargs):
        sweeps.append(starts_run_problem(*args, **kwargs))
        return sweeps[-1]

    starts_run_problem = starts.run_problem
    monkeypatch.setattr(starts, "run_problem", run_problem)
    ring, g = tk.Network(sum(np.roll(np.eye(40), x, 1) for x in (1, -1))), tk.Parabolic(0.1)
    options = {"k": [0.001, 8], "max_duration": 3000, "check": False, "seed": 0}
    found = tk.onset(ring, g, both_starts=True, **options)
    random, equal = found.simulation, found.from_equal_phases

    # The weak coupling holds no order, so the longer run stands for both starts.
    assert sweeps[-1].duration[0] < random.duration[0] == equal.duration[0]
    assert equal.r[0] == random.r[0] and torch.equal(equal.theta[0], random.theta[0])
    close(equal.r[0], (np.pi / 4 / 40) ** 0.5, 0.02)  # the mean length of a random walk
    assert random.r[1] < 0.3
    close(equal.r[1], found.r["prt"][1], 1e-3)
    close(equal.r[1], tk.order_parameter(ring, equal.theta[1]).abs(), 1e-3)


@outside_the_theory
def test_one_start_is_enough_where_the_two_agree():
    options = {"sweep": [3, 4], "transient": 20, "duration": 5, "check": False, "seed": 0}
    found = tk.onset(
        tk.Network(1 - np.eye(30)), tk.Parabolic(), inertia=0.1, both_starts=True, **options
    )
    assert found.from_equal_phases is None and "r_from_equal_phases" not in found.columns()


@pytest.mark.slow
def test_the_commands_report_the_onset_at_finite_degrees_and_warn_after_the_answer(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    tk.write_network(net := tk.generators.regular(300, 8, seed=0), "net.npz")
    expected = tk.theory.sparse_critical_coupling(net, tk.Parabolic())
    short = ["--points", "2", "--transient", "20", "--duration", "5"]
    for command in (
        ["inspect"],
        ["onset", *short],
        ["ensemble", *short, "--realizations", "1", "--out", "e"],
    ):
        assert main([command[0], "net.npz", *command[1:], "--json"]) == 0
        close(json.loads(capsys.readouterr().out)["sparse_critical_coupling"], expected)

    monkeypatch.setattr("torchkura.cli._tell", lambda kind, message: print(kind, message))
    assert main(["onset", "net.npz", *short]) == 0
    said, _, warned = capsys.readouterr().out.partition("\nwarning")
    assert said.startswith("Synchrony sets in at k = ") and "Saved" in said and warned
    assert all(
        " ".join(said.split()).count(f"({x})") == 1 for x in ("PRT", "TAT", "FDA", "PT", "MF")
    )


@outside_the_theory
def test_the_answer_is_the_librarys_and_a_batch_has_one_for_each_realization():
    nets = [tk.generators.complete(n) for n in (60, 60)]
    nets = [
        tk.Network(scale * net.adjacency.to_dense())
        for scale, net in zip((1, 2), nets, strict=True)
    ]
    options = {"omega": tk.Gaussian().sample(60, seed=0), "sweep": [0.3], "check": False} | BRIEF
    alone = [tk.onset(net, tk.Gaussian(), **options) for net in nets]
    both = tk.onset(tk.Network.stack(nets), tk.Gaussian(), **options).answer
    assert both.kind == alone[0].answer.kind == "predicted"
    for name in ("coupling", "locking_coupling"):
        close(getattr(both, name), [getattr(x.answer, name) for x in alone], 0, 1e-6)
    close(alone[0].answer.coupling, (8 / np.pi) ** 0.5 / 59, 0, 0.1)
    assert str(alone[0]).startswith(alone[0].answer.sentence)
    assert all(note.code for note in pickle.loads(pickle.dumps(alone[0])).notes)


@pytest.mark.parametrize(
    ("r", "is_said"),
    [
        ([0.1, 0.49, 0.3, 0.4, 0.7], True),  # another seed could well have passed at the second
        ([0.1, 0.44, 0.3, 0.4, 0.7], False),
        ([0.1, 0.2, 0.48, 0.49, 0.7], False),  # which only approaches its passage
    ],
)
def test_a_passage_that_hangs_on_the_error_of_an_earlier_run_says_so(r, is_said):
    net, k = tk.generators.complete(30), [1.0, 2.0, 3.0, 4.0, 5.0]
    result = tk.onset(net, tk.Gaussian(), k=k, transient=1, duration=1, seed=0, check=False)
    run = replace(result.simulation, r=torch.tensor(r), r_error=torch.full((5,), 0.02))
    said = str(replace(result, simulation=run).answer)
    assert ("within its error of that already at k = 2 " in said) == is_said
    assert said.count("within its error") == is_said
