"""The best-scoring columns for some rows or columns."""

import numpy as np

from qiray.models.serving._ranking import Ranking, ranking

__all__ = ["Ranking", "best_columns", "ranking"]


def best_columns(scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of scores, the positions of the `count` largest, in order, and those scores."""
    count = min(count, scores.shape[1])
    cut = scores.shape[1] - count
    positions = (
        np.sort(np.argpartition(scores, cut, axis=1)[:, cut:], axis=1) if count else scores[:, :0].astype(int)
    )
    order = np.argsort(-np.take_along_axis(scores, positions, axis=1), axis=1, kind="stable")
    positions = np.take_along_axis(positions, order, axis=1)
    return positions, np.take_along_axis(scores, positions, axis=1)
