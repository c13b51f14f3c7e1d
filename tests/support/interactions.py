"""Who chose what: public and generated matrices, split for recommending, and read without qiray."""

import numpy as np
from scipy.sparse import csr_array


def from_pairs(rows, cols, values=None):
    """With the ids on each axis numbered in their order."""
    positions = [np.unique(ids, return_inverse=True)[1] for ids in (rows, cols)]
    return csr_array((np.ones(len(rows)) if values is None else values, positions))


def held_out(matrix, rng=0, parts=5):
    """The matrix without a random fifth of each row, rounded down, and that fifth."""
    entries, lengths = matrix.tocoo(), np.diff(matrix.indptr)
    order = np.lexsort((np.random.default_rng(rng).random(matrix.nnz), entries.row))
    is_test = np.zeros(matrix.nnz, bool)
    is_test[order] = np.arange(matrix.nnz) - matrix.indptr[entries.row] < (lengths // parts)[entries.row]
    return tuple(
        csr_array((entries.data[part], (entries.row[part], entries.col[part])), shape=matrix.shape)
        for part in (~is_test, is_test)
    )


def _lists(path):
    """The first number of each line, its line number, and each of the numbers that follow."""
    lines = [np.array(line.split(), int) for line in path.read_text().splitlines()]
    lengths = [len(line) - 1 for line in lines]
    firsts = np.repeat([line[0] for line in lines], lengths)
    return firsts, np.arange(len(lines)).repeat(lengths), np.concatenate([line[1:] for line in lines])


def gowalla(data):
    """The standard split."""
    parts = (_lists(data / f"gowalla/{name}.txt") for name in ("train", "test"))
    return tuple(csr_array((np.ones(len(i)), (u, i)), shape=(29_858, 40_981)) for u, _, i in parts)


def citeulike(data):
    return held_out(from_pairs(*_lists(data / "citeulike-a/users.dat")[1:]))


def lastfm(data):
    return held_out(from_pairs(*np.loadtxt(data / "lastfm-2k/user_artists.dat", skiprows=1).T))


def timed_movietweetings(data):
    """Users, movies and times, in the order of the times."""
    text = (data / "movietweetings-100k/ratings.dat").read_text()
    table = np.array([line.split("::") for line in text.splitlines()]).astype(int)
    return table[np.argsort(table[:, 3], kind="stable")].T[[0, 1, 3]]


def movietweetings(data):
    return held_out(from_pairs(*timed_movietweetings(data)[:2]))


def tastes(rows=300, groups=4, size=25, length=10, rng=0):
    """Row i has `length` ratings among the columns of group i % `groups`, which lie side by side."""
    rng = np.random.default_rng(rng)
    cols = np.array([row % groups * size + rng.choice(size, length, replace=False) for row in range(rows)])
    values = rng.integers(1, 6, cols.size).astype(float)
    return csr_array((values, (np.arange(rows).repeat(length), cols.ravel())), shape=(rows, groups * size))
