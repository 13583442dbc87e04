"""Write files so that a crash or a full disk never leaves half of one."""

import csv
import io
import itertools
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


class SavedElsewhereError(OSError):
    """A file could not be replaced, and what was meant for it is in `path`."""

    def __init__(self, error: OSError, wanted: PathLike, path: Path) -> None:
        reason = error.strerror or error
        super().__init__(
            error.errno, f"cannot replace {wanted} ({reason}), so it is saved as {path}"
        )
        self.path = path


@contextmanager
def atomic(path: PathLike, spare_name: bool = False) -> Iterator[BinaryIO]:
    """Give a file that takes the place of `path` only once it is whole and on disk.

    A symbolic link stays, and its target is replaced. With `spare_name`, what cannot take that
    place is kept under another name, which a `SavedElsewhereError` gives.
    """
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        if Path(path).is_char_device() or Path(path).is_fifo():  # such as /dev/stdout
            with open(path, "wb") as stream:
                yield stream
            return
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            partial.replace(target)
        except OSError as error:
            if not spare_name:
                raise
            raise SavedElsewhereError(error, path, _kept_beside(partial, Path(path))) from None
    except SavedElsewhereError:
        raise
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if partial.exists():
            partial.unlink()


def _kept_beside(partial: Path, path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    spare = next(name for name in names if not os.path.lexists(name))
    shutil.move(partial, spare)
    return spare


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. None and NaN are left empty, and text never becomes a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    with atomic(path, spare_name=True) as file:
        file.write(text.getvalue().encode())


def write_columns(path: PathLike, columns: Mapping[str, Sequence[object]]) -> None:
    """Write a table that is given by its columns."""
    write_csv(path, [*columns], zip(*columns.values(), strict=True))


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return None if value != value else value
