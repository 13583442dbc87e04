"""Compiled kernels are kept outside the package, and an old one is never run."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest

import torchkura
from torchkura.kernels import cache, compiler

PACKAGE = Path(torchkura.__file__).parent
needs_posix = pytest.mark.skipif(sys.platform != "linux", reason="Linux's folders and permissions")


def doubled(x):
    return 2 * x


def run_afresh(value=1.5):
    """Call a kernel as a new process would, and tell whether it came from the disk."""
    cache.build_folder.cache_clear()
    function = compiler.kernel(doubled)
    assert function(value) == 2 * value
    return bool(function.stats.cache_hits)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A home and a temporary folder of the test's own."""
    for name in ("home", "tmp"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    numba.config.reload_config()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "tmp"))
    yield tmp_path
    monkeypatch.undo()
    numba.config.reload_config()
    cache.build_folder.cache_clear()


def stored(folder):
    return sorted(folder.rglob("test_kernel_cache.doubled-*"))


@needs_posix
def test_each_signature_is_kept_in_the_users_cache_folder(machine):
    assert [run_afresh(x) for x in (1.5, np.float32(1.5), 1.5, np.float32(1.5))] == [0, 0, 1, 1]
    assert len(stored(machine / "home/.cache/torchkura")) == len(stored(machine)) == 2


def test_numba_cache_dir_is_honoured(machine, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(machine / "chosen"))
    numba.config.reload_config()
    assert [run_afresh(), run_afresh()] == [False, True]
    assert len(stored(machine / "chosen")) == len(stored(machine)) == 1


@needs_posix
@pytest.mark.parametrize("home", ["absent", "unwritable"])
def test_without_a_usable_home_a_private_temporary_folder_serves(machine, monkeypatch, home):
    if home == "absent":
        (machine / "home").rmdir()
    else:  # a file in the folder's place stops root too
        (machine / "home/.cache").touch()
    assert [run_afresh(), run_afresh()] == [False, True]
    (private,) = (machine / "tmp").iterdir()
    assert len(stored(private)) == 1 and private.stat().st_mode & 0o777 == 0o700
    assert (machine / "home").exists() == (home != "absent")

    private.chmod(0o777)  # now anyone could have put code there
    assert [run_afresh(), run_afresh()] == [False, False]


def test_a_damaged_file_or_a_deleted_folder_costs_only_a_compilation(machine):
    run_afresh(1.5), run_afresh(3)
    first, second = stored(machine)
    second.write_bytes(first.read_bytes())
    first.write_bytes(first.read_bytes()[:-100])
    assert [run_afresh(x) for x in (1.5, 3, 1.5, 3)] == [False, False, True, True]
    shutil.rmtree(cache.build_folder())
    assert compiler.kernel(doubled)(1.5) == 3 and run_afresh()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("numba.__version__", "0.0"),
        ("llvmlite.__version__", "0.0"),
        ("numba.config.BOUNDSCHECK", 1),
        ("numba.core.codegen.JITCPUCodegen.magic_tuple", lambda self: ("another", "processor")),
        ("torch.backends.cpu.get_cpu_capability", lambda: "another"),
    ],
)
def test_another_compiler_or_processor_has_its_own_build(monkeypatch, name, value):
    before = cache.build_name()
    monkeypatch.setattr(name, value)
    assert cache.build_name() != before


def test_sources_that_change_under_a_process_keep_it_from_the_cache(machine, monkeypatch):
    run_afresh(1.5)
    monkeypatch.setattr(cache, "_hash_of_sources", lambda: "upgraded")
    assert not run_afresh(1.5) and not run_afresh(3) and len(stored(machine)) == 1


def test_only_the_builds_that_were_used_last_are_kept(machine):
    run_afresh()
    own = cache.build_folder()
    others = [own.with_name(f"{age:032x}") for age in range(2 * cache.KEPT_BUILDS)]
    for age, folder in enumerate([*others, own, own.with_name("a user's notes")]):
        folder.mkdir(exist_ok=True)
        os.utime(folder, (10**9 - age,) * 2)
    assert run_afresh()
    kept = {own, own.with_name("a user's notes"), *others[: cache.KEPT_BUILDS - 1]}
    assert set(own.parent.iterdir()) == kept


