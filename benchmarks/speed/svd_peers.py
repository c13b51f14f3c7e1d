"""The ways in which a careful user of scipy and scikit-learn would find leading singular vectors."""

from functools import partial

import numpy as np
from fits import Peer, precisions
from measure import median_seconds, settle, timed
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

TOLERANCES = 1, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 0.001, 0
USUAL = "svds, ARPACK"


class Judge:
    """The share of the best energy that components lose on a matrix."""

    def __init__(self, matrix, rank):
        self.matrix, self.rank = matrix, rank
        _, values, self.components = svds(matrix, rank, tol=1e-6, return_singular_vectors="vh", rng=0)
        self.best, self._tried = np.sum(values**2), {}

    def __call__(self, components):
        vectors = np.linalg.qr(components.T.astype(float)).Q
        return max(1 - np.sum((self.matrix @ vectors) ** 2) / self.best, 0)

    def ladders(self):
        """Each peer's settings, from the quickest on."""
        ladders = {}  # the surest first: its time ends the climb of one that float32 keeps from converging
        for suffix, matrix in reversed(precisions(self.matrix).items()):
            loose = partial(svds, matrix, self.rank, return_singular_vectors="vh", rng=0)
            for solver in "arpack", "propack":
                ladders[f"svds, {solver.upper()}{suffix}"] = [
                    (f"tol={tol}", partial(loose, solver=solver, tol=tol)) for tol in TOLERANCES
                ]
            randomized = partial(randomized_svd, matrix, self.rank, random_state=0)
            ladders[f"randomized_svd{suffix}"] = [
                (f"n_iter={n}", partial(randomized, n_iter=n)) for n in (0, 1, 2, 3, 5, 8, 13)
            ]
        return ladders

    def fastest(self, eps, repeats, only=None):
        """The quickest peer that keeps `eps`. With no `repeats`, by the time of the run that found it."""
        passed = []
        for name, ladder in self.ladders().items():
            for setting, work in ladder if only in (None, name) else []:
                seconds, loss = self.tried(f"{name}, {setting}", work)
                if passed and seconds > 1.3 * min(peer.seconds for peer in passed):
                    break
                if loss <= eps:
                    seconds = median_seconds(work, repeats, settle) if repeats else seconds
                    passed.append(Peer(f"{name}, {setting}", seconds, work))
                    break
        return min(passed, key=lambda peer: peer.seconds)

    def tried(self, name, work):
        """Its time and its loss, from one run."""
        if name not in self._tried:
            try:
                seconds, found = timed(work)
                self._tried[name] = seconds, self(found[2])
            except np.linalg.LinAlgError:  # PROPACK has a limit on its steps
                self._tried[name] = 0, 1
        return self._tried[name]


def warm_step(matrix, components):
    """One step of subspace iteration from an earlier model's components."""
    return np.linalg.qr(matrix.T @ (matrix @ np.ascontiguousarray(components.T, matrix.dtype)))[0].T


def warm_step_seconds(matrix, components, repeats):
    steps = (partial(warm_step, each, components) for each in precisions(matrix).values())
    return min(median_seconds(step, repeats, settle) for step in steps)
