"""Every error and warning that qiray raises."""


class QirayError(Exception):
    """The base of all qiray errors."""


class InputError(QirayError, ValueError):
    """An argument, a batch or a file was refused."""


class UnknownKeyError(InputError, KeyError):
    """A row or column key is not in the store or the model."""

    def __str__(self) -> str:
        # KeyError would print the message in quotes.
        return Exception.__str__(self)


class EmptyStoreError(InputError):
    """There is nothing to draw from or to fit."""


class StorageError(QirayError):
    """A store's or a model's files could not be read or written."""


class StoreLockedError(StorageError):
    """Another live process holds the store."""


class UnavailableError(QirayError):
    """The store is closed, or a part of it could not be reached in time."""


class SnapshotLostError(UnavailableError):
    """A shard no longer has the version that a fit was reading."""


class AccuracyWarning(UserWarning):
    """A fit stopped short of the accuracy that was asked for."""


class InputWarning(UserWarning):
    """An input was used, but a part of it was guessed, left out or unknown."""
