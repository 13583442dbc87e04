"""Feed the text parsers damaged files. Anything but a network or a `ValueError` is a fault.

With Atheris installed: python -m tests.fuzz_readers -max_total_time=300
"""

import sys
import tempfile
import warnings
from pathlib import Path

import torchkura as tk

SEEDS = [
    b"# Directed graph\n# Edges: 3\n0 1\n1 2\n2 0\n",
    b"% bip unweighted\n1 1\n2 1 1 1200000000\n",
    b"sep=;\nSource;Target;Type;Weight;kind\na;b;Directed;0,5;x\nb;c;Undirected;2;y\n",
    b"(0, 1) (0, 2) {'weight': np.float64(0.5)}\n(0, 2) (1, 1) {'w': -2, 'x': (1, 'a')}\n",
    b'"from" "to" "w"\n"1" "a" "b" 0.5\n"2" "b" "c" 2\n',
    b"a -> b 1\nb <- c 2\n(1, 2)\n",
    b"a: b c\nb pp c d\nc\n",
    b",a,b,c\na,X,1,0\nb,1,X,1\nc,0,1,X\n",
    b"a,b,c,name\n0,1,0,a\n1,0,1,b\n0,1,0,c\n",
    b"0\n0.5 0\n0 2 0\n",
    b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 +1.5\n3 2 1e-2\n",
    b'*Vector v\n*Vertices 1\n1\n*Network n\n*Vertices 2\n1 "a"\n'
    b'*Arcs :1 "r"\n1 2 3\n*Matrix\n0 1\n1 0\n',
    b"graph [ directed 1 node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 value 1e-2 ] ]",
    b'<graphml><key id="w" attr.name="weight" attr.type="int"><default>2</default></key><graph>'
    b'<node id="a"/><edge source="a" target="b" directed="1">'
    b'<data key="w">3</data></edge></graph></graphml>',
    b'<gexf><graph><attributes class="edge"><attribute id="0" title="w"/></attributes>'
    b'<edge source="a" target="b" weight="2"><attvalue for="0" value="1"/></edge></graph></gexf>',
    b'{"nodes": [{"id": [0, 1]}, {"id": 2}], "links": [{"source": 0, "target": 1, "weight": 2}]}',
    b"mpc.baseMVA = 1;\nmpc.bus = [1 3 0; 2 1 5];\nmpc.gen = [1 5 0 0 0 1 1 1];\n"
    b"mpc.branch = [1 2 0 0.5 0 0 0 0 0 0 1];\n",
    b"node,omega\n1,0.5\n2,-1\n",
]
PAIR = tk.Network([[0, 1], [1, 0]], labels=[1, 2])
OPTIONS = [
    {},
    {"format": "adjlist"},
    {"format": "sif", "header": True},
    {"format": "matrix", "directed": False},
    {"format": "edges", "weighted": True, "directed": True},
    {"variable": "w", "decimal": ","},
    {"part": "x", "weighted": False},
]


def try_to_read(content, folder):
    """Read in the default way, in one other, and as frequencies. Tell whether the first worked."""
    (path := folder / "net").write_bytes(content)
    options = OPTIONS[sum(content) % len(OPTIONS)]
    worked = []
    for read in (
        lambda: tk.read_network(path),
        lambda: tk.read_network(path, **options),
        lambda: tk.read_frequencies(path, PAIR),
    ):
        try:
            read()
            worked.append(True)
        except ValueError as error:
            assert "net" in str(error).split(":")[0], f"{error!r} does not name the file"
            worked.append(False)
    return worked[0]


def mutated(content, rng):
    """Cut, repeat or swap a few pieces."""
    for _ in range(rng.integers(1, 4)):
        first = rng.integers(len(content) + 1)
        other = SEEDS[rng.integers(len(SEEDS))]
        piece = other[rng.integers(len(other)) :][: rng.integers(6)]
        content = content[:first] + piece + content[first + rng.integers(6) :]
    return content


def main():
    import atheris

    warnings.simplefilter("ignore")
    tk.io.source.MAX_NODES = 1000  # a large declared size is slow, and no fault
    for module in [
        module for name, module in sys.modules.items() if name.startswith("torchkura.io.")
    ]:
        for own in [
            x for x in vars(module).values() if getattr(x, "__module__", "") == module.__name__
        ]:
            for function in vars(own).values() if isinstance(own, type) else [own]:
                if hasattr(function, "__code__"):
                    atheris.instrument_func(function)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as corpus:
        for i, seed in enumerate(SEEDS):
            Path(corpus, str(i)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], lambda content: try_to_read(content, Path(folder)))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
