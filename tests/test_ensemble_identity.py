"""A folder never takes the realizations of two models."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import random_matrix

pytestmark = pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")

OPTIONS = {"seed": 0, "sweep": [3.0], "transient": 1, "duration": 1, "dt": 0.2}


def experiment(folder):
    """Give a run, and parameters that no description of its functions can see."""
    hidden = SimpleNamespace(density=0.8, scale=1.0, spread=1.0, shift=0, factor=1.0)

    def model(seed):
        a = np.roll(random_matrix(8, hidden.density, seed), hidden.shift, (0, 1))
        return tk.Network(hidden.scale * a), hidden.spread * np.linspace(-1, 1, 8)

    def measure(net, omega):
        return {"size": hidden.factor * net.degree.max()}

    def run(count):
        return tk.ensemble.run(model, tk.Gaussian(), count, out=folder, measure=measure, **OPTIONS)

    return run, hidden


def without_fingerprints(folder):
    """Leave the chunks as version 0.1 wrote them."""
    for path in folder.glob("chunk-*.npz"):
        arrays = dict(np.load(path))
        meta = json.loads(arrays["__meta__"].tobytes())
        del meta["fingerprints"]
        np.savez(path, **arrays | {"__meta__": np.frombuffer(json.dumps(meta).encode(), np.uint8)})


@pytest.mark.parametrize("is_old", [False, True])
def test_a_hidden_parameter_that_changes_is_refused(tmp_path, is_old):
    run, hidden = experiment(tmp_path)
    run(1)
    if is_old:
        without_fingerprints(tmp_path)
    for name, value, difference in [
        ("density", 0.5, "number of edges"),
        ("scale", 1.001, "eigenvalue"),
        ("spread", 1.01, "frequencies"),
        ("shift", 1, "frequencies" if is_old else "edges or their weights"),
        ("factor", 2.0, "measure 'size'"),
    ]:
        before = getattr(hidden, name)
        setattr(hidden, name, value)
        with pytest.raises(ValueError, match=f"another model.*{difference}"):
            run(1 + (name == "density"))
        setattr(hidden, name, before)
    assert len([*tmp_path.glob("chunk-*")]) == 1 and run(2).realizations == 2


def test_a_model_that_ignores_its_seed_resumes_with_a_warning(tmp_path):
    rng, hidden = np.random.default_rng(0), {"nodes": 8}

    def run(count):
        def model(_):
            return tk.Network(rng.random((hidden["nodes"],) * 2))

        return tk.ensemble.run(model, tk.Gaussian(), count, out=tmp_path, **OPTIONS)

    run(1)
    with pytest.warns(UserWarning, match="does not repeat realization 0"):
        assert run(2).realizations == 2
    hidden["nodes"] = 9
    with pytest.raises(ValueError, match="number of nodes"):
        run(3)


def scanned(folder, nodes=20, **options):
    net, short = tk.generators.barabasi_albert(nodes, 2, seed=0), {"transient": 1, "duration": 2}
    return tk.scan(net, tk.Gaussian(0.1), [0.3], seed=0, out=folder, **short, **options).r


@pytest.mark.slow
def test_a_folder_notices_a_stimulus_that_has_moved_to_another_node(tmp_path):
    stimulus = np.eye(20)[0]

    def drive(t):
        return torch.as_tensor(stimulus) * (2 + t.sin())

    assert torch.equal(scanned(tmp_path, drive=drive), scanned(tmp_path, drive=drive))
    stimulus[[0, 19]] = 0, 1
    with pytest.raises(ValueError, match="functions has other values there"):
        scanned(tmp_path, drive=drive)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("nodes", [4, 20])  # whose target is written out, and hashed
def test_a_folder_forgives_the_last_bit_of_an_input_and_nothing_more(tmp_path, nodes, dtype):
    target = np.corrcoef(np.random.default_rng(0).normal(size=(nodes, 50))).astype(dtype)
    first = scanned(tmp_path, nodes, target=target)
    assert torch.equal(scanned(tmp_path, nodes, target=np.nextafter(target, dtype(0))), first)
    assert len(scanned(tmp_path, nodes, target=np.nextafter(target, dtype(0)), seeds=2)) > 0
    order, changed = np.r_[1, 0, 2:nodes], target.copy()
    changed[[0, 1], [1, 0]] += 1e-3
    for other in (target[np.ix_(order, order)], changed):
        with pytest.raises(ValueError, match="target's matrix"):
            scanned(tmp_path, nodes, target=other)
