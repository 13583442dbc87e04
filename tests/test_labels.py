"""Values that carry labels reach the nodes that they name."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchkura as tk
from tests.reference import array, close, outside_the_theory, random_matrix

NAMES, SHUFFLE = [*"abcde"], [3, 0, 4, 2, 1]
A, X = random_matrix(5, 0.9), np.array([0.1, 0.5, 0.2, 0.9, 0.4])
NET, G = tk.Network(A, labels=NAMES), tk.Gaussian()
SHORT = {"transient": 0, "duration": 1, "dt": 0.1, "seed": 0}


def series(x):
    return pd.Series(x, NAMES).iloc[SHUFFLE]


def path(**given):
    inputs = {"omega": X, "k": 0.5, "theta0": 2 * X, "t": [0, 1], "dt": 0.1, "seed": 0} | given
    return tk.trajectory(NET, **inputs)


@pytest.mark.parametrize(
    "form",
    [
        series,
        lambda x: series(x).to_dict(),
        lambda x: xr.DataArray(series(x)),
        lambda x: series(x).to_frame(),
        lambda x: series(x).to_frame().T,
        lambda x: [series(x)],
    ],
    ids=["series", "dictionary", "xarray", "column", "row", "list"],
)
def test_each_node_turns_at_the_frequency_that_bears_its_name(form):
    close(path(omega=form(X), k=0, theta0=0 * X)[-1].flatten(), X)


CALLS = {
    "theta0": lambda f: path(theta0=f(X)),
    "noise": lambda f: path(noise=f(X)),
    "inertia": lambda f: path(inertia=f(X), velocity0=f(3 * X)),
    "drive": lambda f: path(drive=lambda t: f(X * float(t))) + path(drive=[f(X), f(-X)]),
    "past": lambda f: path(delay=0.3, past=lambda t: f(X * (2 + float(t)))),
    "groups": lambda f: tk.simulate(NET, f(X), 1, groups=f(X > 0.3), **SHORT).r_groups,
    "order_parameter": lambda f: tk.order_parameter(NET, f(X)),
    "tat": lambda f: tk.theory.time_averaged(NET, f(X), 1).local,
    "prt": lambda f: tk.theory.phase_resolved(NET, f(X), 1).phase,
    "locking": lambda f: tk.locking_coupling(NET, f(X)),
    "diffusion": lambda f: tk.stability.diffusion(NET, f(X), 1).node,
    "spectrum": lambda f: tk.stability.spectrum(NET, f(X), 1),
    "lyapunov": lambda f: tk.stability.lyapunov(NET, f(X), 1, **SHORT).theta,
    "onset": lambda f: tk.onset(NET, G, omega=f(X), sweep=[3], check=False, **SHORT).omega,
    "layer": lambda f: tk.nn.Kuramoto(NET, f(X), 1, dt=0.1)(f(2 * X)),
    "ensemble": lambda f: tk.ensemble.run(NET, G, 1, omega=f(X), sweep=[3], **SHORT)["r_tat"],
    "drawn networks": lambda f: tk.ensemble.run(
        lambda seed: NET, G, 1, omega=f(X), inertia=f(X), sweep=[3], **SHORT
    )["r_simulation"],
}


@pytest.mark.slow
@outside_the_theory
@pytest.mark.parametrize("name", CALLS)
def test_every_call_matches_by_label(name):
    close(CALLS[name](series), array(CALLS[name](np.asarray)), 0)


def test_values_for_the_edges_are_matched_too():
    lag, expected = A / 3, array(path(lag=A / 3))
    frame = pd.DataFrame(lag, NAMES, NAMES).iloc[SHUFFLE, ::-1]
    pairs = {(NAMES[u], NAMES[v]): lag[v, u] for u, v in np.argwhere(np.triu(A))}
    for form in (frame, xr.DataArray(frame), pairs, pd.Series(pairs)):
        close(path(lag=form), expected, 0)
    assert tk.Network(xr.DataArray(frame)).labels == [*frame.index]


def test_labels_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match="omega are not the network's: it lacks 'b'"):
        path(omega=series(X).rename({"b": "B"}))
    with pytest.raises(ValueError, match="some labels repeat"):
        path(omega=pd.concat([series(X), series(X)]))
    for given, message in [
        (pd.Series(X, [*"vwxyz"]), "none of the labels"),
        (series(X).to_dict() | {"f": 0.0}, "ignored 1 label"),
    ]:
        with pytest.warns(UserWarning, match=message):
            close(path(omega=given), array(path()), 0)
    close(path(omega=pd.Series(X)), array(path()), 0)
    with pytest.warns(UserWarning, match="in another order"):
        tk.order_parameter(tk.Network(A), pd.Series(X).sort_values())


LOOPED = A + np.diag([0, 1, 0, 1, 0])


@pytest.mark.parametrize(
    "terms", [{"lag": 0.3}, {"delay": 0.3}, {"lag": np.full((5, 5), 0.3)}], ids=range(3)
)
def test_a_dropped_self_loop_is_reported_where_it_would_have_acted(terms, read, tmp_path):
    index = np.stack(np.nonzero(LOOPED))
    with pytest.warns(tk.ReadWarning):
        tk.write_network(read("\n".join(f"{u} {v}" for u, v in index.T)), tmp_path / "a.npz")
    nets = [tk.Network.from_edge_index(index), tk.read_network(tmp_path / "a.npz")]
    for net in (*nets, tk.Network.stack([tk.Network(LOOPED)])[0].to(torch.float32)):
        with pytest.warns(tk.ValidityWarning, match="self-loops of 2 node"):
            tk.trajectory(net, X, 1, X, [0, 0.1], dt=0.1, **terms)


def test_self_loops_in_the_layer_and_where_they_are_harmless():
    net, index = tk.Network(LOOPED), torch.tensor(np.argwhere(LOOPED).T)
    for terms in ({}, {"lag": A}, {"delay": A}, {"lag": np.pi}):
        tk.trajectory(net, X, 1, X, [0, 0.1], dt=0.1, **terms)
    tk.critical_coupling(tk.Network(A + np.diag([np.nan] * 5)), G, lag=0.3)
    with pytest.warns(tk.ValidityWarning, match="self-loop"):
        tk.nn.Kuramoto(net, X, 1, lag=0.3)
    with pytest.warns(tk.ValidityWarning, match="self-loop"):
        tk.nn.kuramoto(X, index, X, 0.1, lag=0.3, dt=0.1)
