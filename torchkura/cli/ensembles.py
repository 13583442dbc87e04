"""The command for many realizations, of one size or of several."""

from argparse import Namespace
from typing import Any

import torchkura as tk
from torchkura.base.arguments import as_integer
from torchkura.base.files import atomic
from torchkura.base.progress import log_stage
from torchkura.cli import inputs, output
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
    origin = inputs.source(args)
    with executor_of(args) as executor:
        result = _run(args, origin, executor)
    if args.json:
        output.print_json(_report(result))
    else:
        _print_summary(args, inputs.title(args, origin), result)


def _run(args: Namespace, origin: tk.Network | tk.ensemble.Model, executor: Any) -> Ensemble:
    """Give the results, after saving their figure and table."""
    options, (g, omega) = inputs.simulation(args), inputs.frequencies(args, origin)
    options |= inputs.terms(args, origin, g)
    options |= {"device": args.device, "chunk_size": args.chunk_size, "memory": 1e9 * args.memory}
    files = output.outputs(args, "ensemble")
    result = tk.ensemble.run(
        origin, g, args.realizations, out=args.out, omega=omega, executor=executor, **options
    )
    output.save(files, result.plot(inputs.title(args, origin)), result.to_csv)
    return result


def _several_sizes(args: Namespace) -> None:
    """Run each size in a folder of its own, and collapse their curves."""
    require_enough(args.nodes)
    as_integer("--realizations, for scaling,", args.realizations, FEWEST_REALIZATIONS)
    sizes = [
        Namespace(**vars(args) | {"nodes": nodes, "out": args.out / f"nodes-{nodes}"})
        for nodes in sorted(args.nodes)
    ]
    origins, results = [inputs.source(own) for own in sizes], []
    with executor_of(args) as executor:
        for own, origin in zip(sizes, origins, strict=True):
            log_stage(f"N = {own.nodes}")
            results.append(_run(own, origin, executor))

    figure = args.out / "scaling.png"
    figure.unlink(missing_ok=True)  # of other sizes or fewer realizations
    found = tk.ensemble.scaling(results)
    with atomic(figure) as file:
        found.plot(f"{args.model or 'uniform'} model").savefig(file, format="png")
    if args.json:
        numbers = {name: x for name, x in vars(found).items() if not name.startswith("_")}
        output.print_json({"scaling": numbers, "ensembles": [*map(_report, results)]})
        return
    facts = {
        "threshold as N → ∞": f"{found.threshold:.4f} k_c ({_span(found.threshold_interval, 4)})",
        "ν": f"{found.nu:.2f} ({_span(found.nu_interval, 2)}), with β = {found.beta:g}",
        "fit": f"χ² = {found.misfit:.2g} per degree of freedom, p = {found.p_value:.2g}",
    }
    for nodes, result in zip(found.nodes, results, strict=True):
        facts[f"observed onset, N = {nodes}"] = _with_error(result.statistics("observed_threshold"))
    output.print_facts(facts)
    print(f"\nIntervals are {found.confidence:.0%}, by a bootstrap over the realizations.")
    output.print_saved(figure, *(own.out for own in sizes))


def _span(interval: tuple[float, float], digits: int) -> str:
    return " to ".join(f"{end:.{digits}f}" for end in interval)


def _statistics(result: Ensemble) -> dict[str, Statistics]:
    names = [*SYMBOLS, *_CURVES.values(), "susceptibility", "metastability", "growth_rate"]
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
        label: _with_error(summary[name]) for name, label in SYMBOLS.items() if name in summary
    }
    output.print_facts(facts | numbers)
    labels = {key: name.upper() for name, key in _CURVES.items() if name != "simulation"} | {
        "growth_rate": "growth rate"
    }
    labels |= output.harmonic_labels(result.data)
    others = {label: summary[name].mean for name, label in labels.items() if name in summary}
    r, couplings = summary["r_simulation"], result[axis][result.succeeded[0]]
    output.print_sweep(axis, couplings, r.mean, r.standard_error, dict(others))
    output.print_saved(*output.outputs(args, "ensemble"))


def _with_error(found: Statistics) -> str:
    if not found.count:
        return "not found in this sweep"
    grid = f"; ± {found.resolution:.2g} of it is the sweep's spacing" if found.resolution else ""
    if found.count == 1:
        return f"{found.mean:.6g} (from 1, so its scatter is unknown{grid})"
    scatter = f"s.d. {found.std:.2g}, from {found.count}"
    return f"{found.mean:.6g} ± {found.standard_error:.2g} ({scatter}{grid})"
