"""The algorithms of *Quantum-Inspired Algorithms from Randomized Numerical Linear Algebra*, step by step.

The paper is by Chepurko, Clarkson, Horesh, Lin and Woodruff. These functions are for studying and reproducing
it. For an answer whose accuracy is checked, use `qiray.ridge` and `qiray.low_rank`.
"""

from qiray.paper._factors import LowRankFactors
from qiray.paper._length_squared import len_sq_sample
from qiray.paper._leverage import Samp, lev_sample, mat_vec_sampler
from qiray.paper._low_rank import build_low_rank_factors
from qiray.paper._ridge import RidgeSolution, ridge_reg_dyn
from qiray.paper._sampling_matrix import SamplingMatrix

__all__ = [
    "LowRankFactors",
    "RidgeSolution",
    "Samp",
    "SamplingMatrix",
    "build_low_rank_factors",
    "len_sq_sample",
    "lev_sample",
    "mat_vec_sampler",
    "ridge_reg_dyn",
]
