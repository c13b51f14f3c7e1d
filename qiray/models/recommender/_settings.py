"""What a recommender's search chooses."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from qiray._errors import InputError
from qiray._portable import PortableResult
from qiray.data._keys import brief
from qiray.data._values import as_count

_RANGES = {
    "taper": (0, 4),
    "tilt": (-1, 1),
    "neighbor_weight": (0, 1e12),
    "source_discount": (0, 2),
    "target_discount": (0, 2),
    "shrinkage": (0, 1e6),
    "popularity_weight": (0, 1e12),
}


@dataclass(frozen=True)
class RecommenderSettings(PortableResult):
    """How a recommender blends its three parts. docs/recommender.md has the formula.

    A column's *degree* is the sum of its entries' weights: by default, how many rows have it.

    Attributes:
        rank: The most components that the low-rank part has.
        taper: How much less the weaker components count; at 0 all count the same.
        tilt: The power of a column's degree by which its low-rank score is multiplied.
        neighbor_weight: The weight of the neighbours: columns that share rows with the row's own.
        source_discount: The power of its degree by which an entry's vote for its neighbours is divided.
        target_discount: The power of its degree by which a neighbour's votes are divided.
        shrinkage: Added to both of those degrees, so that a rare column's few rows count for less.
        popularity_weight: The weight of a column's share of all entries.
    """

    rank: int = 64
    taper: float = 0.5
    tilt: float = 0.0
    neighbor_weight: float = 2.0
    source_discount: float = 0.75
    target_discount: float = 0.3
    shrinkage: float = 10.0
    popularity_weight: float = 0.1

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", as_count(self.rank, "rank", least=0, most=4096))
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(f"{name} must be a number from {least} to {most:g}, not {brief(value)}")
            object.__setattr__(self, name, float(value))


def as_settings(given: object) -> RecommenderSettings:
    if isinstance(given, RecommenderSettings):
        return given
    names = [field.name for field in dataclasses.fields(RecommenderSettings)]
    if not isinstance(given, Mapping):
        raise InputError(f"settings must be another model's .settings or a dict, not {brief(given)}")
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"there is no setting {brief(unknown[0])}; there are {', '.join(names)}")
    return RecommenderSettings(**given)
