"""Algorithm 1 for the elastic net, transcribed in the paper's own notation: samples and atoms are columns."""

import numpy as np


def project(D):
    return D / np.maximum(1, np.linalg.norm(D, axis=0))


def shrink(X, threshold):
    return np.sign(X) * np.maximum(np.abs(X) - threshold, 0)


def algorithm1(S, D0, edges, iterations, lam, mu, tau_d, gamma=0.5, epsilon=0.01, floor=1.0, **variant):
    """`edges[t]` lists round t's (src, dst) pairs. Returns each agent's dictionary and codes."""
    n = len(S)
    D = [D0.copy() for _ in S]
    X = [np.zeros((D0.shape[1], s.shape[1])) for s in S]

    def grad(i, Di, Xi):
        return (Di @ Xi - S[i]) @ Xi.T

    phi, Theta, tau = np.ones(n), [grad(i, D[i], X[i]) for i in range(n)], [0.0] * n
    gamma0 = gamma
    for nu in range(iterations):
        if "power" in variant:
            gamma = gamma0 / (nu + 1) ** variant["power"]
        U, X_next = [], []
        for i in range(n):
            target = project(D[i] - n * Theta[i] / tau_d)
            if variant.get("exact_dictionary"):
                step = 1 / (tau_d + np.linalg.norm(X[i], 2) ** 2)
                for _ in range(200):
                    slope = (
                        grad(i, target, X[i]) + n * Theta[i] - grad(i, D[i], X[i]) + tau_d * (target - D[i])
                    )
                    target = project(target - step * slope)
            U.append(D[i] + gamma * (target - D[i]))
            L = np.linalg.norm(U[i], 2) ** 2
            tau[i] = {
                "lipschitz": max(L, floor),
                "constant": max(D0.shape[1], floor),
                "band": max(L, floor, min(tau[i], L + mu / 2)),
            }[variant.get("rule", "lipschitz")]
            t = tau[i]
            Z = t / (mu + t) * shrink(X[i] - U[i].T @ (U[i] @ X[i] - S[i]) / t, lam / t)
            if variant.get("exact_codes"):
                for _ in range(60):
                    slope = U[i].T @ (U[i] @ Z - S[i]) + t * (Z - X[i])
                    Z = shrink(Z - slope / (L + t), lam / (L + t)) / (1 + mu / (L + t))
            X_next.append(Z)

        A = np.eye(n)
        for src, dst in edges[nu % len(edges)]:
            A[dst, src] = 1
        A /= A.sum(axis=0)
        phi_next = A @ phi
        D_next = [sum(A[i, j] * phi[j] * U[j] for j in range(n)) / phi_next[i] for i in range(n)]
        Theta = [
            (
                sum(A[i, j] * phi[j] * Theta[j] for j in range(n))
                + grad(i, D_next[i], X_next[i])
                - grad(i, D[i], X[i])
            )
            / phi_next[i]
            for i in range(n)
        ]
        D, X, phi, gamma = D_next, X_next, phi_next, gamma * (1 - epsilon * gamma)
    return D, X


def measures(S, D, X, lam, mu):
    """The objective, the consensus error and the stationarity, at the mean dictionary."""
    mean, S, X = np.mean(D, axis=0), np.hstack(S), np.hstack(X)
    residual = mean @ X - S
    objective = 0.5 * np.square(residual).sum() + lam * np.abs(X).sum() + mu / 2 * np.square(X).sum()
    on_atoms = np.abs(project(mean - residual @ X.T) - mean).max()
    on_codes = np.abs(shrink(X - mean.T @ residual, lam) / (1 + mu) - X).max()
    return objective, np.abs(np.array(D) - mean).max(), max(on_atoms, on_codes)
