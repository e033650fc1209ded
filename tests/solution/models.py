"""Small problems that both methods solve, and their solutions by other means."""

import numpy as np

METHODS = ["krylov", "stiff"]


class Modes:
    """A0 and A1 with the same eigenvectors, so that u = Q exp(t (a + ε b)) Qᵀ u0 and ‖u0‖ = 1."""

    def __init__(self, size=12):
        # A sine transform: unlike random numbers, the same with every numpy.
        k = np.arange(1, size + 1)
        self.Q = np.sqrt(2 / (size + 1)) * np.sin(np.pi * np.outer(k, k) / (size + 1))
        self.a, self.b = -(k**2) / size, -1 - np.cos(k)
        self.A = [self.Q * rates @ self.Q.T for rates in (self.a, self.b)]
        self.u0, self.C = np.eye(size)[0], np.eye(size)[[0, 1]]

    def state(self, t, eps, order=0):
        return self.Q @ ((t * self.b) ** order * np.exp(t * (self.a + eps * self.b)) * self.Q[0])


def rod(size=30):
    """Diffusion, advection and a local loss, which do not commute; u0 of norm 1; two sensors."""
    up, x = np.eye(size, k=1), np.linspace(0, 1, size)
    matrices = 4 * (up + up.T - 2 * np.eye(size)), up.T - up, -np.diag(1.0 * (x > 0.4))
    u0 = np.exp(-40 * (x - 0.4) ** 2)
    return matrices, u0 / np.linalg.norm(u0), np.eye(size)[[size // 3, size // 2]]
