"""What a careful user would write without this library."""

import warnings

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torchdiffeq import odeint


def scipy_rk4(
    a: sparse.csr_array, omega: np.ndarray, k: np.ndarray, theta0: np.ndarray, dt: float, steps: int
) -> np.ndarray:
    """Step all the couplings as the columns of one CSR product, in float32. Gives `(K, N)`."""
    a, k, count = a.astype(np.float32), k.astype(np.float32), len(k)

    def rate(theta: np.ndarray) -> np.ndarray:
        sin, cos = np.sin(theta), np.cos(theta)
        if count == 1:  # SciPy's product with a vector is faster than with two columns
            return omega[:, None] + k * (cos * (a @ sin) - sin * (a @ cos))
        sums = a @ np.hstack([sin, cos])
        return omega[:, None] + k * (cos * sums[:, :count] - sin * sums[:, count:])

    theta = np.repeat(theta0[:, None], count, 1)
    for _ in range(steps):
        k1 = rate(theta)
        k2 = rate(theta + dt / 2 * k1)
        k3 = rate(theta + dt / 2 * k2)
        theta = theta + dt / 6 * (k1 + 2 * (k2 + k3) + rate(theta + dt * k3))
    return theta.T


def torch_csr(a: sparse.csr_array, device: torch.device) -> Tensor:
    """Give a float32 CSR tensor with int32 indices."""
    with warnings.catch_warnings(action="ignore"):
        parts = (torch.from_numpy(x) for x in (a.indptr, a.indices, a.data.astype(np.float32)))
        return torch.sparse_csr_tensor(next(parts), next(parts), next(parts), a.shape).to(device)


def torch_rk4(a: Tensor, omega: Tensor, k: Tensor, theta0: Tensor, dt: float, steps: int) -> Tensor:
    """The same steps with a CSR or dense tensor and torchdiffeq."""
    k = k.float()

    def rate(t: Tensor, theta: Tensor) -> Tensor:
        sin, cos = theta.sin(), theta.cos()
        sum_sin, sum_cos = (a @ torch.cat([sin, cos], 1)).chunk(2, 1)
        return omega[:, None] + k * (cos * sum_sin - sin * sum_cos)

    t = torch.tensor([0.0, dt * steps], device=omega.device)
    return odeint(
        rate, theta0[:, None].repeat(1, len(k)), t, method="rk4", options={"step_size": dt}
    )[-1].T
