"""Orthogonal matching pursuit for many samples at once, each coded only down to its noise."""

import numpy as np

from d4l_net.arrays import Array

_MOST_ATOMS = 16


def pursue(samples: Array, atoms: Array, noise_energy: float) -> tuple[Array, Array]:
    """Each sample's fit by unit atoms that leaves at most `noise_energy`, and how many atoms that took.

    Where the atoms cannot reach that, the residual's excess is kept, so a poor dictionary loses no detail.
    """
    residuals, counts = samples.copy(), np.zeros(len(samples), samples.dtype)
    unfinished = np.flatnonzero(_energies(samples) > noise_energy)
    residual, depth = samples[unfinished], min(_MOST_ATOMS, len(atoms))
    basis = np.empty(
        (len(unfinished), 0, samples.shape[1]), samples.dtype
    )  # orthonormal, of the chosen atoms
    for _ in range(depth):
        if not len(unfinished):
            break
        direction = atoms[np.abs(residual @ atoms.T).argmax(axis=1)]
        direction -= ((basis @ direction[:, :, None]).swapaxes(1, 2) @ basis)[:, 0]
        # An atom that the chosen ones already span leaves only rounding error, which must not be scaled up.
        direction /= np.sqrt(np.maximum(_energies(direction), 1e-6))[:, None]
        residual -= np.einsum("ij,ij->i", direction, residual)[:, None] * direction
        residuals[unfinished] = residual
        counts[unfinished] += 1
        more = _energies(residual) > noise_energy
        unfinished, residual = unfinished[more], residual[more]
        basis = np.concatenate([basis[more], direction[more, None]], axis=1)
    residuals[unfinished] *= (noise_energy / _energies(residual))[:, None]
    return samples - residuals, counts


def _energies(rows: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))
