"""The sweep that follows the whole rise, and what is read off a sweep."""

import csv
import io
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag

import torchkura as tk
from experiments import networks
from tests.reference import clique, close, outside_the_theory, quantile_sample, star

G = tk.Parabolic()
pytestmark = outside_the_theory


@pytest.mark.slow
def test_the_sweep_keeps_its_first_couplings_and_goes_on_until_r_has_risen():
    net = tk.generators.barabasi_albert(150, 2, seed=0)
    options = {"seed": 0, "transient": 50, "duration": 50}
    whole, usual = tk.onset(net, G, sweep="auto", **options), tk.onset(net, G, **options)
    assert usual.ending is None and usual.coupling_at(0.9).isnan()
    assert whole.ending == "r passed 0.9" and whole.r["simulation"][-1] >= 0.9
    close(whole.k[:32], usual.k, 0)
    close(whole.simulation.theta[:32], usual.simulation.theta, 0)
    close(whole.k[32:] / whole.k[31:-1], 2**0.25)
    assert {
        len(x) for x in (*whole.r.values(), whole.simulation.method, whole.simulation.local)
    } == {len(whole.k)}
    assert whole.plot().axes[0].get_xscale() == "log"


@pytest.mark.slow
def test_a_long_flat_start_is_not_taken_for_the_end():
    net, omega = networks.lattice(40, 1), np.linspace(-1, 1, 40)
    result = tk.onset(net, G, omega=omega, sweep="auto", continuation=True, seed=0)
    assert result.k[-1] > tk.locking_coupling(net, omega)


@pytest.mark.slow
def test_parts_that_never_join_level_off():
    omega = np.r_[np.linspace(-1, 1, 12), np.linspace(0, 2, 12)]
    result = tk.onset(
        tk.Network(block_diag(clique(12), clique(12))), G, omega=omega, sweep="auto", seed=0
    )
    assert result.ending == "r levelled off"
    close(result.r["simulation"][-1], 2 / np.pi, 0.01)


@pytest.mark.slow
def test_a_twisted_state_is_followed_with_one_coupling_to_each_doubling():
    n = 60
    ring = tk.Network(np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0))
    result = tk.onset(ring, G, sweep="auto", seed=2)
    theta = result.simulation.theta[-1]
    turns = round(float((theta.roll(1) - theta).sin().asin().sum()) / (2 * np.pi))
    assert turns != 0 and result.ending == "r levelled off"
    close(result.k[-4:] / result.k[-5:-1], 2)
    close(result.r["simulation"][-1], 0, 0.01)  # the phases lie evenly round the circle


@pytest.mark.slow
def test_the_cap_on_work_ends_a_sweep(monkeypatch):
    monkeypatch.setattr("torchkura.workflows.rise._WORK", 0)
    monkeypatch.setattr("torchkura.workflows.rise._WORK_RATIO", 0.01)
    nets = tk.Network.stack([networks.lattice(200, 1)] * 2)
    result = tk.onset(nets, G, sweep="auto", transient=20, duration=20, seed=0)
    assert result.ending == "it reached its cap on work" and result.k.shape == (2, 48)
    assert result.coupling_at(0.9).isnan().tolist() == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, -1])
def test_levels_and_joining_match_the_lorentzian_closed_forms(step, tmp_path):
    n, sweep = 500, np.linspace(1.1, 4, 30)[::step]
    omega = quantile_sample(stats.cauchy(), n)
    net = tk.Network(clique(n), labels=[f"n{i}" for i in range(n)])
    result = tk.onset(
        net, tk.Lorentzian(), omega=omega, sweep=sweep, transient=30, duration=60, seed=0
    )
    close(result.coupling_at(0.8) / result.critical_coupling, 1 / (1 - 0.64), 0.03)
    assert result.coupling_at(0.1).isnan() and result.coupling_at(0.99).isnan()

    result.nodes_to_csv(tmp_path / "nodes.csv")
    rows = list(csv.DictReader((tmp_path / "nodes.csv").read_text().splitlines()))
    assert [row["label"] for row in rows] == net.labels and float(rows[0]["degree"]) == n - 1
    joins = np.array([float(row["joining_over_kc"] or "nan") for row in rows])
    expected = (1 + np.sqrt(1 + omega**2)) / 2  # where K·r = |ω|
    inside = (expected > 1.2) & (expected < 3.8)
    close(joins[inside], expected[inside] + 0.05, 0.08)
    assert np.isnan(joins[expected > 4.1]).all()
    result.plot_nodes().savefig(io.BytesIO())


