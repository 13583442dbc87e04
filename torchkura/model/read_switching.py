"""A switching network from a file."""

from pathlib import Path

from torchkura.base.files import PathLike
from torchkura.io.contacts import read_contacts
from torchkura.io.source import Source
from torchkura.model.switching import Switching
from torchkura.network import Network


def read_switching(
    path: PathLike,
    *,
    duration: float | None = None,
    periodic: bool = False,
    time: str | int | None = None,
    directed: bool | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Network, Switching]:
    """Read a timed edge list, with a row `t, u, v` for each contact.

    A header may put the columns in any order, and name a weight, and an end or a duration. Times
    are numbers, or ISO dates that are counted in seconds. The clock starts at the first contact.

    Args:
        path: The text file, compressed or not.
        duration: How long each contact lasts. By default it is the shortest gap between two of the
            times, which in sampled data is their resolution.
        periodic: Whether the recording repeats. If not, there are no edges after its end.
        time: The column of the times, by its name or its number from 1.
        directed: Whether a contact u v acts only from u on v.
        header: Whether the first row names the columns.
        delimiter: The character between the cells. By default it is recognised.
        decimal: The decimal mark, "." or ",". By default it is recognised.
        encoding: The encoding of the text, if it is not UTF-8.

    Returns:
        The mean of the network over the recording, and a `Switching` that takes its place from the
        time 0 on. The first gives r its weights, and its `notes` describe the reading.

    Example:
        >>> import torchkura as tk
        >>> from pathlib import Path
        >>> _ = Path("contacts.csv").write_text("t,u,v\\n20,Ann,Bo\\n40,Ann,Bo\\n80,Bo,Cy")
        >>> net, switching = tk.read_switching("contacts.csv")
        >>> net.degree.tolist(), switching.times.tolist()
        ([0.5, 0.75, 0.25], [0.0, 40.0, 60.0, 80.0])
    """
    source = Source(
        Path(path), directed, header=header, delimiter=delimiter, decimal=decimal, encoding=encoding
    )
    net, times, nets = read_contacts(source, time, duration)
    if periodic:
        return net, Switching(times[:-1], nets[:-1], times[-1])
    return net, Switching(times, nets)
