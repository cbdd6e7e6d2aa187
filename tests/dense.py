"""Every method again, in dense NumPy, straight from its formulas. Members are columns here.

Only the standard normal draws are shared with the package, since a stochastic filter's members
cannot be compared without them.
"""

import dataclasses

import jax
import numpy as np
import scipy.optimize
import scipy.stats
from numpy.linalg import inv

from jaxda.foundation.random import normal


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def shrinkage(kind, ensemble, target):
    members, n = ensemble.shape
    P, nu = np.atleast_2d(np.cov(ensemble.T)), members - 1
    t1, t2 = np.trace(P), np.sum(P**2)
    distance = np.sum((P - t1 / np.trace(target) * target) ** 2)
    if kind == "lw":
        C = P * nu / members
        scatter = sum(np.sum((C - np.outer(u, u)) ** 2) for u in ensemble - ensemble.mean(0))
        return np.clip(scatter / (nu**2 * distance), 0, 1)
    if kind == "oas":
        return np.clip(((1 - 2 / n) * t2 + t1**2) / ((nu + 1 - 2 / n) * distance), 0, 1)
    return np.clip(((nu - 2) / nu * t2 + t1**2) / ((nu + 2) * distance), 0, 1)


def gaspari_cohn(distance):
    r = np.asarray(distance) / 1.82
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r + 1e-300)
    return np.where(r < 1, inner, np.where(r < 2, np.maximum(outer, 0), 0))


