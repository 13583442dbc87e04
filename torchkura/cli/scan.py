"""The command that sweeps the coupling against the conduction speed."""

import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchkura as tk
from torchkura.base.arguments import as_device, as_float, as_integer
from torchkura.base.choices import SCAN_COUPLINGS, SCAN_SPEEDS
from torchkura.base.errors import collecting, warn
from torchkura.base.files import write_csv
from torchkura.cli import delays, inputs, output
from torchkura.cli.conflicts import span
from torchkura.cli.file_options import reading
from torchkura.dynamics.settings import Settings
from torchkura.io.alignment import read_pair_values
from torchkura.model.inertia import INERTIA
from torchkura.model.noise import NOISE
from torchkura.model.parts import Parts
from torchkura.plot.maps import Plane, maps_figure
from torchkura.workflows import scan as workflow
from torchkura.workflows.onset import Study, check_fit, thresholds


def scan(args: Namespace) -> None:
    """Save maps of r, the metastability, the frequency and the fit to a target."""
    device, net = as_device(args.device), inputs.source(args)
    if not isinstance(net, tk.Network) or net.realizations is not None:
        raise ValueError(f"scan takes one network, and {args.file.name} holds several subjects")
    (g, omega), speeds = inputs.frequencies(args, net), _speeds(args)
    at_unit_speed, target = delays.at_unit_speed(args, net), _target(args, net)
    delays.check(args, g, at_unit_speed / speeds[0])
    parts = Parts.of(
        net, inputs.node_terms(args, net) | {"delay": at_unit_speed, "past": args.past}
    )
    net, dtype = net.to(device), getattr(torch, args.dtype)
    with collecting():
        k_c = float(thresholds(net, g, parts.covered_by([NOISE, INERTIA]))[0])
    k = _couplings(args, k_c)
    if omega is not None:
        check_fit(omega, g)
    omega = g.sample(net.n_nodes, args.seed, dtype) if omega is None else omega.to(dtype)

    args.out.mkdir(parents=True, exist_ok=True)
    files = output.outputs(args, "scan")
    study = Study.of(None, k, parts, Settings(**inputs.settings(args)), False)
    found = workflow.scan(study, net, g, omega, speeds, target, args.seed)
    found.maps["frequency"] = found.maps["frequency"] / (math.tau if args.hertz else 1)
    columns = _columns(args, found, k, k_c, speeds)
    figure = _figure(args, found, k, k_c, speeds)
    output.save(files, figure, partial(_write, columns))

    best = found.best and {name: x[found.best].item() for name, x in columns.items()}
    if target is not None and best is None:
        warn("no point has a pattern of phase locking to compare with the target")
    if args.json:
        axes = {"k": k, "speed": speeds, "critical_coupling": found.threshold}
        size = {"nodes": net.n_nodes, "edges": net.n_edges, "undelayed_critical_coupling": k_c}
        output.print_json(size | columns | axes | {"best": best, "seed": args.seed})
        return
    facts = {"network": f"{args.file.name}: {net.n_nodes:,} nodes, {net.n_edges:,} edges"}
    output.print_facts(facts | inputs.described(args, g) | {"k_c without delays": f"{k_c:.6g}"})
    _print_speeds(args, found, k, speeds, at_unit_speed)
    if best and found.best:
        print(_best_in_words(args, best, found.best, found.maps["r"].shape))
    output.print_saved(*files)


def _couplings(args: Namespace, k_c: float) -> np.ndarray:
    if not args.k_absolute and not 0 < k_c < math.inf:
        raise ValueError(
            f"k_c is {k_c:g} without delays, so a scan needs absolute couplings: pass k="
        )
    ladder = _ladder(args, "k", SCAN_COUPLINGS[2] if args.points is None else args.points)
    return ladder if args.k_absolute else k_c * ladder


def _speeds(args: Namespace) -> np.ndarray:
    return _ladder(
        args, "speed", SCAN_SPEEDS[2] if args.speed_points is None else args.speed_points
    )


def _ladder(args: Namespace, axis: str, count: int) -> np.ndarray:
    first, last = span(args, axis)
    first = as_float(f"--{axis}-min", first, sign="positive")
    last, count = as_float(f"--{axis}-max", last), as_integer("the number of points", count, 1)
    return np.geomspace(first, last, 1 if first == last else count)


def _target(args: Namespace, net: tk.Network) -> workflow.Target | None:
    if args.target is None:
        return None
    path, variable = delays.file_and_variable(args, args.target, args.target_variable)
    with reading(args, "target") as options:
        values = read_pair_values(path, net, **{"variable": variable} | options)
    return workflow.Target(values, args.compare)


def _columns(
    args: Namespace, found: workflow.Scan, k: np.ndarray, k_c: float, speeds: np.ndarray
) -> dict[str, np.ndarray]:
    columns = {"speed": speeds[:, None], "k": k, "critical_coupling": found.threshold[:, None]}
    columns["k_over_undelayed_kc"] = k / k_c if k_c else np.full_like(k, np.nan)
    names = {"frequency": "frequency_hz"} if args.hertz else {}
    columns |= {names.get(name, name): x for name, x in found.maps.items()}
    return {name: np.broadcast_to(x, found.maps["r"].shape) for name, x in columns.items()}


def _write(columns: dict[str, np.ndarray], path: Path) -> None:
    write_csv(path, [*columns], zip(*(x.ravel().tolist() for x in columns.values()), strict=True))


def _figure(
    args: Namespace, found: workflow.Scan, k: np.ndarray, k_c: float, speeds: np.ndarray
) -> Any:
    unit = 1 if args.k_absolute else k_c
    plane = Plane(k / unit, speeds, found.threshold / unit, ~found.maps["stationary"], found.best)
    labels = {
        "k": "$k$" if args.k_absolute else "$k/k_c$, with the $k_c$ of no delays",
        "speed": "speed" + " (m/s)" * args.hertz,
        "r": "$r$",
        "metastability": "metastability",
        "frequency": "collective frequency" + " (Hz)" * args.hertz,
        "correlation": "correlation with the target",
    }
    maps = {name: x for name, x in found.maps.items() if name in labels}
    return maps_figure(plane, maps, labels, args.file.name)


def _print_speeds(
    args: Namespace, found: workflow.Scan, k: np.ndarray, speeds: np.ndarray, delay: torch.Tensor
) -> None:
    wavering = found.maps["metastability"]
    table = {
        "speed" + " (m/s)" * args.hertz: [f"{speed:.3g}" for speed in speeds],
        "delays": [delays.in_words(args, delay / speed) for speed in speeds],
        "k_c": [f"{x:.4g}" for x in found.threshold],
        "largest r": [f"{x:.3f}" for x in found.maps["r"].max(1)],
        "largest metastability": [f"{x:.3f}" for x in wavering.max(1)],
        "at k": [f"{x:.4g}" for x in k[wavering.argmax(1)]],
    }
    print()
    output.print_table(table)
    print()


def _best_in_words(
    args: Namespace, best: dict[str, Any], place: tuple[int, int], shape: tuple[int, ...]
) -> str:
    text = (
        f"The best fit to the target is at k = {best['k']:.4g} and a speed of {best['speed']:.3g}"
        f"{' m/s' * args.hertz}: the correlation is {best['correlation']:.3f}, and r = "
        f"{best['r']:.3f}."
    )
    if any(i in (0, size - 1) and size > 1 for i, size in zip(place, shape, strict=True)):
        text += " It lies on the edge of the map, so a better one may lie beyond."
    return text + " That run was still drifting." * (not best["stationary"])
