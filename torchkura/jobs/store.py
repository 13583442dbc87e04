"""The results folder: `settings.json`, and one .npz file for each finished chunk."""

import io
import json
import platform
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from torchkura.base.errors import Note, ReadWarning, ValidityWarning, warn
from torchkura.base.files import atomic
from torchkura.base.version import VERSION
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.identity import Sums, is_the_same, sums_in
from torchkura.jobs.lock import locked

FORMAT_VERSION = 1
_SETTINGS, _META = "settings.json", "__meta__"
_CATEGORIES = {x.__name__: x for x in (ValidityWarning, ReadWarning, RuntimeWarning, UserWarning)}


class Folder:
    """Reads and writes one results folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sums: Sums = {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder against other runs, and clear what a killed one left."""
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path):
            for leftover in self.path.glob(".*.partial"):
                leftover.unlink()
            yield

    def settings(self) -> dict[str, Any] | None:
        """Give the settings of the stored run, or None if there is none."""
        return self._header().get("settings")

    def _header(self) -> dict[str, Any]:
        try:
            header = self._checked(json.loads((self.path / _SETTINGS).read_bytes()))
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError, KeyError):
            header = {}
        if "settings" in header:
            return header
        readable = filter(None, map(self._read, self._files()))  # every chunk has a copy
        return next((meta for meta, _ in readable), {})

    def require(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Refuse a folder that holds another run. Give the settings that its chunks have."""
        header = self._header()
        if not header:
            if (self.path / _SETTINGS).exists():
                raise ValueError(
                    f"{self.path} has a {_SETTINGS} that is not torchkura's; choose another folder"
                )
            self.sums = sums_in(settings)
            return settings
        stored, self.sums = header["settings"], header.get("sums", {})
        pairs = {name: (stored.get(name), settings.get(name)) for name in stored | settings}
        differing = [
            f"{name} has other values there"
            if there == here
            else f"{name} is {_short(there)} there and {_short(here)} here"
            for name, (there, here) in pairs.items()
            if not is_the_same(None if there == [] else there, here, self.sums)  # such as no terms
        ]
        if differing:
            raise ValueError(f"{self.path} holds a run with other settings: {'; '.join(differing)}")
        return stored

    def write(self, chunk: Chunk, settings: dict[str, Any]) -> None:
        """Store a chunk, whole or not at all."""
        libraries = {
            name: metadata.version(name)
            for name in ("torch", "numpy", "scipy", "torchdiffeq", "numba")
        }
        versions = {"torchkura": VERSION, "python": platform.python_version(), **libraries}
        header = {"format_version": FORMAT_VERSION, "settings": settings, "versions": versions}
        header["sums"] = self.sums
        own = {
            "start": chunk.start,
            "stop": chunk.stop,
            "failures": chunk.failures,
            "notes": chunk.notes,
            "codes": [[x.code, x.template, x.category.__name__, x.data] for x in chunk.notes],
            "fingerprints": chunk.fingerprints,
        }
        arrays: dict[str, Any] = {f"data/{name}": rows for name, rows in chunk.data.items()}
        arrays[_META] = np.frombuffer(json.dumps(header | own).encode(), np.uint8)
        with atomic(self.path / f"chunk-{chunk.start:07d}-{chunk.stop:07d}.npz") as file:
            np.savez(file, **arrays)
        if not (self.path / _SETTINGS).exists():
            with atomic(self.path / _SETTINGS) as file:
                file.write(json.dumps(header, indent=1).encode())

    def chunks(self, settings: dict[str, Any], repair: bool) -> list[Chunk]:
        """Give the sound chunks. A damaged one is reported and, with `repair`, set aside."""
        chunks = []
        for path in self._files():
            if (read := self._read(path)) is None:
                fate = "will be computed again" if repair else "are missing"
                warn("damaged_chunk", f"{path.name} is damaged, so its results {fate}", UserWarning)
                if repair:
                    path.replace(path.with_suffix(".damaged"))
                continue
            meta, data = read
            if meta["settings"] != settings:
                raise ValueError(f"{path} belongs to a run with other settings; move it away")
            failures = {int(i): reason for i, reason in meta["failures"].items()}
            drawn = {int(i): own for i, own in meta.get("fingerprints", {}).items()}
            chunks.append(
                Chunk(meta["start"], meta["stop"], data, failures, _notes_in(meta), drawn)
            )
        return chunks

    def _files(self) -> list[Path]:
        return sorted(self.path.glob("chunk-*.npz"))

    def _read(self, path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        content = path.read_bytes()
        try:
            if zipfile.ZipFile(io.BytesIO(content)).testzip() is not None:
                return None
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                meta = json.loads(archive[_META].tobytes())
                data = {name[5:]: archive[name] for name in archive if name.startswith("data/")}
        except (zipfile.BadZipFile, ValueError, EOFError, KeyError, OSError, RuntimeError):
            return None
        return self._checked(meta), data

    def _checked(self, meta: dict[str, Any]) -> dict[str, Any]:
        if meta["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {meta['format_version']}; upgrade torchkura"
            )
        return meta


def _notes_in(meta: dict[str, Any]) -> list[Note]:
    """Read a chunk's notes. Those from before the codes are alike if only their numbers differ."""
    if "codes" in meta:
        return [
            Note.of(code, text, _CATEGORIES[x], **data) for code, text, x, data in meta["codes"]
        ]
    notes = []
    for text in meta["notes"]:
        if re.match(r"\d+ of \d+ runs (were still drifting|reached an r_error)", text):
            continue  # the stored results tell that, for all the chunks
        if re.search(r"\d of (\d+ runs|the couplings)", text):
            text += ". This counts one chunk of the realizations, and others may be alike"
        notes.append(Note.of("earlier_version", text, words=re.sub(r"\d[\d.,e+-]*", "", text)))
    return notes


def _short(value: Any) -> str:
    if isinstance(value, list) and len(value) > 4:
        return f"{len(value)} values from {value[0]} to {value[-1]}"
    return str(value)
