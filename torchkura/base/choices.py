"""The names and defaults that the command offers. It reads them before torch is loaded."""

BACKENDS = ("auto", "torchdiffeq", "fused", "triton")
METHODS = ("auto", "rk4", "chebyshev", "frozen_field")
TRIAD_FORMS = ("symmetric", "asymmetric")
PASTS = ("free", "constant")
DISTRIBUTIONS = ("parabolic", "gaussian", "lorentzian", "uniform", "identical")
MODELS = ("uniform", "power-law", "regular", "erdos-renyi", "barabasi-albert", "complete", "ring")
FORMATS = (
    "edges",
    "matrix",
    "adjlist",
    "sif",
    "mtx",
    "mat",
    "npy",
    "npz",
    "pt",
    "gml",
    "graphml",
    "gexf",
    "json",
    "pajek",
    "matpower",
    "zip",
    "xlsx",
    "hyperedges",
)

SIGNALS = ("plv", "correlation", "bold")
"""What a scan compares with its target: the modulus of ⟨e^(i(θ_n − θ_m))⟩, its real part, or the
connectivity of BOLD."""

LEARNABLE = ("k", "speed", "noise", "omega", "weight")
FIT_ROUNDS = 30, 60, 150  # for k and the noise; with delays; and for frequencies or weights

REGION_AXES = ("rows", "columns")

TOLERANCE = 0.003
"""The standard error of r that a simulation aims for."""

SWEEP = (0.6, 1.84, 32)
"""The default couplings, in units of k_c: the first, the last, and how many."""

SCAN_COUPLINGS, SCAN_SPEEDS, SCAN_NOISES = (0.5, 64, 15), (2, 32, 9), 4
"""The same for the axes of a scan. The noises have only a default number."""

BASIN_KICKS = 500

READ_OPTIONS = (
    "directed",
    "weighted",
    "variable",
    "part",
    "format",
    "header",
    "delimiter",
    "decimal",
    "encoding",
    "as_written",
    "taps",
)
"""The keywords of `read_network`."""