@dataclasses.dataclass
class Dense:
    """One analysis problem. Each method returns (members as rows, log-likelihood)."""

    ensemble: np.ndarray
    values: np.ndarray
    observe: object
    jacobian: object
    covariance: np.ndarray
    key: object

    def __post_init__(self):
        self.present = present = ~np.isnan(self.values)
        self.X, (self.N, self.n) = self.ensemble.T, self.ensemble.shape
        self.mean = self.X.mean(1)
        self.U = self.X - self.mean[:, None]
        self.S = self.U / np.sqrt(self.N - 1)
        self.P = self.S @ self.S.T
        self.y, self.R = self.values[present], self.covariance[np.ix_(present, present)]
        self.H = self.jacobian(self.mean)[present]
        self.HX = np.array([self.observe(x)[present] for x in self.ensemble]).T
        self.Y = self.HX - self.HX.mean(1, keepdims=True)
        self.V, self.d = self.Y / np.sqrt(self.N - 1), self.y - self.HX.mean(1)

    def log_likelihood(self, HBH):
        return scipy.stats.multivariate_normal(cov=self.R + HBH).logpdf(self.d)

    def perturbed(self):
        draws = np.asarray(normal(self.key, (self.N, len(self.values)), float))[:, self.present].T
        noise = np.linalg.cholesky(self.R) @ draws
        return self.y[:, None] + noise - noise.mean(1, keepdims=True) - self.HX

    def halved(self):
        return self.d[:, None] - self.Y / 2

    def gain_update(self, BH, HBH, D):
        return (self.X + BH @ inv(self.R + HBH) @ D).T, self.log_likelihood(HBH)

    def with_covariance(self, B, D):
        return self.gain_update(B @ self.H.T, self.H @ B @ self.H.T, D)

    def transformed(self, w, T, HBH):
        return ((self.mean + self.U @ w)[:, None] + self.U @ T).T, self.log_likelihood(HBH)

    def shrunk(self, target=None, gamma=None):
        """φ and δ."""
        target = np.eye(self.n) if target is None else target
        gamma = shrinkage("rblw", self.ensemble, target) if gamma is None else gamma
        return gamma * np.trace(self.P) / np.trace(target), 1 - gamma

    def extended(self, count, phi, delta):
        first, second = jax.random.split(jax.random.fold_in(self.key, 1))
        xi1, xi2 = normal(first, (count, self.n), float), normal(second, (count, self.N), float)
        synthetic = np.sqrt(phi) * np.asarray(xi1).T + np.sqrt(delta) * self.S @ np.asarray(xi2).T
        return np.hstack([self.U, synthetic])

    def enkf(self):
        return self.gain_update(self.S @ self.V.T, self.V @ self.V.T, self.perturbed())

    def denkf(self):
        return self.gain_update(self.S @ self.V.T, self.V @ self.V.T, self.halved())

    def etkf(self):
        A = np.eye(self.N) + self.V.T @ inv(self.R) @ self.V
        w = inv(A) @ self.V.T @ inv(self.R) @ self.d / np.sqrt(self.N - 1)
        return self.transformed(w, power(A, -0.5), self.V @ self.V.T)

    def ensrf(self):
        weights = self.V.T @ inv(self.R + self.V @ self.V.T)
        T = power(np.eye(self.N) - weights @ self.V, 0.5)
        return self.transformed(weights @ self.d / np.sqrt(self.N - 1), T, self.V @ self.V.T)

    def enkf_fs(self, synthetic=0, gamma=None):
        phi, delta = self.shrunk(gamma=gamma)
        E = np.sqrt(delta / (self.N + synthetic - 1)) * self.extended(synthetic, phi, delta)
        return self.with_covariance(phi * np.eye(self.n) + E @ E.T, self.perturbed())

    def enkf_rs(self, synthetic=None, gamma=None):
        phi, delta = self.shrunk(gamma=gamma)
        basis = self.extended(5 * self.N if synthetic is None else synthetic, phi, delta)
        Q = self.H @ basis
        prior = basis.T @ np.linalg.pinv(phi * np.eye(self.n) + delta * self.P, 1e-12) @ basis
        weights = np.linalg.pinv(prior + Q.T @ inv(self.R) @ Q, 1e-12) @ Q.T @ inv(self.R)
        HBH = Q @ np.linalg.pinv(prior, 1e-12) @ Q.T
        return (self.X + basis @ weights @ self.perturbed()).T, self.log_likelihood(HBH)

    def dual_cost(self, zeta):
        misfit = self.d @ inv(self.R + self.Y @ self.Y.T / zeta) @ self.d
        return misfit + (1 + 1 / self.N) * zeta + self.N * np.log(self.N / zeta) - self.N

    def primal_cost(self, w):
        miss = self.y - self.observe(self.mean + self.U @ w)[self.present]
        return miss @ inv(self.R) @ miss / 2 + self.N / 2 * np.log(1 + 1 / self.N + w @ w)

    def best_zeta(self):
        grid = np.geomspace(1e-8, self.N / (1 + 1 / self.N), 800)
        best = np.argmin([self.dual_cost(zeta) for zeta in grid])
        bounds = grid[best - 1], grid[min(best + 1, 799)]
        options = {"xatol": 1e-14}
        return scipy.optimize.minimize_scalar(self.dual_cost, bounds=bounds, options=options).x

    def enkf_du(self):
        zeta = self.best_zeta()
        A = self.Y.T @ inv(self.R) @ self.Y + zeta * np.eye(self.N)
        w = inv(A) @ self.Y.T @ inv(self.R) @ self.d
        return self.transformed(w, power(A / (self.N - 1), -0.5), self.Y @ self.Y.T / zeta)

    def enkf_n(self):
        starts = [np.zeros(self.N), np.linalg.pinv(self.Y) @ self.d]
        ends = [
            scipy.optimize.minimize(self.primal_cost, w, jac="3-point", tol=1e-11) for w in starts
        ]
        w = min(ends, key=lambda end: end.fun).x
        size = 1 + 1 / self.N + w @ w
        prior = self.N * (size * np.eye(self.N) - 2 * np.outer(w, w)) / size**2
        hessian = self.Y.T @ inv(self.R) @ self.Y + prior
        T = power(hessian / (self.N - 1), -0.5)
        return self.transformed(w, T, self.Y @ self.Y.T * size / self.N)

    # Localized: `tapers` are ρ between state and observations, and among the observations.

    def _tapers(self, tapers):
        if tapers is None:
            return np.ones((self.n, len(self.y))), 1
        return tapers[0][:, self.present], tapers[1][np.ix_(self.present, self.present)]

    def enkf_ls(self, tapers=None):
        (across, among), (phi, delta) = self._tapers(tapers), self.shrunk()
        BH = delta * across * (self.S @ self.V.T) + phi * self.H.T
        HBH = delta * among * (self.V @ self.V.T) + phi * self.H @ self.H.T
        return self.gain_update(BH, HBH, self.halved())

    def ldenkf(self, tapers=None):
        return self.letkf(tapers, lambda A: (np.eye(self.N) + inv(A)) / 2)

    def letkf(self, tapers=None, transform=lambda A: power(A, -0.5)):
        across, among = self._tapers(tapers)
        members = np.empty((self.N, self.n))
        for i, rho in enumerate(across):
            precision = np.sqrt(np.outer(rho, rho)) * inv(self.R)
            A = np.eye(self.N) + self.V.T @ precision @ self.V
            shift = self.S[i] @ inv(A) @ self.V.T @ precision @ self.d
            members[:, i] = self.mean[i] + shift + self.U[i] @ transform(A)
        return members, self.log_likelihood(among * (self.V @ self.V.T))
