"""Two populations of equal oscillators, of which one locks and the other does not.

The model is that of Abrams, Mirollo, Strogatz and Wiley (Phys. Rev. Lett. 101, 084103, 2008). It is
barely damped, and so is hard on an integrator, and it has an exact reduction to two equations.
"""

import cmath
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import odeint

import torchkura as tk

_ANGLE = 0.2  # of the second population's order parameter at the start


@dataclass(frozen=True)
class Chimera:
    """Each population pulls itself by (1 + disparity)/2, and the other by the rest."""

    disparity: float
    beta: float
    """By which the lag falls short of π/2."""
    start: float = 0.65
    """The second population's r at the start. The first begins in phase."""
    size: int = 32

    @property
    def lag(self) -> float:
        return np.pi / 2 - self.beta

    @property
    def pulls(self) -> tuple[float, float]:
        return (1 + self.disparity) / 2, (1 - self.disparity) / 2

    def network(self) -> tk.Network:
        """Give it without self-loops, which would only shift all the frequencies alike."""
        own, other = self.pulls
        a = np.kron([[own, other], [other, own]], np.ones((self.size, self.size))) / self.size
        np.fill_diagonal(a, 0)
        return tk.Network(a)

    def phases(self) -> np.ndarray:
        """Give a start on the manifold where the reduction holds: a Möbius map of a circle."""
        circle = np.exp(2j * np.pi * (np.arange(self.size) + 0.5) / self.size)
        z = self.start * np.exp(1j * _ANGLE)
        return np.r_[np.zeros(self.size), np.angle((circle + z) / (1 + z.conjugate() * circle))]

    def simulate(self, **options: Any) -> tk.Simulation:
        omega = np.zeros(2 * self.size)
        return tk.simulate(self.network(), omega, 1, theta0=self.phases(), lag=self.lag, **options)

    def exact_r(self, transient: float, duration: float) -> float:
        """Give the mean r of both populations together, from the equation for each one's Z."""
        own, other = (pull * cmath.exp(-1j * self.lag) for pull in self.pulls)

        def rate(parts: np.ndarray, _: float) -> list[float]:
            first, second = parts.view(complex).tolist()
            changes = []
            for z, z_other in ((first, second), (second, first)):
                field = own * z + other * z_other
                change = (field - field.conjugate() * z**2) / 2
                changes += [change.real, change.imag]
            return changes

        t = np.r_[0, transient + np.linspace(0, duration, 4000)]
        start = np.array([1, self.start * np.exp(1j * _ANGLE)]).view(float)
        path = odeint(rate, start, t, rtol=1e-9, atol=1e-9, mxstep=10**7)[1:].view(complex)
        return float(np.abs(path.mean(1)).mean())