def test_a_loop_is_read_on_its_way_up_and_drawn_both_ways():
    up = np.linspace(0.5, 3.5, 13)
    options = {"k": np.append(up, up[::-1]), "continuation": True, "transient": 60, "duration": 30}
    result = tk.onset(tk.Network(star(20)), G, omega=[20] + [1] * 20, seed=0, **options)
    r, swing = result.r["simulation"], result.simulation.metastability
    assert swing[-5] < 1e-6 < swing[4]  # at k = 1.5: locked on the way down, and not on the way up
    level = float(r[1] + r[2]) / 2
    close(result.coupling_at(level), 0.875)
    legend = result.plot().axes[0].get_legend()
    assert {"simulation, up", "simulation, down"} <= {
        text.get_text() for text in legend.get_texts()
    }


def test_drifting_runs_are_hollow_and_the_legend_covers_nothing():
    omega = np.repeat([0, 0.01], 12) + np.tile(np.linspace(-1, 1, 12), 2)
    net = tk.Network(block_diag(clique(12), clique(12)))
    figure = tk.onset(
        net, G, omega=omega, sweep=[5, 9], lag=0.01, transient=20, duration=20, seed=0
    ).plot()
    figure.savefig(io.BytesIO())
    axes = figure.axes[0]
    points = {line.get_label(): len(line.get_xdata()) for line in axes.lines}
    labels = "simulation", "still drifting", "phase-resolved theory,\nestimated"
    assert [points[label] for label in labels] == [0, 2, 2]
    assert axes.get_legend().get_title().get_text() == "lag 0.01"
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())


def test_identical_oscillators_take_absolute_couplings():
    result = tk.onset(tk.Network(clique(10)), tk.Identical(), k=[0.1, 1], seed=0)
    for name in ("simulation", "tat", "prt"):
        close(result.r[name], 1, 1e-5)
    assert result.plot().axes[-1].get_xlabel() == "$k$" and (result.joining_coupling() == 0.1).all()
    with pytest.raises(ValueError, match="k_c is 0"):
        tk.onset(tk.Network(clique(10)), tk.Identical(), sweep="auto")
    with pytest.raises(ValueError, match="'auto'"):
        tk.onset(tk.Network(clique(10)), G, sweep="whole")


def test_warnings_point_at_the_caller():
    net = tk.Network(block_diag(clique(3), clique(3)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tk.onset(net, G, sweep=[2], transient=1, duration=1)
        tk.locking_coupling(net, np.arange(6))
    assert {warning.filename for warning in caught} == {__file__}


class TwoPeaks(stats.rv_continuous):
    def __init__(self, peak, centres, **options):
        super().__init__(**options)
        self.peak, self.centres = peak, centres

    def _pdf(self, x):
        return sum(self.peak.pdf(x - centre) for centre in self.centres) / 2

    def _cdf(self, x):
        return sum(self.peak.cdf(x - centre) for centre in self.centres) / 2

    def _ppf(self, p):
        low, high = (self.peak.ppf(p) + centre for centre in self.centres)
        for _ in range(60):
            middle = (low + high) / 2
            is_below = self._cdf(middle) < p
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return (low + high) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("peak", "centres", "noise", "expected"),
    [
        (stats.norm, (-3, 3), 0, 3.24326),
        (stats.cauchy, (5, 9), 0, 4),
        (stats.cauchy, (-2, 2), 0.5, 6),
        (stats.cauchy, (-0.8, 0.8), 0, 2 * (1 + 0.8**2)),
    ],
)
def test_two_peaks_turn_unstable_at_the_first_crossing(peak, centres, noise, expected):
    g, net = (
        tk.FrequencyDistribution.from_scipy(TwoPeaks(peak, centres)),
        tk.generators.complete(11),
    )
    close(10 * tk.critical_coupling(net, g, noise=noise), expected, 1e-5)
    if not noise:
        close(10 * tk.theory.mean_field_critical_coupling(net, g), expected, 1e-5)


def test_a_skewed_distribution_turns_unstable_where_the_growth_rate_is_zero():
    g, net = tk.FrequencyDistribution.from_scipy(stats.gamma(2)), tk.generators.complete(11)
    k = tk.critical_coupling(net, g) * torch.tensor([1.0001])
    assert 0 < tk.stability.dispersion(net, g, k).real < 2e-4
