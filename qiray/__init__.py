"""A store for a large, changing matrix, with ridge and low-rank fits from a sample."""

from qiray._errors import AccuracyWarning, InputError, QirayError

__version__ = "0.1.0"
__all__ = ["AccuracyWarning", "InputError", "QirayError"]
