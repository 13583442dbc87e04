"""Power grids: MATPOWER cases, and tables of lines."""

import json

import numpy as np
import pytest
from scipy.io import savemat

import torchkura as tk
from tests.reference import close
from torchkura.cli import main

CASE = """function mpc = four
mpc.version = '2';
mpc.baseMVA = 50;  % not [100];
mpc.bus = [
  10 3 0; 30 1 75
  20, 2, 25;
  40 4 5;
];
mpc.gen = [10 60 0 Inf -Inf 1 100 1; 20 15 0 0 0 1 100 1; 20 25 0 0 0 1 100 1; 30 9 0 0 0 1 100 0];
%{
mpc.gen = [];
%}
mpc.branch = [
  10 30 0 0.5  0 0 0 0 0 0 1;
  30 10 0 0.25 0 0 0 0 0 0 1;
  20 30 0 0.1  0 0 ... the rest follows
     0 0 0 0 1;
  10 20 0 0.1  0 0 0 0 0 0 0;
  10 40 0 0.1  0 0 0 0 0 0 1;
];
"""


def test_a_power_flow_case_gives_susceptances_and_injections(tmp_path):
    (path := tmp_path / "four.m").write_text(CASE + "system('touch ran');\n")
    net = tk.read_network(path)
    assert net.labels == [10, 30, 20] and "taps and losses are ignored" in " ".join(net.notes)
    close(net.adjacency, [[0, 6, 0], [6, 0, 10], [0, 10, 0]])
    close(tk.read_frequencies(path, net), [1.2, -1.5, 0.3])
    whole = tk.read_network(path, as_written=True)
    assert whole.labels == [10, 30, 20, 40] and whole.degree[3] == 0
    close(tk.read_frequencies(path, whole), [1.2, -1.5, 0.3, 0])
    path.write_text(CASE.replace("10 30 0 0.5 ", "10 30 0.1 0.5"))
    with pytest.warns(tk.ReadWarning, match="losses are ignored"):
        close(tk.read_network(path).adjacency, net.adjacency)

    tables = {"baseMVA": 10, "bus": [[1, 3, 0], [2, 1, 5]], "gen": [[1, 5, 0, 0, 0, 1, 1, 1]]}
    savemat(tmp_path / "a.mat", {"mpc": tables | {"branch": [[1, 2, 0, 0.5, *[0] * 6, 1]]}})
    close((pair := tk.read_network(tmp_path / "a.mat")).degree, [2, 2])
    close(tk.read_frequencies(tmp_path / "a.mat", pair), [0.5, -0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            CASE + "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / 16;",
            "line 21.*savecase",
        ),
        (CASE.replace("1;\n];\n", "1;\n] / 2;\n"), "computes branch"),
        (CASE.replace("0 0.5 ", "0 1/2 "), "line 14: expected plain numbers"),
        (CASE.replace("0 0.5 ", "0 0 "), "x = 0"),
        (CASE.replace("10 40 0", "10 41 0"), "bus 41"),
        (CASE[:-30], "cut short"),
    ],
    ids=range(6),
)
def test_a_case_that_cannot_be_taken_as_written_is_refused(tmp_path, text, message):
    (tmp_path / "case").write_text(text)
    with pytest.raises(ValueError, match=message):
        tk.read_network(tmp_path / "case")


def case(buses, generators, branches, ending=""):
    """Buses are (number, type, Pd, Gs, Va), generators (bus, Pg), and branches (from, to, x)."""
    bus = ";".join(f"{n} {kind} {pd} 7 {gs} 0 1 1 {va} 20" for n, kind, pd, gs, va in buses)
    gen = ";".join(f"{n} {pg} 0 0 0 1 100 1" for n, pg in generators)
    branch = ";".join(f"{a} {b} 0 {x} 0 0 0 0 0 0 1" for a, b, x in branches)
    tables = f"mpc.bus = [{bus}];\nmpc.gen = [{gen}];\nmpc.branch = [{branch}];\n"
    return f"function mpc = c\nmpc.baseMVA = 100;\n{tables}{ending}"


@pytest.fixture
def grid(read, tmp_path):
    def grid(*tables, **options):
        net = read(case(*tables), "grid.m", **options)
        return net, tk.read_frequencies(tmp_path / "grid.m", net, **options)

    return grid


PAIR = [(1, 3, 0, 0, 0), (2, 1, 70, 30, 0)], [(1, 0)], [(1, 2, 0.5)]


def test_the_slack_bus_supplies_the_loads_and_the_shunts(grid, tmp_path, capsys):
    net, power = grid(*PAIR)
    close(power, [1, -1])
    close(tk.locking_coupling(net, power), 0.5, 1e-4)  # the power times the reactance
    close(grid(*PAIR, as_written=True)[1], [0, -0.7])
    path = str(tmp_path / "grid.m")
    for flags, mean in (([], "mean=0)"), (["--as-written"], "mean=-0.35)")):
        assert main(["inspect", path, "--frequencies", path, "--json", *flags]) == 0
        assert json.loads(capsys.readouterr().out)["distribution"].endswith(mean)


