"""The exceptions and the warning that callers can catch by name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._network.network import Network


class BoundNotMetError(RuntimeError):
    """No network within the error bound was found; `network` is the best one that was."""

    def __init__(self, message: str, network: Network) -> None:
        super().__init__(message)
        self.network = network

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.network)


class FileFormatError(ValueError):
    """A file is damaged, foreign, or from a newer version of fasttn."""


class CheckpointError(ValueError):
    """A checkpoint is unreadable, or was made for other data or settings."""


class MemoryLimitError(MemoryError):
    """The job cannot be done within the memory limit."""


class FasttnWarning(UserWarning):
    """The result is valid, but probably not what the caller hoped for."""
