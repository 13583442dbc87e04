"""The command that maps the model over the coupling, the conduction speed and the noise."""

import math
import shutil
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchkura as tk
from torchkura.base.arguments import as_float, as_integer
from torchkura.base.choices import SCAN_COUPLINGS, SCAN_NOISES, SCAN_SPEEDS
from torchkura.base.files import write_columns
from torchkura.base.result import listed
from torchkura.brain.scan_result import figure_of
from torchkura.cli import delays, inputs, output
from torchkura.cli.conflicts import span
from torchkura.cli.executors import executor_of
from torchkura.frequencies.goodness import check_fit
from torchkura.workflows.thresholds import undelayed_threshold


def scan(args: Namespace) -> None:
    """Save maps of r, the metastability, the frequency and the fit to a target."""
    net = inputs.one_network(args)
    (g, omega), speeds, noises = inputs.frequencies(args, net), _speeds(args), _noises(args)
    at_unit_speed = None if args.lengths is None else delays.at_unit_speed(args, net)
    if at_unit_speed is not None:
        delays.check(args, g, at_unit_speed / speeds[0])
    target = None if args.target is None else inputs.target(args, net, args.target)
    dynamics = inputs.dynamics(args, net).replace(noise=0.0)  # as the noise may be an axis
    k_c = undelayed_threshold(net, g, dynamics.replace(noise=float(np.min(noises))))
    k = _couplings(args, k_c)
    if omega is not None:
        check_fit(omega, g)

    args.out.mkdir(parents=True, exist_ok=True)
    files, folder = output.outputs(args, "scan"), output.progress_folder(args)
    options: dict[str, Any] = inputs.settings(args)
    options |= {"noise": noises, "speed": speeds, "omega": omega}
    options |= {name: getattr(args, name) for name in ("signal", "tr", "seeds", "seed")}
    options |= {"lengths": at_unit_speed, "target": target, "dtype": getattr(torch, args.dtype)}
    with executor_of(args) as executor:
        found = tk.scan(net, g, k, dynamics=dynamics, out=folder, executor=executor, **options)
    found = replace(found, frequency=found.frequency / (math.tau if args.hertz else 1))
    columns = _columns(args, found, k_c)
    cells = {name: x.flatten().tolist() for name, x in columns.items()}
    saved = output.Files()
    saved.save(files[1], partial(write_columns, columns=cells))
    saved.save_figure(files[0], _figure(args, found, k_c))
    if saved.failure is None:
        shutil.rmtree(folder, ignore_errors=True)

    best = None
    if found.best is not None:
        best = {name: x[found._place].item() for name, x in columns.items()}
        best |= {name: x for name, x in found.best.items() if name != "frequency"}
    if args.json:
        axes = {
            "k": k,
            "speed": speeds,
            "noise": noises,
            "critical_coupling": found.critical_coupling,
        }
        size = {"nodes": net.n_nodes, "edges": net.n_edges, "undelayed_critical_coupling": k_c}
        answer = {"best": best, "baseline": found.baseline, "seed": args.seed}
        answer["scores"] = found.scores
        output.print_json(size | columns | axes | answer)
    else:
        facts = {"network": f"{args.file.name}: {net.n_nodes:,} nodes, {net.n_edges:,} edges"}
        facts |= inputs.described(args, g)
        output.print_facts(facts | {"k_c without delays": f"{k_c:.6g}"})
        _print_rows(args, found, at_unit_speed)
        if best is not None:
            print(*_best_in_words(args, found, best), "", sep="\n")
        if found.scores is not None:
            output.print_scores(found.scores)
    saved.finish(args)


def _couplings(args: Namespace, k_c: float) -> np.ndarray:
    if not args.k_absolute and not 0 < k_c < math.inf:
        raise ValueError(
            f"k_c is {k_c:g} without delays, so a scan needs absolute couplings: pass k="
        )
    ladder = _ladder(args, "k", args.points, SCAN_COUPLINGS[2])
    return ladder if args.k_absolute else k_c * ladder


def _speeds(args: Namespace) -> np.ndarray:
    if args.lengths is None:
        return np.array([math.inf])
    speeds = _ladder(args, "speed", args.speed_points, SCAN_SPEEDS[2])
    return np.append(speeds, [math.inf] * args.no_delays)


def _noises(args: Namespace) -> np.ndarray | float:
    if args.noise_min is None:
        return args.noise
    return _ladder(args, "noise", args.noise_points, SCAN_NOISES)


