"""scikit-learn estimators. They need the `sklearn` extra."""

from qiray.models._estimators import SampledRidge, SampledSVD

__all__ = ["SampledRidge", "SampledSVD"]
