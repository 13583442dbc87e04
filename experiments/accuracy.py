"""Compare the default results with RK4 at a fine step, on generated networks or your own files."""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from scipy import stats
from torch import Tensor

import torchkura as tk
from experiments import networks
from experiments.chimera import Chimera

RATIOS = (1.2, 2, 4, 16)
STARTS = 8
ALLOWED, SIGMAS = 0.005, 3  # the difference in r may be this, plus so many of its standard errors
_TIMES: dict[str, Any] = {"transient": 100, "duration": 200}
_LONG_TIMES: dict[str, Any] = {"transient": 200, "duration": 600}
_FINEST = 0.1  # the reference's longest step
_FINER = 3  # times RK4's own step, for terms that only RK4 covers
_FASTEST_TURN = 1.0  # radians in a step of the reference, for the very fastest node

VARIANTS: dict[str, tuple[tk.FrequencyDistribution, dict[str, Any]]] = {
    "plain": (tk.Parabolic(), {}),
    "Lorentzian": (tk.Lorentzian(0.5), {}),
    "lag 0.5": (tk.Parabolic(), {"lag": 0.5}),
    "lag 1.45": (tk.Parabolic(), {"lag": 1.45}),
    "equal": (tk.Identical(), {}),
    "equal, lag 1.45": (tk.Identical(), {"lag": 1.45}),
    "noise 0.2": (tk.Parabolic(), {"noise": 0.2}),
    "inertia 2": (tk.Parabolic(), {"inertia": 2}),
    "harmonics": (tk.Parabolic(), {"coupling": tk.Harmonics([1, 0.6], [0, 0, 0.2])}),
    "forcing": (tk.Lorentzian(0.5), {"terms": [tk.Forcing(0.8, 1.5)]}),
    "ramp": (tk.Parabolic(), {"ramp": lambda t: 1 + 0.8 * (2 * t).sin()}),
    "triads": (tk.Parabolic(), {"triads": 2.0}),  # the mean node's triangles weigh this much in all
    "plasticity": (tk.Parabolic(), {"plasticity": tk.Plasticity(0.1, -1.0)}),
    "delays": (tk.Parabolic(mean=4), {"delay": 0.5}),  # the longest; they are uniform from 0
}

# By how much any entry of each other result may differ, besides its scatter. The frequencies of
# these variants spread over about 1.
OTHER_RESULTS = {
    "metastability": 0.005,
    "r_groups": 0.01,
    "node_frequency": 0.1,
    "phase_locking": 0.1,
}
_RATIO_FOR_OTHERS = 2
_GROUPS = 4
_FALSE_ALARMS = 0.003  # the chance that scatter alone marks one of a result's entries

_JOINING_SWEEP = torch.logspace(0, 3, 13, base=2)
_MOST_MISPLACED = 0.1  # of the nodes, by more than one coupling of that sweep

CHIMERAS = [Chimera(a, beta) for a in (0.2, 0.3, 0.35, 0.42) for beta in (0.02, 0.05, 0.1)]


def generated() -> Iterator[tuple[str, tk.Network]]:
    """Give one network of each hard kind."""
    yield "hubs", tk.generators.barabasi_albert(400, 3, seed=0)
    yield "dense", tk.generators.regular(300, 60, seed=0)
    yield "communities", networks.communities(4, 80, inside=25, outside=1)
    yield "ego networks", networks.ego_networks(scale=8)
    yield "lattice", networks.lattice(7, 3)
    yield "directed", networks.directed(300, 8)
    yield "signed", networks.signed(300, 16, negative=0.2)


