"""Timed edge lists."""

import gzip

import numpy as np
import pytest

import torchkura as tk
from tests.reference import close

CONTACTS = [(1020, 3, 5), (1020, 5, 8), (1040, 5, 3), (1060, 3, 5), (1060, 5, 3), (1100, 8, 3)]


def read(tmp_path, text, **options):
    (path := tmp_path / "contacts.txt.gz").write_bytes(gzip.compress(text.encode()))
    return tk.read_switching(path, **options)


def rows(form, contacts=CONTACTS):
    return "\n".join(
        form.format(t=t, u=u, v=v, end=t + 20, m=t // 60, s=t % 60) for t, u, v in contacts
    )


def edges(net):
    if net is None:
        return []
    pairs = net.adjacency.indices().T.tolist()
    return [(net.labels[n], net.labels[m]) for n, m in pairs if n < m]


@pytest.mark.parametrize(
    "text",
    [
        rows("{t} {u} {v}"),
        rows("{t}\t{u}\t{v}\tMED\tNUR", CONTACTS[::-1]),
        "t,u,v\n" + rows("{t},{u},{v}"),
        "source;target;timestamp\n" + rows("{u};{v};{t},0"),
        "# i j time\n" + rows("{u} {v} {t}"),
        "start,end,from,to\n" + rows("{t},{end},{u},{v}"),
        "time,a,b,duration\n" + rows("2020-01-01T10:{m:02}:{s:02},{u},{v},20"),
    ],
)
def test_the_usual_layouts(tmp_path, text):
    net, switching = read(tmp_path, text)
    assert switching.times.tolist() == [0, 20, 60, 80, 100]
    assert [*map(edges, switching.nets)] == [[(3, 5), (5, 8)], [(3, 5)], [], [(3, 8)], []]
    close(net.adjacency.to_dense(), np.array([[0, 3, 1], [3, 0, 1], [1, 1, 0]]) / 5)


def test_a_time_in_the_last_column_is_noticed(tmp_path):
    with pytest.warns(tk.ReadWarning, match="the last is read as the time"):
        guessed = read(tmp_path, rows("{u} {v} {t}"))[1]
    assert guessed.times.tolist() == read(tmp_path, rows("{u} {v} {t}"), time=3)[1].times.tolist()


def test_weights_directions_and_a_period(tmp_path):
    text = "t,u,v,weight\n0.1,a,b,2\n0.2,a,b,2\n0.3,b,a,4"
    net, switching = read(tmp_path, text, directed=True, periodic=True)
    close(net.adjacency.to_dense(), np.array([[0, 4], [4, 0]]) / 3)
    close(switching.times, [0, 0.2])
    assert switching.period == pytest.approx(0.3)
    # Each node in turn pulls the other, so tan(φ/2) fades by the sum of weight times duration.
    theta = tk.trajectory(net, [0, 0], 1, [0, 1], [0, 0.6], switching=switching)[-1]
    close((theta.diff() / 2).tan(), [np.tan(0.5) * np.exp(-1.6)], 1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n2 3", "a time and two nodes"),
        ("t,u,v\n5,a,b\n5,b,c", "pass their duration"),
        ("t,u,v\n5,a,b\nnoon,b,c", "line 3"),
        ("t,u,v\n5,a,a\n6,b,b", "no contacts between"),
        ("t,u,v\n5,a,b\n#DIV/0!,b,c\n6,a,c", "line 3: expected a number"),
        ("t,end,u,v\n5,4,a,b", "do not end after"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchkura.ReadWarning")
def test_bad_files_are_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
