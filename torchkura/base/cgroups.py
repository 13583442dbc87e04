"""The memory limit that Linux puts on this process, as in a container or a SLURM job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_LIMIT_FILES = {2: "memory.max", 1: "memory.limit_in_bytes"}
_USUAL_MOUNTS = {2: "/sys/fs/cgroup", 1: "/sys/fs/cgroup/memory"}


def memory_limit(root: Path = Path("/")) -> float:
    """Give the least limit of the process's group and of those above it, or infinity."""
    limits = [float("inf")]
    for version, name in _LIMIT_FILES.items():
        for folder in _folders(root, version):
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((folder / name).read_text()))
    return min(limits)


def _folders(root: Path, version: int) -> Iterator[Path]:
    group = _own_group(root, version)
    for shown, mount in [("/", _USUAL_MOUNTS[version]), *_mounts(root, version)]:
        # A container may see only its own part of the tree.
        inside = group.relative_to(shown) if group.is_relative_to(shown) else PurePosixPath()
        for part in (inside, *inside.parents):
            yield root / mount.lstrip("/") / part


def _own_group(root: Path, version: int) -> PurePosixPath:
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if ("memory" if version == 1 else "") in controllers.split(","):
            return PurePosixPath(path)
    return PurePosixPath("/")


def _mounts(root: Path, version: int) -> Iterator[tuple[str, str]]:
    """Give the part of the tree that each mount shows, and where it is mounted."""
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, source = (part.split() for part in line.partition(" - "))
        is_first = source[:1] == ["cgroup"] and "memory" in source[-1].split(",")
        if is_first if version == 1 else source[:1] == ["cgroup2"]:
            yield place[3], place[4]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