class Installation:
    """A copy of the kernels, with one more that calls a helper in another file."""

    SCRIPT = """
import json, sys, numpy as np
from torchkura.kernels.probe import probe
values = [float(probe(np.ones(1, name))) for name in sys.argv[1:]]
print(json.dumps([values, sum(probe.stats.cache_hits.values())]))
"""

    def __init__(self, folder):
        self.folder, self.package = folder, folder / "torchkura"
        for name in ("base", "kernels"):
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(PACKAGE / name, self.package / name, ignore=ignore)
        (self.package / "__init__.py").touch()
        (self.package / "kernels/probe.py").write_text(
            "from torchkura.kernels.compiler import kernel\n"
            "from torchkura.kernels.factor import scaled\n"
            "@kernel\ndef probe(x):\n    return scaled(x[0]) * x.itemsize\n"
        )
        self.set_factor(2)

    def set_factor(self, factor):
        (self.package / "kernels/factor.py").write_text(
            "from torchkura.kernels.compiler import helper\n"
            f"@helper\ndef scaled(x):\n    return {factor} * x\n"
        )

    def run(self, *workers):
        """Start a process for each list of dtypes, all at once."""
        options = {"cwd": self.folder, "stdout": subprocess.PIPE}
        options["env"] = os.environ | {"NUMBA_CACHE_DIR": str(self.folder / "cache")}
        command = [sys.executable, "-B", "-c", self.SCRIPT]
        started = [subprocess.Popen([*command, *dtypes], **options) for dtypes in workers]
        return [json.loads(process.communicate()[0]) for process in started]


@pytest.mark.slow
def test_an_upgrade_that_changes_only_a_helper_is_compiled_again(tmp_path):
    installed = Installation(tmp_path)
    files = set(installed.package.rglob("*"))
    assert installed.run(["f8"]) == [[[16], 0]]
    installed.set_factor(3)
    assert installed.run(["f8"]) == [[[24], 0]]
    assert set(installed.package.rglob("*")) == files
    assert len(list((tmp_path / "cache").rglob("probe.probe-*"))) == 2


@pytest.mark.slow
def test_every_stored_kernel_loads_without_numbas_compiler():
    torchkura.simulate(torchkura.generators.regular(20, 4, seed=0), np.zeros(20), 1.0, seed=0)
    script = """
import pickle, sys
from numba.core import compiler, registry, runtime
from torchkura.kernels import cache
context = registry.cpu_target.target_context
runtime.rtsys.initialize(context)
paths = [path for path in cache.build_folder().glob("[a-z]*-*") if "test_" not in path.name]
for path in paths:  # LLVM ends the process if a symbol is missing
    payload = path.read_bytes()[cache._CHECKSUM_BYTES:]
    compiler.CompileResult._rebuild(context, *pickle.loads(payload))
print(len(paths))
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) >= 2


@pytest.mark.slow
def test_workers_that_start_at_once_each_get_the_right_kernel(tmp_path):
    installed, dtypes = Installation(tmp_path), ["f4", "f8", "i1", "i2"] * 2
    right = [8, 16, 2, 4] * 2
    outcomes = installed.run(*(dtypes[first : first + 4] for first in [0, 1, 2, 3] * 2))
    assert [values for values, _ in outcomes] == [right[i : i + 4] for i in [0, 1, 2, 3] * 2]
    assert sum(hits for _, hits in outcomes) == 8 * 4 - 4  # each was compiled only once
    assert installed.run(dtypes[:4]) == [[right[:4], 4]]


def test_a_process_that_never_finishes_compiling_holds_nobody_up_for_long(machine, monkeypatch):
    monkeypatch.setattr(cache, "_PATIENCE", 0.1)
    cache.build_folder.cache_clear()
    with cache.KernelCache(doubled).claiming((1.5,)):
        assert [run_afresh(), run_afresh()] == [False, True]


def test_the_build_without_extras_gives_the_same_phases_to_the_last_bit():
    net, omega = torchkura.generators.regular(60, 6, seed=0), np.linspace(-1, 1, 60, dtype="f4")
    for method in ("auto", "rk4"):
        sweep = partial(torchkura.simulate, net, omega, [0.1, 3.0], seed=0, method=method)
        assert (sweep().theta == sweep(groups=np.arange(60) % 2).theta).all()


@pytest.mark.slow
@needs_posix
def test_a_first_run_compiles_its_simulation_in_a_second_process(tmp_path):
    script = """
from torchkura.cli import main
from torchkura.kernels.stepping import advance
status = main()
raise SystemExit(status or len(advance.stats.cache_misses) or len(advance.stats.cache_hits) != 1)
"""
    threads = {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2", "MKL_DYNAMIC": "FALSE"}
    environment = os.environ | threads | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", script, "onset"], env=environment, cwd=tmp_path, check=True
    )
