"""Recordings, targets and tables of powers, as the programs of other fields write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchkura as tk
from tests.reference import close
from torchkura.base.errors import collecting
from torchkura.brain.target import Target
from torchkura.io.frequencies import read_node_values
from torchkura.io.target import read_target

FILES = Path(__file__).parent / "recordings"
FRAME, WEIGHTS = pd.read_csv(FILES / "clean.csv"), np.loadtxt(FILES / "sc.txt")
X, FC, UPPER = FRAME.to_numpy(), FRAME.corr().to_numpy(), np.triu_indices(6, 1)
IDS = [2001, 2002, 2101, 2102, 2111, 2112]
PLAIN, NAMED = tk.Network(WEIGHTS), tk.Network(WEIGHTS, labels=FRAME.columns)
ATLAS, MIXED = tk.Network(WEIGHTS, labels=IDS), [2, 0, 1, 5, 4, 3]
ALL, WITHOUT_MT = np.ones(15, bool), (UPPER[0] != 2) & (UPPER[1] != 2)


def target_in(path, net):
    with collecting() as warned:
        values, is_recording = read_target(path, net, None)
        take = Target.of_recording if is_recording else Target.of_matrix
        return take(net, torch.from_numpy(values), None), " ".join(warned)


@pytest.mark.parametrize(
    ("name", "net", "counted", "warning"),
    [
        ("atlas_ids.tsv", PLAIN, ALL, ""),
        ("hash_header.csv", NAMED, ALL, ""),
        ("reordered.csv", NAMED, ALL, ""),
        ("roistats.1D", PLAIN, ALL, ""),
        ("atlas_ids_fc.tsv", ATLAS, ALL, ""),
        ("ten_pairs.csv", NAMED, np.arange(15) < 10, ""),
        ("na_relmat.tsv", NAMED, WITHOUT_MT, ""),
        ("zeroed_parcel.txt", PLAIN, WITHOUT_MT, "nothing but zeros for 1 region"),
        ("two_matrices.netcc", PLAIN, ALL, "read the first matrix, 'CC'"),
    ],
)
def test_a_target_has_the_pairs_that_were_measured(name, net, counted, warning):
    target, warned = target_in(FILES / name, net)
    close(target.pairs[UPPER], counted)
    close(target.values, FC[UPPER][counted], 5e-4)
    close(
        target.baseline(net), np.corrcoef(WEIGHTS[UPPER][counted], FC[UPPER][counted])[0, 1], 1e-3
    )
    assert warning in warned if warning else not warned


@pytest.mark.parametrize(
    ("name", "warning"),
    [("reordered.csv", "order must agree"), ("block_4_by_6.csv", "block of correlations")],
)
def test_a_doubtful_reading_is_told(name, warning):
    assert warning in target_in(FILES / name, PLAIN)[1]


TIMES = (0.72 * np.arange(20)).round(1)
WRITERS = {
    "ids": (ATLAS, lambda path: FRAME.set_axis(IDS, axis=1).iloc[:, MIXED].to_csv(path)),
    "ids down the side": (ATLAS, lambda path: np.savetxt(path, np.c_[IDS, X.T][MIXED])),
    "ids and times": (PLAIN, lambda path: np.savetxt(path, np.r_[[[0, *IDS]], np.c_[TIMES, X]])),
    "a word and ids": (
        ATLAS,
        lambda path: FRAME.set_axis(IDS, axis=1).rename_axis("frame").to_csv(path),
    ),
    "ids in a comment": (
        ATLAS,
        lambda path: np.savetxt(path, X[:, MIXED], header=" ".join(f"#{IDS[i]}" for i in MIXED)),
    ),
    "AFNI's names": (
        ATLAS,
        lambda path: FRAME.set_axis([f"Mean_{x}" for x in IDS], axis=1).iloc[:, MIXED].to_csv(path),
    ),
    "a title, a comment and units": (
        NAMED,
        lambda path: np.savetxt(
            path,
            X[:, MIXED],
            delimiter=",",
            header=f"# Rest\n# {','.join(FRAME.columns[MIXED]).lower()},\n{'a.u.,' * 6}",
            comments="",
        ),
    ),
    "rounded times": (PLAIN, lambda path: np.savetxt(path, np.c_[TIMES, X])),
    "times last": (PLAIN, lambda path: np.savetxt(path, np.c_[X, TIMES])),
    "index and uneven times": (NAMED, lambda path: FRAME.assign(time_s=TIMES**2).to_csv(path)),
    "dates and a subject": (
        NAMED,
        lambda path: (
            FRAME.assign(subject="s01").set_axis(pd.date_range("2020", periods=20)).to_csv(path)
        ),
    ),
    "times across": (
        NAMED,
        lambda path: FRAME.set_axis(TIMES).T.rename_axis("region").to_csv(path),
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_names_and_times_are_no_part_of_a_recording(name, tmp_path):
    net, write = WRITERS[name]
    write(tmp_path / "a.txt")
    close(tk.read_recording(tmp_path / "a.txt", net), X)


def test_whole_numbers_keep_their_first_frame_unless_it_is_an_atlas(tmp_path):
    counts = (10_000 + 100 * X).round()
    for header in ([], [IDS]):
        np.savetxt(tmp_path / "a.txt", [*header, *counts], "%d")
        close(tk.read_recording(tmp_path / "a.txt", PLAIN), counts)


def test_a_named_matrix_may_stand_under_a_comment_or_lack_a_region(tmp_path):
    np.savetxt(tmp_path / "a.txt", FC[MIXED][:, MIXED], header=" ".join(FRAME.columns[MIXED]))
    close(target_in(tmp_path / "a.txt", NAMED)[0].values, FC[UPPER])
    FRAME.drop(columns="MT").corr().to_csv(tmp_path / "a.csv")
    target, warned = target_in(tmp_path / "a.csv", NAMED)
    close(target.values, FC[UPPER][WITHOUT_MT])
    assert "'MT'" in warned


@pytest.mark.parametrize(
    ("write", "net", "message"),
    [
        ("clock_and_five.csv", PLAIN, "5 regions .* has 6"),
        ("na_timeseries.tsv", NAMED, "'MT', are missing"),
        (lambda path: FRAME.assign(Ins=np.nan).to_csv(path), NAMED, "'Ins', are missing"),
        (lambda path: np.savetxt(path, np.c_[TIMES, X[:, :5]]), PLAIN, "20 rows and 5 columns"),
        (lambda path: np.savetxt(path, np.r_[FC, FC / 2]), PLAIN, "symmetric matrices"),
        (lambda path: FRAME[:6].iloc[:, :4].to_csv(path, index=False), NAMED, "no region 'LIP'"),
        (lambda path: FRAME[:6].iloc[:, :4].to_csv(path, index=False), PLAIN, "4 regions"),
        (
            lambda path: path.write_bytes(b"\x1c\2\0\0n+2\0" + bytes(600)),
            PLAIN,
            "CIFTI.*wb_command",
        ),
    ],
    ids=range(8),
)
def test_what_is_no_recording_of_these_regions_is_refused(write, net, message, tmp_path):
    path = FILES / write if isinstance(write, str) else tmp_path / "a.txt"
    if callable(write):
        write(path)
    with pytest.raises(ValueError, match=message):
        target_in(path, net)


def test_an_array_gets_the_same_care():
    with pytest.raises(ValueError, match="as the time does"):
        Target.of(PLAIN, np.c_[TIMES, X[:, :5]], None)
    with pytest.warns(UserWarning, match="block of correlations"):
        Target.of(PLAIN, FC[:4], None)
    with pytest.warns(UserWarning, match="nothing but zeros"):
        close(
            Target.of(PLAIN, np.loadtxt(FILES / "zeroed_parcel.txt"), None).pairs[UPPER], WITHOUT_MT
        )


def test_afnis_matrices_are_chosen_by_name():
    with collecting():
        fisher = tk.read_network(FILES / "two_matrices.netcc", part="FZ")
    close(fisher.adjacency.to_dense()[UPPER], np.arctanh(FC[UPPER]), 1e-3)


def test_a_table_of_powers_needs_no_column_named_omega(tmp_path):
    powers = [1.5, -0.5, 1, -2, 0.5, -0.5]
    close(read_node_values(FILES / "powers.csv", PLAIN, "power"), powers)
    close(tk.read_frequencies(FILES / "powers.csv", PLAIN), powers)
    table = pd.DataFrame({"name": FRAME.columns, "q_mvar": 0.1, "p_mw": powers, "inertia": 2.5})
    table.iloc[MIXED].to_csv(tmp_path / "a.csv")
    close(read_node_values(tmp_path / "a.csv", NAMED, "power"), powers)
    close(read_node_values(tmp_path / "a.csv", NAMED, "inertia"), 2.5)
    with pytest.raises(ValueError, match="name one 'damping'"):
        read_node_values(tmp_path / "a.csv", NAMED, "damping")


@pytest.mark.parametrize(
    ("name", "size"), [("mixed_bus_names.csv", (7, 8)), ("branches14.csv", (20, 30))]
)
def test_a_header_that_names_both_ends_settles_the_columns(name, size):
    with collecting():
        net = tk.read_network(FILES / name)
    assert (net.n_nodes, net.n_edges) == size


@pytest.mark.parametrize(
    ("name", "nodes", "pairs", "triangles"),
    [("hyperedges.txt", 6, 2, 2), ("triples.txt", 6, 0, 4), ("two_and_two.hif.json", 4, 3, 0)],
)
def test_plain_lists_of_hyperedges_and_twin_ids(name, nodes, pairs, triangles):
    with collecting():
        found = tk.read_hypergraph(FILES / name)
    assert found.network.n_nodes == nodes and found.network.degree.sum() == 2 * pairs
    assert len(found.triangles) == triangles


def test_a_list_of_hyperedges_may_have_names_and_weights(tmp_path):
    (path := tmp_path / "a.csv").write_text("node1,node2,node3,weight\nx,y,z,0.5\ny,z,,2\nx,y,,1\n")
    found = tk.read_hypergraph(path)
    close(found.weight, [0.5])
    close(found.network.degree, [1, 3, 2])
    path.write_text("1 2 0.5\n2 3 4\n")
    with pytest.raises(ValueError, match=r"line 1: 0\.5 is no node"):
        tk.read_hypergraph(path)
    with pytest.raises(ValueError, match="read_hypergraph"):
        tk.read_network(FILES / "hyperedges.txt")
