"""Slow references written from the definitions, with nothing from the package."""

import numpy as np
import scipy.sparse

SELECTIONS = ["norm", "uniform", "shuffle", "cyclic"]


def block_circulant(A):
    n3 = A.shape[2]
    return np.block([[A[:, :, (i - j) % n3] for j in range(n3)] for i in range(n3)])


def stack(A):
    return np.vstack([A[:, :, k] for k in range(A.shape[2])])


def unstack(matrix, n3):
    return np.stack(np.split(matrix, n3), axis=2)


def product(A, B):
    return unstack(block_circulant(A) @ stack(B), A.shape[2])


def direct(A, B, alpha=0.0, weights=None):
    """Return the weighted ridge solution of least norm."""
    if weights is not None:
        A, B = (np.sqrt(weights)[:, None, None] * tensor for tensor in (A, B))
    matrix, targets = block_circulant(A), stack(B)
    if alpha:
        matrix = np.vstack([matrix, np.sqrt(alpha) * np.eye(matrix.shape[1])])
        targets = np.vstack([targets, np.zeros((matrix.shape[1], B.shape[1]))])
    return unstack(np.linalg.lstsq(matrix, targets, rcond=1e-12)[0], A.shape[2])


def paper_damping(A, floor, scale, noise_level):
    energy = np.sum(np.abs(np.fft.fft(A)) ** 2, axis=(0, 1))
    return floor + scale * np.sum(np.square(noise_level)) * energy / len(A)


def damped_inverse(row, damping):
    """Return a* (a a* + lambda)^+ for the block-circulant matrix a of one row."""
    tube = np.fft.ifft(np.broadcast_to(damping, len(row)))
    gram = row @ row.conj().T + block_circulant(tube[None, None])
    return row.conj().T @ np.linalg.pinv(gram, 1e-13)


def iterates(A, B, rows, omega=1.0, damping=0.0, start=None):
    """Return the start and every iterate of SD-TRK."""
    n2, n3 = A.shape[1:]
    x = np.zeros((n2 * n3, B.shape[1])) if start is None else stack(start)
    path = [x]
    for i in rows:
        row = block_circulant(A[[i]])
        x = x - omega * damped_inverse(row, damping) @ (row @ x - stack(B[[i]]))
        path.append(x)
    return np.array([unstack(x, n3) for x in path])


def gaussian(seed, *shapes, is_complex=False):
    """Return one random tensor for each shape."""
    rng = np.random.default_rng(seed)
    tensors = [rng.standard_normal(shape) for shape in shapes]
    if is_complex:
        tensors = [t + 1j * rng.standard_normal(t.shape) for t in tensors]
    return tensors


def noisy_system(n1=40, n2=4, n3=6, n4=2, noise=0.1, seed=0):
    """Return X, y and the true coefficients."""
    X, coef, error = gaussian(seed, (n1, n2, n3), (n2, n4, n3), (n1, n4, n3))
    clean = np.einsum("ijk,jlk->ilk", np.fft.fft(X), np.fft.fft(coef))
    return X, np.fft.ifft(clean).real + noise * error, coef


def gap(estimate, reference):
    return np.linalg.norm(estimate - reference) / np.linalg.norm(reference)


def block_iterates(A, B, blocks, omega=1.0, damping=0.0, columns=None):
    """Return every iterate of block steps, each after a column step if given."""
    n3, z = A.shape[2], stack(B) * (columns is not None)
    path = [np.zeros((A.shape[1] * n3, B.shape[1]))]
    for step, rows in enumerate(blocks):
        if columns is not None:
            column = block_circulant(A[:, [columns[step]]])
            z = z - column @ np.linalg.pinv(column, 1e-13) @ z
        a, b = block_circulant(A[rows]), stack((B - unstack(z, n3))[rows])
        tube = np.fft.ifft(np.broadcast_to(damping, n3))
        added = block_circulant(np.eye(len(rows))[:, :, None] * tube)
        inverse = a.conj().T @ np.linalg.pinv(a @ a.conj().T + added, 1e-12)
        path.append(path[-1] + omega * inverse @ (b - a @ path[-1]))
    return np.array([unstack(x, n3) for x in path])


def lagged(X, lags, fill):
    """Return the matrix whose column (c, l) is channel c, delayed by lag l."""
    times = np.arange(len(X))[:, None] - np.arange(lags[0], lags[1] + 1)
    inside = (times >= 0) & (times < len(X))
    values = np.where(inside[..., None], X[times.clip(0, len(X) - 1)], fill)
    return values.swapaxes(1, 2).reshape(len(X), -1)


def fine_scan(n, n_angles, noise):
    """A scan matrix, noisy data from a grid twice as fine, and the n × n image."""

    def matrix(fineness):
        centres = (np.indices((fineness * n,) * 2).reshape(2, -1) + 0.5) / fineness
        views, pixels = [], np.tile(np.arange(centres.shape[1]), 2)
        for angle in np.linspace(0, np.pi, n_angles, endpoint=False):
            places = np.array([np.cos(angle), np.sin(angle)]) @ (centres - n / 2)
            ray, share = np.divmod(places + 0.75 * n, 1)
            at = np.r_[ray, ray + 1].astype(int), pixels
            shape = 3 * n // 2 + 1, centres.shape[1]
            views.append(scipy.sparse.csr_array((np.r_[1 - share, share], at), shape))
        return scipy.sparse.vstack(views, "csr") / fineness**2

    down, across = np.mgrid[-1 : 1 : 2j * n, -1 : 1 : 2j * n]
    fine = (np.hypot(down, across) < 0.8) - 0.6 * (np.hypot(down - 0.2, across) < 0.3)
    b = matrix(2) @ fine.ravel()
    b += noise * np.sqrt(np.mean(b**2)) * np.random.default_rng(0).normal(size=len(b))
    return matrix(1), b, fine.reshape(n, 2, n, 2).mean(axis=(1, 3))


AWKWARD = ["factor", "offset", "powers", "smooth", "heavy"]


def awkward(kind, shape, rng):
    """Return X and weights in which a few directions or one row dwarf the rest."""
    X, weights = rng.normal(size=shape), np.ones(shape[0])
    if kind == "factor":
        X += 10 * rng.normal(size=(shape[0], 1, *shape[2:]))
    if kind == "offset":
        X += 30
    if kind == "powers":
        powers = 1 + np.arange(shape[1]) % 3
        bases = rng.uniform(1, 3, shape).take(np.arange(shape[1]) // 3, axis=1)
        X = (bases.swapaxes(1, -1) ** powers).swapaxes(1, -1)
    if kind == "smooth":
        X = X.cumsum(axis=1)
    if kind == "heavy":
        weights[0] = 1e6 + 0.5
    return X, weights
