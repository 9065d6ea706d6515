"""A centralised solver that shares no code with the product: coordinate descent on both factors."""

import numpy as np
from scipy.optimize import nnls


def best_codes(samples, atoms, l1, l2, codes=None, sweeps=300):
    gram, products = atoms @ atoms.T, atoms @ samples.T
    codes = np.zeros_like(products) if codes is None else codes.T.copy()
    for _ in range(sweeps):
        for k in range(len(atoms)):
            pull = products[k] - gram[k] @ codes + gram[k, k] * codes[k]
            shrunk = pull - pull.clip(-l1, l1)
            codes[k] = shrunk / max(gram[k, k] + l2, 1e-300)
    return codes.T


def best_nonnegative_codes(samples, atoms, l1, l2):
    """Exact: on the orthant the l1 term is linear, so each code is a non-negative least squares problem."""
    root = np.linalg.cholesky(atoms @ atoms.T + l2 * np.eye(len(atoms)))
    return np.array([nnls(root.T, target)[0] for target in np.linalg.solve(root, atoms @ samples.T - l1).T])


def objective(samples, atoms, codes, l1, l2):
    return (
        0.5 * np.square(samples - codes @ atoms).sum()
        + l1 * np.abs(codes).sum()
        + l2 / 2 * np.square(codes).sum()
    )


def solve(samples, start, l1, l2, iterations=150):
    """The elastic-net objective that alternating minimisation reaches from `start`."""
    atoms, codes = start / np.linalg.norm(start, axis=1, keepdims=True), None
    for _ in range(iterations):
        codes = best_codes(samples, atoms, l1, l2, codes=codes, sweeps=4)
        gram, products = codes.T @ codes, codes.T @ samples
        for k in np.flatnonzero(np.diagonal(gram)):
            atoms[k] += (products[k] - gram[k] @ atoms) / gram[k, k]
            atoms[k] /= max(1, np.linalg.norm(atoms[k]))
    return objective(samples, atoms, best_codes(samples, atoms, l1, l2, codes=codes, sweeps=50), l1, l2)
