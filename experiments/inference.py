"""How often `infer` finds true and false edges, over many seeds, beside simpler methods."""

import argparse
import resource
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import signal, stats

import torchkura as tk
from torchkura.base.errors import collecting

DT = 0.2


class Case(NamedTuple):
    weights: np.ndarray
    x: np.ndarray
    dt: float = DT
    phases: bool = False


def network(rng: np.random.Generator, n: int, weight: float, inputs: int = 4) -> np.ndarray:
    a = np.zeros((n, n))
    for node in range(n):
        a[node, rng.choice(np.delete(np.arange(n), node), inputs, replace=False)] = weight
    return a


def oscillators(
    seed: int,
    weight: float = 0.08,
    n: int = 40,
    samples: int = 10_000,
    spread: float = 0.3,
    **model: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the weights and the phases of noisy oscillators with four inputs each."""
    rng = np.random.default_rng(seed)
    a, omega, start = network(rng, n, 1), rng.normal(6, spread, n), rng.uniform(0, 7, n)
    times, model = DT * np.arange(samples), {"noise": 0.05} | model
    theta = tk.trajectory(tk.Network(a), omega, weight, start, times, dt=0.05, seed=seed, **model)
    return weight * a, theta.numpy()


def of_signals(seed: int, waveform: Callable[..., np.ndarray] = np.cos, **model: Any) -> Case:
    """The noise of the measurement is a third of the amplitude."""
    a, theta = oscillators(seed, **model)
    return Case(a, waveform(theta) + np.random.default_rng(seed + 1).normal(0, 1 / 3, theta.shape))


def of_phases(seed: int, every: int = 1, **model: Any) -> Case:
    a, theta = oscillators(seed, **model)
    return Case(a, theta[::every], every * DT, True)


def filtered_phases(x: np.ndarray) -> np.ndarray:
    band = signal.butter(3, (0.7, 1.25), "bandpass", fs=1 / DT, output="sos")
    return np.angle(signal.hilbert(signal.sosfiltfilt(band, x, axis=0), axis=0))


def prefiltered(seed: int, **model: Any) -> Case:
    case = of_signals(seed, **model)
    return case._replace(x=filtered_phases(case.x), phases=True)


def trials(seed: int, dt: float = 1.0, weight: float = 0.25, **model: Any) -> Case:
    """Give 50 trials of 6 samples on 25 nodes, from random phases and without noise."""
    rng = np.random.default_rng(seed)
    a, omega, start = network(rng, 25, weight), rng.uniform(-1, 1, 25), rng.uniform(0, 7, (50, 25))
    theta = tk.trajectory(tk.Network(a), omega, 1, start, dt * np.arange(6), dt=0.02, **model)
    return Case(a, theta.transpose(0, 1).numpy(), dt, True)


def van_der_pol(seed: int, weight: float = 0.08, n: int = 40, samples: int = 10_000) -> Case:
    """x'' = 3(1 − x²)x' − ω²x + 2 Σ A (x'_m − x'_n) + noise. Near a sine, the phases feel A."""
    rng, steps = np.random.default_rng(seed), 10
    a, omega, h = network(rng, n, weight), rng.normal(6, 0.3, n), DT / steps
    pull, recording = 2 * (a - np.diag(a.sum(1))), np.zeros((samples, n))
    x, v = rng.normal(size=(2, n))
    for sample in range(samples):
        for kick in rng.normal(0, 4 * h**0.5, (steps, n)):
            x = x + h / 2 * v
            damping = h / 2 * 3 * (1 - x * x)
            v = (v * (1 + damping) + h * (pull @ v - omega**2 * x) + kick) / (1 - damping)
            x = x + h / 2 * v
        recording[sample] = x
    return Case(a, recording + rng.normal(0, 0.3, recording.shape))


def slow_drive(t: torch.Tensor) -> torch.Tensor:
    return 0.2 * (t / 7).sin() + 0.2 * (t / 31).sin()


SECOND = tk.Harmonics([1, 0.6])
CASES: dict[str, Callable[[int], Case]] = {
    "signals": of_signals,
    "signals, uncoupled": lambda seed: of_signals(seed, weight=0),
    "phases": of_phases,
    "phases, uncoupled": lambda seed: of_phases(seed, weight=0),
    "phases from a band-pass": prefiltered,
    "the same, uncoupled": lambda seed: prefiltered(seed, weight=0),
    "a lag of 0.8": lambda seed: of_signals(seed, lag=0.8),
    "a second harmonic": lambda seed: of_signals(seed, coupling=SECOND),
    "only a second harmonic": lambda seed: of_phases(seed, coupling=tk.Harmonics([0, 1])),
    "pulses as the waveform": lambda seed: of_signals(seed, lambda x: np.exp(np.cos(x))),
    "a common forcing": lambda seed: of_signals(seed, terms=[tk.Forcing(0.15, 6.1)]),
    "the forcing, uncoupled": lambda seed: of_signals(seed, weight=0, terms=[tk.Forcing(0.3, 6.1)]),
    "a common slow drive": lambda seed: of_signals(seed, drive=slow_drive),
    "van der Pol": van_der_pol,
    "van der Pol, uncoupled": lambda seed: van_der_pol(seed, 0),
    "2000 samples": lambda seed: of_signals(seed, samples=2000),
    "locked signals": lambda seed: of_signals(seed, weight=0.25),
    "locked phases": lambda seed: of_phases(seed, weight=0.25),
    "every 7th phase": lambda seed: of_phases(seed, every=7),
    "every 25th phase": lambda seed: of_phases(seed, every=25),
    "short trials": trials,
    "the same, with a lag and harmonics": lambda seed: trials(seed, lag=1.0, coupling=SECOND),
}


def area(score: np.ndarray, weights: np.ndarray) -> float:
    """Give the area under the ROC curve."""
    others = ~np.eye(len(weights), dtype=bool)
    real, null = score[others & (weights != 0)], score[others & (weights == 0)]
    return (
        float(stats.mannwhitneyu(real, null).statistic / real.size / null.size)
        if real.size
        else np.nan
    )


def locking_values(case: Case) -> np.ndarray:
    theta = case.x if case.phases else filtered_phases(case.x)
    z = np.exp(1j * theta).reshape(-1, theta.shape[-1])
    return np.abs(z.conj().T @ z)


def outcome(case: Case) -> dict[str, float]:
    began = time.perf_counter()
    with collecting() as notes:
        found = tk.infer(case.x, case.dt, case.phases)
    edges, is_real = found.edges.numpy(), case.weights != 0
    numbers = {
        "seconds": time.perf_counter() - began,
        "area": area(-found.p_value.numpy(), case.weights),
    }
    numbers["locking values"] = area(locking_values(case), case.weights)
    numbers["found"] = (edges & is_real).sum() / is_real.sum() if is_real.any() else np.nan
    numbers["false"] = (edges & ~is_real).sum() / max(edges.sum(), 1)
    ratios = found.weight.numpy()[edges & is_real] / case.weights[edges & is_real]
    return numbers | {
        "weights": np.median(ratios) if ratios.size else np.nan,
        "warned": len(notes) > 0,
    }


def with_a_mask() -> str:
    case = of_signals(0, n=1000, samples=20_000)
    mask = case.weights + network(np.random.default_rng(1), 1000, 1, inputs=26)
    began, is_real = time.perf_counter(), case.weights != 0
    edges = tk.infer(case.x, case.dt, mask=mask).edges.numpy()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    shares = (
        f"{edges[is_real].mean():.2f} found, {(edges & ~is_real).sum() / edges.sum():.2f} false"
    )
    return f"{time.perf_counter() - began:.0f} s, {peak:.1f} GB in the whole process, {shares}"


def beside_peers() -> None:
    """Time 100 and 1000 channels, and rank the pairs of the first case by pysindy if we can."""
    print(f"100 channels of 20,000 samples: {outcome(of_signals(0, n=100, samples=20_000))}")
    print(f"1000 channels, with a mask: {with_a_mask()}")
    case = of_signals(0)
    theta = np.unwrap(filtered_phases(case.x), axis=0)
    with suppress(ImportError):
        import pysindy

        began, score = time.perf_counter(), np.zeros_like(case.weights)
        for node, rate in enumerate(np.gradient(theta, DT, axis=0).T):
            angles = theta - theta[:, [node]]
            fitted = pysindy.STLSQ(0.01).fit(np.c_[np.sin(angles), np.cos(angles)], rate)
            score[node] = np.hypot(*fitted.coef_.reshape(2, -1))
        print(f"pysindy: area {area(score, case.weights):.3f}, {time.perf_counter() - began:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all of them and then the peers")
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    names = ("area", "locking values", "found", "false", "weights", "warned", "seconds")
    print(f"| Case | {' | '.join(names)} |")
    for name in args.cases or CASES:
        outcomes = [outcome(CASES[name](seed)) for seed in range(args.seeds)]
        columns = ([x[key] for x in outcomes if x[key] == x[key]] for key in names)
        cells = (f"{np.mean(x):.{3 if i == 0 else 2}f}" if x else "" for i, x in enumerate(columns))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    if not args.cases:
        beside_peers()


if __name__ == "__main__":
    main()