def test_each_island_has_its_own_slack_and_a_generator_may_stand_in(grid):
    buses = [(1, 3, 0, 0, 0), (2, 1, 40, 0, 0), (3, 3, 5, 0, 0), (4, 2, 0, 0, 0), (5, 4, 9, 0, 0)]
    net, power = grid(buses, [(1, 0), (4, 80)], [(1, 2, 1), (3, 4, 1), (4, 5, 1)])
    assert net.labels == [1, 2, 3, 4]
    close(power, [0.4, -0.4, -0.05, 0.05])
    with pytest.warns(tk.ReadWarning, match="island of bus 3 has no slack"):
        grid([*buses[:2], (3, 1, 5, 0, 0), (4, 1, 0, 0, 0)], [(1, 0)], [(1, 2, 1), (3, 4, 1)])


def test_two_slack_buses_share_a_load_by_the_reactances_and_their_angles(grid):
    buses = [(1, 3, 0, 0, np.degrees(0.2)), (2, 1, 100, 0, 0), (3, 3, 0, 0, 0)]
    _, power = grid(buses, [(1, 0), (3, 0)], [(1, 2, 0.1), (2, 3, 0.3)])
    close(power, [0.75 + 0.2 / 0.4, -1, 0.25 - 0.2 / 0.4])


IN_OHMS = """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV, ZONE] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  % volts
Sbase = mpc.baseMVA*1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
"""
IN_KILOWATTS = "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n"
APPARENT = """pf = 0.85;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
"""
FEEDER = [(1, 3, 0, 0, 0), (2, 1, 2000, 0, 0)], [(1, 0)], [(1, 2, 2)]


@pytest.mark.parametrize(
    ("ending", "weight", "load"),
    [
        (IN_OHMS + IN_KILOWATTS, 2, 0.02),  # 20 kV and 100 MVA make a base of 4 ohms
        (IN_KILOWATTS, 0.5, 0.02),
        (IN_OHMS + IN_KILOWATTS + APPARENT, 2, 0.017),
    ],
    ids=["ohms", "kilowatts", "power factor"],
)
def test_a_distribution_case_is_converted_as_its_last_lines_say(grid, ending, weight, load):
    net, power = grid(*FEEDER, ending)
    close(net.degree, weight)
    close(power, [load, -load])


@pytest.mark.parametrize(
    "ending",
    [
        IN_OHMS.replace("* 1e3", "* 1e2"),
        IN_OHMS.replace("Sbase =", "Vbase = 3;\nSbase ="),
        IN_KILOWATTS.replace("1e3", "1e6"),
        f"if false\n{IN_KILOWATTS}end\n",
        f"PD = 5;\n{IN_KILOWATTS}",
        APPARENT.replace("0.85", "rand"),
    ],
    ids=range(6),
)
def test_any_other_code_is_refused(grid, ending):
    with pytest.raises(ValueError, match=r"computes (bus|branch).*savecase"):
        grid(*FEEDER, ending)


LINES = [("1", "2"), ("2", "3"), ("3", "1"), ("3", "4")]
ADJACENCY = [[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("name,bus0,bus1,x", "10{i},{a},{b},0.{i}"),
        ("name,x,bus1,bus0", "{i},0.5,{b},{a}"),
        (",name,std_type,from_bus,to_bus,length_km", "{i},L{i},NAYY,{a},{b},2"),
        ("line_name;hv_bus;lv_bus", "T{i};{a};{b}"),
        ("i,fbus,tbus", "{i},{a},{b}"),
        ("id,node0,node1", "{i},{a},{b}"),
        ("Line,From Bus Number,To Bus Number", "{i},{a},{b}"),
    ],
)
def test_a_table_of_lines_has_its_ends_wherever_they_stand(read, header, row):
    rows = [row.format(i=i, a=a, b=b) for i, (a, b) in enumerate(LINES, 1)]
    net = read("\n".join([header, *rows]), "lines.csv", weighted=False)
    assert net.labels == [1, 2, 3, 4]
    close(net.adjacency, ADJACENCY)


@pytest.mark.parametrize(
    ("header", "row"),
    [("name,here,there", "{i},{a},{b}"), ("", "L{i},{a},{b}"), ("p,code,q", "{a},10{i},{b}")],
)
def test_a_column_that_names_each_row_is_no_end(read, header, row):
    text = "\n".join([header, *(row.format(i=i, a=a, b=b) for i, (a, b) in enumerate(LINES, 1))])
    with pytest.warns(tk.ReadWarning, match="read as the two ends"):
        close(read(text, weighted=False).adjacency, ADJACENCY)


def test_a_tree_and_a_star_with_whole_weights_keep_their_first_two_columns(read):
    assert read("2 1 3\n3 1 2\n4 2 1\n5 2 3").n_nodes == 5
    assert read("2 1 3\n3 1 2\n4 1 2\n5 1 3\n6 1 1").n_nodes == 6


def test_taps_divide_the_weights_on_request(read):
    text = CASE.replace("10 30 0 0.5  0 0 0 0 0 0 1", "10 30 0 0.5  0 0 0 0 0.8 0 1")
    with pytest.warns(tk.ReadWarning, match="taps=True divides"):
        close(read(text, "four.m").degree, [6, 16, 10])
    close(read(text, "four.m", taps=True).degree, [6.5, 16.5, 10])
    with pytest.warns(tk.ReadWarning, match="no MATPOWER case"):
        read("1 2\n", taps=True)
