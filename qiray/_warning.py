"""Warning of an input at the line of the program that gave it."""

import inspect
import warnings

from qiray._errors import InputWarning


def warn_of_input(*notes: str) -> None:
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("qiray."):
        frame, depth = frame.f_back, depth + 1
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=depth)