def _triangles_of(net: tk.Network) -> Tensor:
    """Give some of the closed triangles, or of consecutive nodes if there are hardly any."""
    closed, n = net.triangles(), net.n_nodes
    if len(closed) < n / 10:
        return (torch.arange(n)[:, None] + torch.arange(3)) % n
    return closed[:: max(len(closed) // (5 * n), 1)]


class Case:
    """One model on one network, from several random starts."""

    def __init__(self, net: tk.Network, variant: str) -> None:
        g, terms = VARIANTS[variant]
        self.net, self.omega = net, g.sample(net.n_nodes, seed=0).expand(STARTS, -1)
        self.options: dict[str, Any] = terms | {"seed": 0}
        if "delay" in terms:
            shares = tk.Uniform(0.5, 0.5).sample(len(net.adjacency.values()), seed=0)
            self.options["delay"] = terms["delay"] * shares
        if "triads" in terms:
            triangles = _triangles_of(net)
            strength = self.options.pop("triads") * net.n_nodes / triangles.numel()
            self.options["terms"] = [tk.Triads(triangles, strength)]
        # Equal frequencies have no threshold, so they borrow that of the plain variant.
        self.g = tk.Parabolic() if isinstance(g, tk.Identical) else g
        self.k_c = tk.critical_coupling(net, self.g)

    def simulate(self, k: Tensor, **options: Any) -> tk.Simulation:
        return tk.simulate(self.net, self.omega, k, **self.options, **options)

    def fine_step(self, k: Tensor) -> float:
        """Give the step of the reference."""
        short: dict[str, Any] = {"method": "rk4", "transient": 0, "duration": 20}
        own = float(tk.simulate(self.net, self.omega[0], k, **self.options, **short).dt)
        finer = 1 if self.options.keys() <= {"seed", "lag", "noise"} else _FINER
        return min(own / finer, _FINEST, _FASTEST_TURN / max(float(self.omega.abs().max()), 1))


def compare_r(case: Case) -> list[str]:
    """Give, for each coupling, the scheme and the mean difference in r; a * marks one too large."""
    cells = []
    for k in case.k_c * torch.tensor(RATIOS):
        run, fine = case.simulate(k, **_TIMES), case.simulate(k, dt=case.fine_step(k), **_TIMES)
        difference = run.r - fine.r
        mean, error = float(difference.mean()), float(difference.std()) / STARTS**0.5
        mark = "*" if abs(mean) > ALLOWED + SIGMAS * error else ""
        cells.append(f"{run.method[0]} {mean:+.3f} ± {error:.3f}{mark}")
    return cells


def compare_others(case: Case) -> list[str]:
    """Give the largest mean difference in each other result, with the default windows too."""
    k, n = _RATIO_FOR_OTHERS * case.k_c, case.net.n_nodes
    groups = torch.arange(n) * _GROUPS // n
    fine = case.simulate(k, groups=groups, pairs=True, dt=case.fine_step(k), **_LONG_TIMES)
    # Asking for groups or pairs changes the steps and windows, so each gets a run of its own.
    requests: dict[str, Any] = {"r_groups": {"groups": groups}, "phase_locking": {"pairs": True}}
    cells = []
    for name, allowed in OTHER_RESULTS.items():
        with warnings.catch_warnings(record=True, action="always") as warned:
            own = getattr(case.simulate(k, **requests.get(name, {})), name)
        reference = getattr(fine, name)
        difference = own.abs() - reference.abs() if own.is_complex() else own - reference
        mean, error = difference.mean(0).abs(), difference.std(0) / STARTS**0.5
        sigmas = stats.t.isf(_FALSE_ALARMS / 2 / mean.numel(), STARTS - 1)
        is_off = bool((mean > allowed + sigmas * error).any())
        cells.append(f"{float(mean.max()):.3f}{_mark(is_off, bool(warned))}")
    return [*cells, _compare_joining(case)]


def _compare_joining(case: Case) -> str:
    """Give the share of nodes whose joining coupling is off by more than one place in the sweep."""
    k = case.k_c * _JOINING_SWEEP

    def places(**options: Any) -> Tensor:
        result = tk.onset(case.net, case.g, omega=case.omega[0], k=k, check=False, **options)
        return torch.searchsorted(result.k, result.joining_coupling().nan_to_num(torch.inf))

    fine = places(dt=case.fine_step(k[-1]), **case.options, **_LONG_TIMES)
    with warnings.catch_warnings(record=True, action="always") as warned:
        share = float(((places(**case.options) - fine).abs() > 1).double().mean())
    has_warned = any("PRT" not in str(warning.message) for warning in warned)
    return f"{share:.0%}{_mark(share > _MOST_MISPLACED, has_warned)}"


def _mark(is_off: bool, has_warned: bool) -> str:
    """Mark a result that is off, unless the run said that it had not settled."""
    if not is_off:
        return ""
    return " (warned)" if has_warned else "*"


def compare_chimera(model: Chimera) -> list[str]:
    """Give a default run beside the exact reduction."""
    run = model.simulate()
    assert run.step_error is not None
    exact = model.exact_r(float(run.transient), float(run.duration))
    mark = "*" if abs(float(run.r) - exact) > ALLOWED + SIGMAS * float(run.r_error) else ""
    return [f"{exact:.4f}", f"{run.r:.4f}{mark}", f"{run.step_error:.4f}", str(run.method)]


def print_table(header: list[str], rows: Iterator[list[str]]) -> bool:
    """Print each row as it arrives, and tell whether any has a mark."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    missed = False
    for row in rows:
        missed |= any(cell.endswith("*") for cell in row)
        print(f"| {' | '.join(row)} |", flush=True)
    return missed


def main() -> int:
    tables = ["r", "others", "chimeras"]
    parser = argparse.ArgumentParser(prog="python -m experiments.accuracy", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=[*VARIANTS])
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    args = parser.parse_args()
    warnings.simplefilter("ignore", tk.ValidityWarning)
    nets = [(file.name, tk.read_network(file)) for file in args.files] or [*generated()]
    cases = [*itertools.product(nets, args.variants)]

    missed = False
    if "r" in args.tables:
        rows = ([name, kind, *compare_r(Case(net, kind))] for (name, net), kind in cases)
        missed |= print_table(["Network", "Model", *(f"{x:g} k_c" for x in RATIOS)], rows)
    if "others" in args.tables:
        rows = ([name, kind, *compare_others(Case(net, kind))] for (name, net), kind in cases)
        missed |= print_table(["Network", "Model", *OTHER_RESULTS, "joining"], rows)
    if "chimeras" in args.tables:
        rows = ([f"{x.disparity}", f"{x.beta}", *compare_chimera(x)] for x in CHIMERAS)
        missed |= print_table(["Disparity", "β", "Exact r", "r", "step_error", "Scheme"], rows)
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