def _ladder(args: Namespace, axis: str, count: int | None, default: int) -> np.ndarray:
    first, last = span(args, axis)
    first, last = as_float(f"--{axis}-min", first, sign="positive"), as_float(f"--{axis}-max", last)
    count = as_integer("the number of points", default if count is None else count, 1)
    inputs.require_room_for(count)
    return np.geomspace(first, last, 1 if first == last else count)


def _columns(args: Namespace, found: tk.Scan, k_c: float) -> dict[str, Tensor]:
    own = found.columns()
    columns = {name: own.pop(name) for name in ("speed", "k", "critical_coupling")}
    columns["k_over_undelayed_kc"] = columns["k"] / (k_c or math.nan)
    noise, names = own.pop("noise"), {"frequency": "frequency_hz"} if args.hertz else {}
    columns |= {names.get(name, name): x for name, x in own.items()}
    return columns | ({"noise": noise} if found.noise.ndim else {})


def _figure(args: Namespace, found: tk.Scan, k_c: float) -> Any:
    labels = {
        "speed": "speed" + " (m/s)" * args.hertz,
        "frequency": "collective frequency" + " (Hz)" * args.hertz,
    }
    if not args.k_absolute:
        found = replace(found, k=found.k / k_c, critical_coupling=found.critical_coupling / k_c)
        labels["k"] = "$k/k_c$, with the $k_c$ of no delays"
    return figure_of(found, args.file.name, labels)


def _print_rows(args: Namespace, found: tk.Scan, at_unit_speed: Tensor | None) -> None:
    rows = {name: x.flatten(0, -2).cpu() for name, x in found.columns().items()}
    speeds, wavering = rows["speed"][:, 0].tolist(), rows["metastability"]
    table = {"noise": [f"{x:.3g}" for x in rows["noise"][:, 0]]} if found.noise.ndim else {}
    if at_unit_speed is not None:
        table["speed" + " (m/s)" * args.hertz] = [f"{speed:.3g}" for speed in speeds]
        table["delays"] = [
            delays.in_words(args, at_unit_speed / x) if x < math.inf else "none" for x in speeds
        ]
    table |= {
        "k_c": [f"{x:.4g}" for x in rows["critical_coupling"][:, 0]],
        "largest r": [f"{x:.3f}" for x in rows["r"].amax(1)],
        "largest metastability": [f"{x:.3f}" for x in wavering.amax(1)],
        "at k": [f"{x:.4g}" for x in found.k[wavering.argmax(1)]],
    }
    print()
    output.print_table(table)
    print()


def _best_in_words(args: Namespace, found: tk.Scan, best: dict[str, Any]) -> list[str]:
    assert found._place is not None and found.best is not None
    unit = " m/s" * args.hertz
    where = [f"k = {best['k']:.4g}"] + [f"a noise of {found.best['noise']:.3g}"] * found.noise.ndim
    where += [f"a speed of {best['speed']:.3g}{unit}" if best["speed"] < math.inf else "no delays"]
    lines = [
        f"The best fit to the target is at {listed(where)}: the correlation is "
        f"{best['correlation']:.3f} ± {best['correlation_error']:.3f}, and r = {best['r']:.3f}.",
        f"With fresh seeds that point gives {best['fresh_correlation']:.3f} ± "
        f"{best['fresh_correlation_error']:.3f}.",
    ]
    if "distance" in best:
        lines.append(
            f"The distance between the dynamic connectivities is {best['distance']:.3f}. The best "
            "point has the highest correlation less that distance."
        )
    ranges = [
        f"{name} from {low:.3g} to {high:.3g}"
        for name in ("k", "speed", "noise")
        for low, high in [found.best[f"{name}_range"]]
        if low < high
    ]
    if ranges:
        lines.append(
            f"Points with {listed(ranges)} may fit as well, within the errors; a longer "
            "--duration or more --seeds would narrow that."
        )
    ends = zip(found._place, found.r.shape, strict=True)
    if best["speed"] == math.inf:  # beyond which there is no speed
        ends = zip(
            found._place[:-2] + found._place[-1:],
            found.r.shape[:-2] + found.r.shape[-1:],
            strict=True,
        )
    if any(i in (0, size - 1) and size > 1 for i, size in ends):
        lines.append("It lies on the edge of the map, so a better one may lie beyond.")
    return lines + ["That run was still drifting."] * (not best["stationary"])
