"""The command for many realizations, of one size or of several."""

from argparse import Namespace
from contextlib import suppress
from typing import Any

import torchkura as tk
from torchkura.base.arguments import as_integer
from torchkura.base.progress import log_stage
from torchkura.cli import delays, inputs, output
from torchkura.cli.executors import executor_of
from torchkura.cli.output import SYMBOLS
from torchkura.ensemble import Ensemble, Statistics
from torchkura.ensemble.sizes import FEWEST_REALIZATIONS, require_enough
from torchkura.workflows.onset import CURVES

_CURVES = {name: f"r_{name}" for name in (*CURVES, "oa")}


def ensemble(args: Namespace) -> None:
    """Run, resume or extend an ensemble, or one for each of several sizes."""
    if isinstance(args.nodes, list):
        _several_sizes(args)
        return
    origin, saved = inputs.source(args), output.Files()
    with executor_of(args) as executor:
        result = _run(args, origin, executor, saved)
    if args.json:
        output.print_json(_report(result))
    else:
        _print_summary(args, inputs.title(args, origin), result)
    saved.finish(args)


def _run(
    args: Namespace, origin: tk.Network | tk.ensemble.Model, executor: Any, saved: output.Files
) -> Ensemble:
    """Give the results, after saving their figure and table."""
    options, (g, omega) = inputs.simulation(args), inputs.frequencies(args, origin)
    options["dynamics"] = dynamics = inputs.dynamics(args, origin)
    delays.check(args, g, dynamics.delay)
    options |= {"device": args.device, "chunk_size": args.chunk_size, "memory": 1e9 * args.memory}
    files = output.outputs(args, "ensemble")
    result = tk.ensemble.run(
        origin, g, args.realizations, out=args.out, omega=omega, executor=executor, **options
    )
    saved.save(files[1], result.to_csv)
    saved.save_figure(files[0], result.plot(inputs.title(args, origin)))
    return result


def _several_sizes(args: Namespace) -> None:
    """Run each size in a folder of its own, and collapse their curves."""
    require_enough(args.nodes)
    as_integer("--realizations, for scaling,", args.realizations, FEWEST_REALIZATIONS)
    sizes = [
        Namespace(**vars(args) | {"nodes": nodes, "out": args.out / f"nodes-{nodes}"})
        for nodes in sorted(args.nodes)
    ]
    origins, results, saved = [inputs.source(own) for own in sizes], [], output.Files()
    with executor_of(args) as executor:
        for own, origin in zip(sizes, origins, strict=True):
            log_stage(f"N = {own.nodes}")
            results.append(_run(own, origin, executor, saved))

    figure = args.out / "scaling.png"
    with suppress(OSError):
        figure.resolve().unlink()  # of other sizes or fewer realizations
    found = tk.ensemble.scaling(results)
    saved.save_figure(figure, found.plot(f"{args.model or 'uniform'} model"))
    if args.json:
        numbers = {name: x for name, x in vars(found).items() if not name.startswith("_")}
        output.print_json({"scaling": numbers, "ensembles": [*map(_report, results)]})
    else:
        _print_scaling(found, results)
    saved.finish(args)


def _print_scaling(found: tk.ensemble.Scaling, results: list[Ensemble]) -> None:
    facts = {
        "threshold as N → ∞": f"{found.threshold:.4f} k_c ({_span(found.threshold_interval, 4)})",
        "ν": f"{found.nu:.2f} ({_span(found.nu_interval, 2)}), with β = {found.beta:g}",
        "fit": f"χ² = {found.misfit:.2g} per degree of freedom, p = {found.p_value:.2g}",
    }
    for nodes, result in zip(found.nodes, results, strict=True):
        label = f"{_symbols(result)['observed_threshold']}, N = {nodes}"
        facts[label] = _with_error(result.statistics("observed_threshold"))
    output.print_facts(facts)
    print(f"\nIntervals are {found.confidence:.0%}, by a bootstrap over the realizations.")


def _span(interval: tuple[float, float], digits: int) -> str:
    return " to ".join(f"{end:.{digits}f}" for end in interval)


def _symbols(result: Ensemble) -> dict[str, str]:
    return SYMBOLS | ({"observed_threshold": "synchrony lost at"} if result._only_falls else {})


def _statistics(result: Ensemble) -> dict[str, Statistics]:
    names = [*SYMBOLS, *_CURVES.values(), "susceptibility", "metastability", "growth_rate"]
    names += ["r_unweighted"]
    names += output.harmonic_labels(result.data)
    return {name: result.statistics(name) for name in names if name in result.data}


def _report(result: Ensemble) -> dict[str, Any]:
    columns = {name: x for name, x in result.data.items() if name not in _CURVES.values()}
    return columns | {
        "nodes": int(result.data["nodes"][result.succeeded[0]]),
        "r": {
            name: result.data.get(key)
            for name, key in _CURVES.items()
            if name in CURVES or key in result.data
        },
        "statistics": {name: vars(found) for name, found in _statistics(result).items()},
        "realizations": result.realizations,
        "failures": result.failures,
        "warnings": result.notes,
        "settings": result.settings,
    }


def _print_summary(args: Namespace, title: str, result: Ensemble) -> None:
    summary, axis = _statistics(result), output.axis(args)
    facts = {
        "network": title,
        "frequencies": result.settings["g"],
        "realizations": f"{len(result.succeeded)} of {result.realizations}",
    }
    for name in summary.keys() & {"mean_field_critical_coupling", "sparse_critical_coupling"}:
        if not summary[name].count:  # there is none, whatever the sweep
            del summary[name]
    numbers = {
        label: _with_error(summary[name])
        for name, label in _symbols(result).items()
        if name in summary
    }
    output.print_facts(facts | numbers)
    labels = {key: name.upper() for name, key in _CURVES.items() if name != "simulation"} | {
        "growth_rate": "growth rate"
    }
    labels |= output.harmonic_labels(result.data)
    others = {label: summary[name].mean for name, label in labels.items() if name in summary}
    r, couplings = summary["r_simulation"], result[axis][result.succeeded[0]]
    output.print_sweep(axis, couplings, r.mean, r.standard_error, dict(others))


def _with_error(found: Statistics) -> str:
    if not found.count:
        return "not found in this sweep"
    grid = f"; ± {found.resolution:.2g} of it is the sweep's spacing" if found.resolution else ""
    if found.count == 1:
        return f"{found.mean:.6g} (from 1, so its scatter is unknown{grid})"
    scatter = f"s.d. {found.std:.2g}, from {found.count}"
    return f"{found.mean:.6g} ± {found.standard_error:.2g} ({scatter}{grid})"
