"""Why a column has its score."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qiray._display import html_facts, html_panel, html_table
from qiray._portable import PortableResult

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, eq=False)
class Explanation(PortableResult):
    """A score, taken apart: it is `contributions.sum() + popularity`.

    Attributes:
        score: What `predict` and `recommend` give.
        keys: The columns of the row's entries that count, from the largest contribution down.
        contributions: What the score would lose without each of those entries.
        popularity: What the column gets from every row, even an empty one.
    """

    score: float
    keys: np.ndarray
    contributions: np.ndarray
    popularity: float

    def to_arrow(self) -> "pa.Table":
        """The entries' part as a table.

        Returns:
            One record for each entry: `key` and `contribution`.
        """
        import pyarrow as pa

        return pa.table({"key": self.keys, "contribution": self.contributions})

    def _repr_html_(self) -> str:
        entries = zip(self.keys, self.contributions, strict=True)
        return html_panel(
            "Explanation",
            html_facts({"score": self.score, "from popularity": self.popularity}),
            html_table(["entry", "contribution"], entries, total=len(self.keys)),
        )
