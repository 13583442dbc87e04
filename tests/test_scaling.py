"""Finite-size scaling, on curves whose threshold and exponent are known."""

import json

import numpy as np
import pytest
from scipy import stats

import torchkura as tk
from tests.reference import close, outside_the_theory
from torchkura import ensemble
from torchkura.cli import main

SIZES, SWEEP = (500, 1000, 2000, 4000), np.linspace(0.6, 1.84, 32)


def synthetic(
    rng, threshold=1.05, nu=2.5, sizes=SIZES, x=SWEEP, count=30, scatter=1.0, shared=False
):
    """Each realization has its own threshold, as a sample of ω does, and its own noise."""
    ensembles, shift = [], rng.normal(size=(count, 1))
    for nodes in sizes:
        shift = shift if shared else rng.normal(size=(count, 1))
        u = (x - threshold) * nodes ** (1 / nu) + 0.5 * scatter * shift
        r = nodes ** (-0.5 / nu) * np.sqrt((u + np.hypot(u, 1.5)) / 2)
        r = r * (1 + 0.05 * scatter * rng.normal(size=r.shape))
        data = {"nodes": np.full(count, nodes), "k_over_kc": np.tile(x, (count, 1))}
        ensembles.append(ensemble.Ensemble(count, {}, {}, (), data | {"r_simulation": r}))
    return ensembles


@outside_the_theory
@pytest.mark.parametrize(("threshold", "nu"), [(1, 2.5), (1.3, 1.25), (0.85, 4)])
def test_exact_curves_give_their_values(threshold, nu):
    x = threshold + np.linspace(-3, 3, 15) * 1000 ** (-1 / nu)  # across the transition
    curves = synthetic(np.random.default_rng(0), threshold, nu, x=x, count=400, scatter=0.05)
    found = ensemble.scaling(curves[::-1], resamples=20)
    close(found.threshold, threshold, 0.003)
    close(found.nu, nu, 0, 0.02)
    assert found.nodes == SIZES


@pytest.mark.slow
@outside_the_theory
@pytest.mark.parametrize("shared", [False, True])
def test_the_intervals_cover_at_about_their_rate(shared):
    rng, trials, covered = np.random.default_rng(1), 40, np.zeros(2, int)
    for _ in range(trials):
        curves = synthetic(rng, x=np.linspace(0.8, 1.3, 9), count=12, shared=shared)
        found = ensemble.scaling(curves, confidence=0.8, resamples=50)
        for i, (low, high) in enumerate([found.threshold_interval, found.nu_interval]):
            covered[i] += low < (1.05, 2.5)[i] < high
    fewest, most = stats.binom.interval(0.99, trials, 0.8)
    assert ((fewest <= covered) & (covered <= most)).all(), covered


@pytest.mark.slow
def test_curves_that_do_not_scale_get_a_warning():
    curves = synthetic(np.random.default_rng(0), count=200, scatter=0.3)
    with pytest.warns(tk.ValidityWarning, match="finer, narrower sweep"):
        ensemble.scaling(synthetic(np.random.default_rng(0), nu=1.25, scatter=0.01), resamples=20)
    curves[1].data["r_simulation"] *= 1.1
    with pytest.warns(tk.ValidityWarning, match="do not collapse"):
        assert ensemble.scaling(curves).misfit > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": (500, 1000)}, "at least 3 sizes"),
        ({"sizes": (500, 1000, 1000)}, "each once"),
        ({"count": 2}, "at least 4 realizations"),
        ({"x": np.linspace(0.3, 0.8, 12)}, "shows no transition|does not hold the transition"),
        ({"x": np.linspace(0.6, 1.03, 12)}, "shows no transition|does not hold the transition"),
        ({"x": np.linspace(1.08, 1.8, 12)}, "shows no transition|does not hold the transition"),
        ({"x": np.linspace(1.5, 3, 12)}, "shows no transition"),
        ({"x": np.array([0.6, 1.8])}, "too few couplings"),
        ({"x": np.append(SWEEP, SWEEP[::-1])}, "each coupling once"),
    ],
)
def test_what_cannot_be_collapsed_gets_a_reason_and_no_number(options, message):
    with pytest.raises(ValueError, match=message):
        ensemble.scaling(synthetic(np.random.default_rng(0), **options))


def test_ensembles_of_different_models_are_refused():
    curves = synthetic(np.random.default_rng(0))
    curves[0].settings["noise"] = 0.1
    with pytest.raises(ValueError, match="must share noise"):
        ensemble.scaling(curves)


@pytest.mark.slow
def test_the_command_runs_the_sizes_on_workers_and_resumes(tmp_path, capsys):
    options = (
        "--model complete --distribution gaussian --realizations 24 --chunk-size 12 --points 9"
    )
    options += " --k-min 0.5 --k-max 1.7 --transient 15 --duration 15"
    command = ["ensemble", *options.split(), "--out", str(tmp_path), "--nodes"]
    assert main([*command, "30,90"]) == 1 and "at least 3 sizes" in capsys.readouterr().err
    assert main([*command, "30,90,270", "--workers", "1"]) == 0
    assert "threshold as N → ∞" in capsys.readouterr().out and (tmp_path / "scaling.png").exists()
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/chunk-*")}
    assert main([*command, "30,90,270", "--json"]) == 0
    assert len(written) == 6 and all(p.stat().st_mtime_ns == time for p, time in written.items())
    found = json.loads(capsys.readouterr().out)["scaling"]
    close(found["threshold"], 1, 0.2)
    assert ensemble.scaling(tmp_path.glob("nodes-*")).nu == found["nu"]
