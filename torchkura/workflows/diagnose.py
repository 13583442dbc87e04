"""Which of the theory's assumptions a network and a distribution meet."""

import textwrap
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.errors import Note, collecting
from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution
from torchkura.network import Network, matrix_of, per_network
from torchkura.network.workload import sparing_threads
from torchkura.spectral import leading_eigenpair
from torchkura.stability.threshold import critical_coupling
from torchkura.theory import mean_field_critical_coupling
from torchkura.workflows import structure

# docs/validity.md shows the simulations behind these limits.
MIN_DEGREE = 20.0
MIN_PARTICIPATION = 0.08
MAX_COMMUNITY_STRENGTH = 0.87
MAX_MEAN_FIELD_GAP = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Result):
    """What `diagnose` finds. Each tensor is `()`, or `(R,)` for a batch.

    Attributes:
        eigenvalue: λ, the largest eigenvalue of A.
        critical_coupling: The threshold k_c = k0/λ.
        mean_field_critical_coupling: The threshold k_mf that the degrees alone would give.
        effective_degree: The mean degree of the nodes that have inputs; lower when a few weights
            dominate.
        participation: The share of the nodes that the leading eigenvector spreads over, 1/(N Σu⁴).
        components: The number of components, strongly connected ones if the network is directed.
        outside: The share of the weight outside the largest component.
        community_strength: 0 without communities, and 1 when they are cut off from each other.
        problems: What fails, in plain words, by the name of the assumption. For a batch, in any
            member.

    Example:
        >>> import torchkura as tk
        >>> tk.diagnose(tk.generators.complete(50), tk.Gaussian()).applies
        True
    """

    eigenvalue: Tensor
    critical_coupling: Tensor
    mean_field_critical_coupling: Tensor
    effective_degree: Tensor
    participation: Tensor
    components: Tensor
    outside: Tensor
    community_strength: Tensor
    problems: dict[str, Note]

    @property
    def applies(self) -> bool:
        """Whether the paper's theory can be trusted. The "mean_field" problem does not count."""
        return not set(self.problems) - {"mean_field"}

    def __str__(self) -> str:
        verdict = "The assumptions behind k_c and the paper's theories of r hold."
        lines = [verdict if self.applies else "The theory's assumptions do not all hold."]
        for problem in self.problems.values():
            lines.append(textwrap.fill(problem, 100, initial_indent="- ", subsequent_indent="  "))
        return "\n".join(lines)


@solver
@torch.no_grad()
@sparing_threads
def diagnose(net: Network, g: FrequencyDistribution) -> Diagnosis:
    """Check whether the paper's theory applies to a network, without simulating it.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        g: The distribution of the natural frequencies, such as `Gaussian()`.

    Returns:
        A `Diagnosis`, which names each assumption that fails. Print it for a report.

    Example:
        >>> import torchkura as tk
        >>> list(tk.diagnose(tk.generators.regular(200, 6, seed=0), tk.Gaussian()).problems)
        ['degrees']
    """
    with collecting():
        pair = leading_eigenpair(net)
        k_c, k_mf = critical_coupling(net, g), mean_field_critical_coupling(net, g)
    rows = [structure.measure(matrix_of(net).block(b)) for b in range(net.realizations or 1)]
    measures = torch.tensor(rows, dtype=torch.float64, device=net.device)
    degree, count, outside, community = (per_network(net, column) for column in measures.T)
    participation = 1 / ((pair.vector**4).sum(-1) * (net.degree != 0).sum(-1))

    problems = {}
    if bool((pair.value <= 0).any()):
        problems["onset"] = "The network is acyclic (λ = 0), so it has no onset."
    if matrix_of(net).signed:
        problems["weights"] = "Some weights are negative, which the theory does not cover."
    if (least := float(degree.min())) < MIN_DEGREE * (1 - 1e-9):
        problems["degrees"] = (
            f"The degrees are small (effective mean {least:.3g}, below {MIN_DEGREE:g}): "
            "fluctuations delay the onset past k_c, and the theories overestimate r."
        )
    if (least := float(participation.min())) < MIN_PARTICIPATION and "onset" not in problems:
        problems["localization"] = (
            f"The leading eigenvector is localized on {least:.1%} of the nodes: k_c marks where "
            "those lock, and the rest of the network synchronizes much later."
        )
    if (most := float(outside.max())) > structure.SIZEABLE:
        kind = "strongly connected components" if net.directed else "components"
        problems["components"] = (
            f"The network has {int(count.max())} {kind}, with {most:.0%} of the weight outside the "
            "largest: they need not share a phase, so the theories may overestimate r."
        )
    if (most := float(community.max())) > MAX_COMMUNITY_STRENGTH:
        problems["communities"] = (
            f"The network has strong communities or distant regions (strength {most:.3f}, above "
            f"{MAX_COMMUNITY_STRENGTH:g}): they lock apart, so the theories overestimate r."
        )
    gaps = (k_mf / k_c - 1).nan_to_num(0, 0).flatten()
    if (
        abs(gap := float(gaps[gaps.abs().argmax()])) > MAX_MEAN_FIELD_GAP
        and "onset" not in problems
    ):
        problems["mean_field"] = (
            f"λ is far from ⟨d²⟩/⟨d⟩: the mean field threshold k_mf is {abs(gap):.0%} too "
            f"{'high' if gap > 0 else 'low'}, so prefer k_c, and the theories that use "
            "the whole network."
        )
    if not (g.symmetric and g.unimodal):
        flaw = "unimodal" if g.symmetric else "symmetric"
        problems["distribution"] = (
            f"The frequency distribution is not {flaw}: k_c allows for that, but the paper's "
            "four theories of r assume one cluster at its centre."
        )
    measured = degree, participation, count.long(), outside, community
    notes = {name: Note.of("assumption", text, name=name) for name, text in problems.items()}
    return Diagnosis(pair.value, k_c, k_mf, *measured, notes)
