"""Keep compiled kernels on disk, so that only the first run has to compile them.

Numba's own cache does not suit us. It writes into the installed package. It checks only the file
that defines a kernel, and so goes on running the old code after a helper has changed. And it lists
its entries in an index that two processes can overwrite at the same time.

Here each build has a folder, which is named after everything that the machine code depends on.
Each compiled signature is one file in it, which appears whole or not at all, so a reader needs no
lock. A file that is missing, damaged or out of reach only means that the kernel is compiled again.
So does any change in the private names of Numba's that are used here.
"""

import hashlib
import os
import pickle
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
import torch
from numba.core import caching, compiler, serialize, sigutils
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from torchkura.base.files import atomic

KEPT_BUILDS = 12
"""Beyond this many, the builds that have gone unused for longest are deleted."""

_PATIENCE = 30  # seconds to wait for another process to compile a kernel
_SOURCE_FOLDERS = ("kernels", "base")  # kernels can import from no other layer
_NUMBA_OPTIONS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "USING_SVML",
    "DEBUGINFO_DEFAULT",
)
_NAME_LENGTH = 32  # hexadecimal digits
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _hash_of_sources() -> str | None:
    """Hash the source files as they are on disk now; None if they cannot be read."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    paths = [path for name in _SOURCE_FOLDERS for path in sorted((package / name).rglob("*.py"))]
    try:
        for path in paths:
            digest.update(path.relative_to(package).as_posix().encode())
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


_SOURCES_AT_IMPORT = _hash_of_sources()


def _sources_are_unchanged() -> bool:
    """After an upgrade under a running process, old and new modules may be mixed in memory."""
    return _SOURCES_AT_IMPORT is not None and _hash_of_sources() == _SOURCES_AT_IMPORT


class KernelCache(caching.NullCache):
    """The compiled signatures of one kernel. Numba calls these methods around each compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Give the kernel that was compiled for these argument types, or None."""
        with suppress(Exception):
            return self._load(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a kernel that has just been compiled, if the disk and Numba allow it."""
        with suppress(Exception):
            self._save(signature, compiled)

    @contextmanager
    def claiming(self, arguments: tuple[Any, ...]) -> Iterator[None]:
        """Wait for any process that is compiling the kernel for these, or make others wait."""
        with ExitStack() as held:
            with suppress(Exception):  # without the lock, the work may only be done twice
                path = self._path((*map(numba.typeof, arguments),))
                if path is not None and not path.exists():
                    import filelock  # slow to import

                    name = path.with_name(f".{path.name}.lock")
                    held.enter_context(filelock.FileLock(name, _PATIENCE, fallback_to_soft=False))
            yield

    def _load(self, signature: Any, context: Any) -> Any:
        path = self._path(signature)
        if path is None or not _sources_are_unchanged():
            return None
        content = path.read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, payload):
            return None
        # Numba's own cache would first load all that a compilation needs, which takes longer than
        # a small simulation. Machine code needs only the routines that allocate arrays.
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def _save(self, signature: Any, compiled: Any) -> None:
        path = self._path(signature)
        if path is None or not _sources_are_unchanged():
            return
        if compiled.library.has_dynamic_globals:  # addresses in this process
            return
        payload = serialize.dumps(compiled._reduce())
        path.parent.mkdir(exist_ok=True)  # another process may have cleared it away
        with atomic(path) as file:
            file.write(_checksum(path, payload) + payload)

    def _path(self, signature: Any) -> Path | None:
        if (folder := build_folder()) is None:
            return None
        argument_types, _ = sigutils.normalize_signature(signature)
        return folder / f"{self.name}-{_name_for([str(kind) for kind in argument_types])}"


def _checksum(path: Path, payload: bytes) -> bytes:
    """Tie the content to its build and its name, so that a file in the wrong place is ignored."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + payload).digest()


def _name_for(facts: list[Any]) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:_NAME_LENGTH]


def build_name() -> str:
    """Name the build after the sources, the compiler, its options and the processor."""
    versions = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    options = [repr(getattr(numba.config, name, None)) for name in _NUMBA_OPTIONS]
    processor = cpu_target.target_context.codegen().magic_tuple()
    register_width = torch.backends.cpu.get_cpu_capability()  # which `vector` reads
    return _name_for([_SOURCES_AT_IMPORT, versions, options, processor, register_width])


@cache
def build_folder() -> Path | None:
    """Give this build's folder, in the first place where it can be written; None without one."""
    name = build_name()
    for root in _roots():
        folder = root / name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        with suppress(OSError):
            os.utime(folder)  # marks it as in use
            _delete_unused_builds(root, keep=folder)
        return folder
    return None


def _roots() -> Iterator[Path]:
    """Give the places for builds, in the order of preference."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR).absolute() / "torchkura"
    with suppress(OSError, RuntimeError, KeyError):  # an account may have no home at all
        folder, home = platformdirs.user_cache_path("torchkura"), Path(os.path.expanduser("~"))
        if folder.is_absolute() and (home.is_dir() or not folder.is_relative_to(home)):
            yield folder / "kernels"
    with suppress(OSError):
        yield _private_temporary_folder()


def _private_temporary_folder() -> Path:
    """Give a folder that no other user can have filled, since what is in it will be run."""
    if not hasattr(os, "getuid"):  # on Windows, each user has a temporary folder of their own
        return Path(tempfile.gettempdir()) / "torchkura-kernels"
    folder = Path(tempfile.gettempdir()) / f"torchkura-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
        raise PermissionError(f"others can write to {folder}")
    return folder


def _delete_unused_builds(root: Path, keep: Path) -> None:
    is_build = re.compile(f"[0-9a-f]{{{_NAME_LENGTH}}}").fullmatch
    others = [folder for folder in root.iterdir() if is_build(folder.name) and folder != keep]
    others.sort(key=lambda folder: folder.stat().st_mtime, reverse=True)
    for folder in others[KEPT_BUILDS - 1 :]:
        shutil.rmtree(folder, ignore_errors=True)
