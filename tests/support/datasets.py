"""The public data sets as plain matrices, read without qiray."""

from functools import cache

import numpy as np
from scipy.sparse import csr_array


@cache
def movielens(data):
    """610 × 9,724, with users and movies in the order of their ids."""
    users, movies, ratings = np.loadtxt(data / "ml-latest-small/ratings.csv", delimiter=",", skiprows=1).T[:3]
    return csr_array((ratings, [np.unique(ids, return_inverse=True)[1] for ids in (users, movies)]))


@cache
def kos(data):
    """3,430 × 6,906."""
    documents, words, counts = np.loadtxt(data / "kos/docword.kos.txt", skiprows=3, dtype=np.int32).T
    return csr_array((counts.astype(float), (documents - 1, words - 1)))


@cache
def real_table(data, name):
    """The features and target of "protein", "keggundirected", "gas", "year", "housing" or "spectra"."""
    if name == "spectra":
        files = data / "wide/train_spectra.csv", data / "wide/train_hplc.csv"
        return tuple(np.loadtxt(file, delimiter=",", skiprows=1) for file in files)
    if name == "year":
        table = np.loadtxt(data / "tall/YearPredictionMSD_1176.csv", delimiter=",")
        return table[:, 1:].copy(), table[:, 0].copy()
    if name == "housing":
        file = data / "tall/california_housing.csv"
        table = np.genfromtxt(file, delimiter=",", skip_header=1, usecols=range(9))
        table = table[~np.isnan(table).any(axis=1)]
    else:
        table = np.loadtxt(data / f"tall/{name}.csv.gz", delimiter=",")
    return table[:, :-1].copy(), table[:, -1].copy()
