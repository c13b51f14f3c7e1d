"""Scoring columns for rows, and choosing the best. A position of -1 pads a list that is short."""

import numpy as np

from qiray.kernels._jit import kernel, routine, subroutine, summing_routine

_STRETCH = 128  # scores that are compared with the worst winner at once, in vector instructions


@kernel
def add_projections(
    offsets: np.ndarray, cols: np.ndarray, values: np.ndarray, factors: np.ndarray, out: np.ndarray
) -> None:
    """out += the sparse rows · factors. scipy would first copy float32 factors to float64."""
    for row in range(len(out)):
        total = out[row]
        for entry in range(offsets[row], offsets[row + 1]):
            factor, value = factors[cols[entry]], values[entry]
            for component in range(len(total)):
                total[component] += value * factor[component]


@kernel
def add_links(
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    link_offsets: np.ndarray,
    link_cols: np.ndarray,
    link_values: np.ndarray,
    scores: np.ndarray,
) -> None:
    """scores += the sparse rows · the sparse links."""
    for row in range(len(scores)):
        total = scores[row]
        for entry in range(offsets[row], offsets[row + 1]):
            col, value = cols[entry], values[entry]
            for link in range(np.uint64(link_offsets[col]), np.uint64(link_offsets[col + 1])):
                total[np.uint32(link_cols[link])] += value * link_values[link]


@kernel
def add_links_at(
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    link_offsets: np.ndarray,
    link_cols: np.ndarray,
    link_values: np.ndarray,
    positions: np.ndarray,
    places: np.ndarray,
    scores: np.ndarray,
) -> None:
    """The same, for each row's distinct `positions` alone. `places` has a zero for each column."""
    for row in range(len(scores)):
        for place, position in enumerate(positions[row]):
            if position >= 0:
                places[position] = place + 1
        for entry in range(offsets[row], offsets[row + 1]):
            col = cols[entry]
            for link in range(np.uint64(link_offsets[col]), np.uint64(link_offsets[col + 1])):
                place = places[np.uint32(link_cols[link])]
                if place:
                    scores[row, place - 1] += values[entry] * link_values[link]
        for position in positions[row]:
            if position >= 0:
                places[position] = 0


@kernel
def score_at(coordinates: np.ndarray, factors: np.ndarray, positions: np.ndarray, scores: np.ndarray) -> None:
    """Each row's coordinates · the factors at its `positions`, summed in float64."""
    for row in range(len(positions)):
        for place, position in enumerate(positions[row]):
            scores[row, place] = _dot(coordinates[row], factors[position]) if position >= 0 else -np.inf


@kernel
def shortlist(
    scores: np.ndarray,
    barred: np.ndarray,
    offsets: np.ndarray,
    excluded: np.ndarray,
    positions: np.ndarray,
    best: np.ndarray,
) -> None:
    """Each row's largest scores, the smallest of them first; of equal scores, the earliest.

    Never a column in `barred`, or in the row's part of `excluded`. Overwrites `scores`.
    """
    width = scores.shape[1]
    for row in range(len(scores)):
        line, heap, held = scores[row], best[row], positions[row]
        for col in barred:
            line[col] = -np.inf
        for col in excluded[offsets[row] : offsets[row + 1]]:
            line[col] = -np.inf
        for place in range(len(heap)):
            heap[place], held[place] = -np.inf, -1
        for start in range(0, width, _STRETCH):
            stretch = line[start : start + _STRETCH]
            if _any_above(stretch, heap[0]):
                for step in range(len(stretch)):
                    if stretch[step] > heap[0]:
                        _replace_worst(heap, held, stretch[step], start + step)


@kernel
def search_longest_first(
    coordinates: np.ndarray,
    factors: np.ndarray,
    order: np.ndarray,
    lengths: np.ndarray,
    extras: np.ndarray,
    most: float,
    budget: int,
    held: np.ndarray,
    heap: np.ndarray,
) -> bool:
    """One row's largest coordinates · factors + `extras`, as a heap. False if that needs too many products.

    `lengths` are those of the factors in `order`, and descend; no extra is above `most`. By Cauchy and
    Schwarz, most columns are too short to win.
    """
    size = np.sqrt(_dot(coordinates, coordinates) + 1e-300) * (1 + 1e-6)
    for place in range(len(heap)):
        heap[place], held[place] = -np.inf, -1
    used = 0
    for place in range(len(order)):
        col, bound = order[place], size * lengths[place]
        if bound + most < heap[0]:
            break
        if bound + extras[col] < heap[0] or extras[col] == -np.inf:
            continue
        used += 1
        # The first columns settle the winners' level, which shows early how far the search would go.
        if used > budget or (used == budget // 8 and size * lengths[budget] >= heap[0]):
            return False
        score = _dot(coordinates, factors[col]) + extras[col]
        if _worse(heap[0], held[0], score, col):
            _replace_worst(heap, held, score, col)
    return True


@subroutine
def _replace_worst(heap: np.ndarray, held: np.ndarray, score: float, position: int) -> None:
    """In a heap whose root has the smallest score, and of equal ones the latest position."""
    node = 0
    while 2 * node + 1 < len(heap):
        child = 2 * node + 1
        if child + 1 < len(heap) and _worse(heap[child + 1], held[child + 1], heap[child], held[child]):
            child += 1
        if not _worse(heap[child], held[child], score, position):
            break
        heap[node], held[node], node = heap[child], held[child], child
    heap[node], held[node] = score, position


@routine
def _worse(score: float, position: int, other_score: float, other_position: int) -> bool:
    return score < other_score or (score == other_score and position > other_position)


@routine
def _any_above(scores: np.ndarray, threshold: float) -> bool:
    found = False
    for place in range(len(scores)):
        found |= scores[place] > threshold
    return found


@summing_routine
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for place in range(len(first)):
        total += first[place] * second[place]
    return total
