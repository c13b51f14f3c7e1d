import pytest

import qiray
from qiray.formats._labels import read_labels

HOUSING = {"target": "median_house_value", "categorical": "ocean_proximity", "missing": "mean"}


@pytest.mark.parametrize(
    ("name", "options", "shape", "nnz"),
    [
        ("ml-latest-small/ratings.csv", {}, (610, 9724), 100_836),
        ("kos/docword.kos.txt", {}, (3430, 6906), 353_160),
        ("movietweetings-100k/ratings.dat", {}, (16_554, 10_506), 100_000),
        ("tall/YearPredictionMSD_1176.csv", {"target": 0}, (1176, 90), None),
        ("tall/protein.csv.gz", {"target": -1}, (45_730, 9), None),
        ("tall/keggundirected.csv.gz", {"target": -1}, (63_608, 27), None),
        ("tall/gas.csv.gz", {"target": -1}, (2565, 128), None),
        ("tall/california_housing.csv", HOUSING, (20_640, 13), None),
        ("wide/train_spectra.csv", {}, (21, 1047), None),
        ("wide/train_hplc.csv", {}, (21, 1), None),
        ("wide/NCI60data.npy", {}, (64, 6830), None),
    ],
)
def test_loads_unedited(data, name, options, shape, nnz):
    store = qiray.Store.from_file(data / name, **options)
    assert store.shape == shape
    assert nnz in (None, store.nnz)


@pytest.mark.parametrize(
    ("name", "key", "label"),
    [
        ("ml-latest-small/movies.csv", 1, "Toy Story (1995)"),
        ("movietweetings-100k/movies.dat", "0004936", "The Bank (1915)"),
        ("kos/vocab.kos.txt", 2, "abandon"),
    ],
)
def test_labels(data, name, key, label):
    labels = read_labels(data / name)
    assert (labels.get(key), labels.notes) == (label, ())
