"""A chi-square test of draws."""

from collections import Counter

import numpy as np
from scipy import stats


def p_value(draws, weights):
    """How likely a fit this poor is, given a dict of weights by key. 0 if an impossible key was drawn."""
    counts = Counter(np.asarray(draws).tolist())
    if any(weights.get(key, 0) == 0 for key in counts):
        return 0.0
    keys = sorted((key for key in weights if weights[key]), key=weights.get)
    expected = np.array([weights[key] for key in keys], float)
    expected *= len(draws) / expected.sum()
    observed = np.array([counts[key] for key in keys])
    # Pool the rare keys, for which the statistic's approximation fails.
    rare = max(np.searchsorted(expected, 5), np.searchsorted(expected.cumsum(), 5) + 1)
    pooled = [np.append(part[rare:], part[:rare].sum()) for part in (observed, expected)]
    return stats.chisquare(*pooled).pvalue
