"""Whether a sample of frequencies fits its distribution."""

from torch import Tensor

from torchkura.base.errors import warn
from torchkura.frequencies.distribution import FrequencyDistribution

_OF_THE_THEORIES = (
    "k_c and the theories that use that distribution (FDA, PT and MF) may be off; the simulation "
    "and the other theories use the frequencies themselves"
)


def check_fit(omega: Tensor, g: FrequencyDistribution, consequence: str = _OF_THE_THEORIES) -> None:
    """Warn where given frequencies are unlikely to have come from g, and say what follows."""
    from scipy import stats  # slow to import

    sample = omega.detach().reshape(-1, omega.shape[-1])[0].cpu().double().numpy()
    reference = g.sample(20_000, seed=0, dtype=omega.dtype).double().numpy()
    if (chance := stats.ks_2samp(sample, reference, method="asymp").pvalue) < 1e-3:
        warn(
            "other_distribution",
            f"the frequencies do not follow {g} (Kolmogorov–Smirnov p = {chance:.0e}), so "
            f"{consequence}",
        )
