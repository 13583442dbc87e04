"""Labels, lengths and targets as their tools write them, and advice that works."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import torchkura as tk
from tests.reference import close, random_matrix
from tests.test_read_containers import text_of, zipped
from torchkura.cli import main
from torchkura.io.target import read_pair_values

A, NAMES = random_matrix(5, 0.9, directed=True), ["Ab", "Cd", "Ef", "Gh", "Ij"]


@pytest.mark.parametrize("prefix", ["", "sub-01_", "mouse/left."])
@pytest.mark.parametrize(
    ("centre", "label"),
    [("r{} 1 2 3 None", "r{}"), ("r{} 1 2 3 1", "r{}"), ("Area {} 1 2 3", "Area {}")],
)
def test_the_virtual_brains_labels_and_lengths(read, tmp_path, prefix, centre, label):
    centres = "\n".join(map(centre.format, range(5)))
    members = {"weights": text_of(A), "tract_lengths": text_of(9 * A), "centres": centres}
    net = read(zipped({f"{prefix}{name}.txt": x for name, x in members.items()}), "a.zip")
    assert net.labels == [*map(label.format, range(5))]
    close(net.adjacency, A)
    close(tk.read_lengths(tmp_path / "a.zip", net), 9 * A[A != 0])


def test_a_length_of_0_is_taken_on_request_and_a_missing_one_never(tmp_path):
    lengths = 9 * A * (np.arange(5) > 0) * (np.arange(5) > 0)[:, None]
    np.savetxt(tmp_path / "a.txt", lengths)
    with pytest.raises(ValueError, match="pass allow_zero=True"):
        tk.read_lengths(tmp_path / "a.txt", tk.Network(A))
    close(tk.read_lengths(tmp_path / "a.txt", tk.Network(A), allow_zero=True), lengths[A != 0])
    (tmp_path / "b.txt").write_text("0 1 0.0\n1 2 2.5\n")
    with pytest.raises(ValueError, match="have no length, such as"):
        tk.read_lengths(tmp_path / "b.txt", tk.Network(A), allow_zero=True)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("mark", ["nan", "NaN", "NA", ""])
def test_unmeasured_pairs_read_from_text_as_from_an_array(tmp_path, mark, labelled):
    target, net = A + A.T, tk.Network(A, labels=NAMES if labelled else None)
    target[[0, 4, 3, 4], [4, 0, 4, 3]] = np.nan
    frame = pd.DataFrame(target, NAMES, NAMES)
    frame.to_csv(tmp_path / "a.csv", na_rep=mark, header=labelled, index=labelled)
    np.testing.assert_allclose(read_pair_values(tmp_path / "a.csv", net, None), target)


def test_a_target_whose_other_half_is_nan(tmp_path):
    np.save(tmp_path / "a.npy", np.where(np.tri(5) > 0, A + A.T, np.nan))
    close(read_pair_values(tmp_path / "a.npy", tk.Network(A), None), A + A.T)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_labels_that_differ_in_case_or_are_missing(read, n):
    a, names = A[:n, :n] + np.eye(n)[::-1] * (1 - np.eye(n)), NAMES[:n]
    shouting = pd.DataFrame(a, names, [name.upper() for name in names]).iloc[:, ::-1]
    for frame in (shouting, pd.DataFrame(a, [""] * n, names)):
        net = read(frame.to_csv())
        assert net.labels == names
        close(net.adjacency, a)


GEXF = '<gexf><graph mode="dynamic"><edges><edge source="a" target="b" {}/></edges></graph></gexf>'


def test_two_modes_and_intervals_are_named(read):
    with pytest.raises(ValueError, match=r"two-mode \*Matrix"):
        read("*Vertices 5 2\n*Matrix\n1 0 1\n0 1 1\n")
    assert read("*Vertices 5 2\n*Edges\n1 3\n1 5\n2 4\n2 5\n").n_edges == 4
    with pytest.warns(tk.ReadWarning, match="changes in time"):
        read(GEXF.format('intervals="&lt;[1, 2]; [4, 5]&gt;"'))
    with pytest.raises(ValueError, match="weights change in time"):
        read(GEXF.format('weight="&lt;[1, 2, 0.5]&gt;"'))


@pytest.mark.parametrize(
    ("network", "flags", "other"),
    [
        ("0 1\n1 2\n2 0", "--speed 1 --lengths", "0 2 3\n2 0 4\n3 4 0"),
        ("0 1\n1 2\n2 0", "--speed 1 --lengths", "0 0 3.5\n0 0 4\n3.5 4 0"),
        ("a b 0.5\nb c 1.5", "--frequencies", "a;1.234\nb;2.345\nc;3.456"),
        ("from,to,type\na,b,gap junction\nb,c,chemical\nc,a,gap junction", "", ""),
    ],
    ids=["matrix or edges", "length 0", "decimal", "relation"],
)
def test_the_commands_advice_works_when_it_is_followed(tmp_path, capsys, network, flags, other):
    (tmp_path / "net").write_text(network), (tmp_path / "other").write_text(other)
    command = ["inspect", str(tmp_path / "net"), "--json", *flags.split()]
    command += [str(tmp_path / "other")] * bool(other)
    main(command)
    complaint = capsys.readouterr().err.splitlines()[0]
    advice = re.search(r"--allow-zero-lengths|--[a-z-]+ ('[^']*'|\S+)", complaint)[0]
    assert main([*command, *shlex.split(advice)]) == 0
    printed = capsys.readouterr()
    assert complaint not in printed.err and json.loads(printed.out)["nodes"] == 3
