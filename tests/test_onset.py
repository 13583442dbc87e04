import csv
import io

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag

import torchkura as tk
from tests.reference import close, outside_the_theory, random_matrix

G, NET = tk.Lorentzian(), tk.generators.regular(200, 40, seed=0)
CLIQUE = 1 - np.eye(30)


def bridged(a):
    a[0, -1] = a[-1, 0] = 1
    return a


@pytest.mark.parametrize(
    ("net", "g", "expected"),
    [
        (NET, G, set()),
        (tk.Network(block_diag(CLIQUE, 1 - np.eye(2), 0)), G, set()),
        (tk.Network(random_matrix(200, directed=True)), G, set()),
        (tk.generators.regular(200, 5, seed=0), G, {"degrees"}),
        (tk.Network(random_matrix(100, 1) ** 40), G, {"degrees"}),
        (tk.Network(block_diag(CLIQUE, CLIQUE)), G, {"components"}),
        (tk.Network(bridged(block_diag(CLIQUE, CLIQUE))), G, {"communities"}),
        (tk.generators.ring(2000, lambda x: x <= 100), G, {"communities"}),
        (
            tk.Network(
                np.maximum(
                    random_matrix(1500, 0.02, weighted=False),
                    block_diag(1 - np.eye(60), np.zeros((1440, 1440))),
                )
            ),
            G,
            {"localization", "mean_field"},
        ),
        (NET, tk.FrequencyDistribution.from_scipy(stats.gamma(2)), {"distribution"}),
    ],
)
def test_diagnose_finds_what_is_wrong_and_nothing_else(net, g, expected):
    diagnosis = tk.diagnose(net, g)
    assert (
        set(diagnosis.problems) - ({"mean_field"} if expected == {"degrees"} else set()) == expected
    )
    assert diagnosis.applies == (not expected)


def test_community_strength_is_one_less_twice_the_share_between_two_groups():
    a = np.kron([[9, 1], [1, 9]], np.ones((150, 150)))
    close(tk.diagnose(tk.Network(a), G).community_strength, 0.8, 0.005)


def test_onset_sets_the_closed_forms_beside_the_simulation(tmp_path, device):
    ratio = np.array([0.5, 1.5, 3])
    result = tk.onset(NET.to(device), G, sweep=ratio, seed=0)
    close(
        [
            result.eigenvalue.item(),
            result.critical_coupling.item(),
            result.mean_field_critical_coupling.item(),
        ],
        [40, 0.05, 0.05],
    )
    for name in ("fda", "mf"):
        close(result.r[name] ** 2, (1 - 1 / ratio).clip(0))
    close(result.r["simulation"][-1], result.r["tat"][-1], 0.03)
    assert len(repr(result).splitlines()) <= 5

    result.to_csv(tmp_path / "r.csv")
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    close([float(row["k_over_kc"]) for row in rows], ratio)
    figure = result.plot(r"$\not math$")
    figure.savefig(io.BytesIO())
    curves = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    close(curves["frequency distribution\napproximation"], (1 - 1 / ratio).clip(0) ** 0.5)
    assert sum("(closest)" in label for label in curves) == 1
    squares = {
        line.get_label(): line.get_ydata() for line in result.plot(squared=True).axes[0].lines
    }
    close(squares["frequency distribution\napproximation"], (1 - 1 / ratio).clip(0))


@outside_the_theory
def test_theories_that_do_not_apply_are_left_out_with_a_note():
    short = {"sweep": [2], "transient": 5, "duration": 5, "seed": 0}
    uniform = tk.onset(NET, tk.Uniform(), **short)
    assert uniform.r["pt"] is None and any("α = 0" in note for note in uniform.notes)
    noisy = tk.onset(NET, G, noise=1, lag=0.5, fluctuations=True, **short)
    assert [name for name, r in noisy.r.items() if r is not None] == [
        "simulation",
        "prt",
    ] and noisy.growth_rate is None
    close(
        torch.stack([noisy.critical_coupling, noisy.mean_field_critical_coupling]),
        0.1 / np.cos(0.5),
    )


def test_measured_frequencies_are_fitted_and_a_bad_fit_is_flagged():
    omega = np.repeat([4.0, 6.0], 100)
    with pytest.warns(tk.ValidityWarning, match="do not follow Gaussian"):
        result = tk.onset(NET, omega=omega, sweep=[3], seed=0)
    close(result.critical_coupling, omega.std(ddof=1) * np.sqrt(8 / np.pi) / 40)
