"""A search's state on disk: an .npz file of arrays, and a JSON header that says what they are."""

from __future__ import annotations

import dataclasses
import json
import logging
import math
import os
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._atomic import atomic_path
from .._contraction.cores import Cores
from .._errors import CheckpointError, FasttnWarning
from .._group import Group
from .._network.archive import DAMAGE, Archive, write_member
from .._report import Step
from .problem import Result
from .state import State, Trial

FORMAT, VERSION = "fasttn checkpoint", 1

_log = logging.getLogger(__name__)
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (State, Trial, Result, Step)}
# Writing takes a fiftieth of the time at most.
_SHORTEST_INTERVAL, _INTERVAL_PER_WRITE = 1.0, 50


class Saved(NamedTuple):
    """The state, the steps so far, and the bases of the stand-in that the trials are fitted to."""

    state: State
    history: list[Step]
    bases: dict[int, np.ndarray]


class Checkpoint:
    """One file, tied to the `identity` of its data and settings. Under MPI, rank 0 keeps it."""

    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, Any], group: Group
    ) -> None:
        self._path, self._group = Path(path), group
        self._identity = json.loads(json.dumps(identity))
        self._due = -math.inf
        self._has_warned = False

    def load(self) -> Saved | None:
        """What the file holds, or None if there is none yet."""
        return self._group.gather(self._read() if self._group.rank == 0 else None)[0]

    def _read(self) -> Saved | None:
        if not self._path.exists():
            if not os.access(self._path.parent, os.W_OK | os.X_OK):
                raise CheckpointError(
                    f"checkpoint {self._path}: its folder is missing or read-only"
                )
            return None
        try:
            with self._path.open("rb") as file:
                archive = Archive(file)
                header = json.loads(archive.read("checkpoint").tobytes())
                self._check(header)
                state, history, bases = _decode(header["content"], archive)
        except CheckpointError:
            raise
        except (*DAMAGE, KeyError, OSError) as failure:
            raise CheckpointError(
                f"{self._path} is damaged or is not a fasttn checkpoint; move it away to start anew"
            ) from failure
        _log.info("resuming from %s after %d steps", self._path, len(history))
        return Saved(state, history, dict(bases))

    def _check(self, header: dict[str, Any]) -> None:
        if header["format"] != FORMAT:
            raise ValueError(header["format"])
        if header["version"] > VERSION:
            raise CheckpointError(f"checkpoint {self._path} is from a newer version of fasttn")
        other = [key for key, value in self._identity.items() if header["identity"][key] != value]
        if other:
            what = "other data" if other[0] == "data" else f"other settings ({', '.join(other)})"
            raise CheckpointError(
                f"checkpoint {self._path} was made for {what}; move it away or name another file"
            )

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, saved: Saved) -> None:
        """Replace the file. If that fails, the earlier one stays and the search goes on."""
        if self._group.rank != 0:
            return
        began = time.monotonic()
        arrays: list[np.ndarray] = []
        content = _encode([saved.state, saved.history, list(saved.bases.items())], arrays)
        header = {"format": FORMAT, "version": VERSION, "identity": self._identity}
        text = json.dumps(header | {"content": content}).encode()
        try:
            with atomic_path(self._path) as partial, zipfile.ZipFile(partial, "w") as archive:
                write_member(archive, "checkpoint", np.frombuffer(text, np.uint8))
                for number, array in enumerate(arrays):
                    write_member(archive, f"array{number}", array)
        except OSError as failure:
            if not self._has_warned:
                message = f"could not write checkpoint {self._path}: {failure.strerror or failure}"
                warnings.warn(message, FasttnWarning, stacklevel=2)
            self._has_warned = True
        now = time.monotonic()
        self._due = now + max(_SHORTEST_INTERVAL, _INTERVAL_PER_WRITE * (now - began))


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, Cores):
        return {"cores": [value.shape, value.ranks.tolist(), _encode(value.values, arrays)]}
    if dataclasses.is_dataclass(value):
        fields = {name: _encode(field, arrays) for name, field in vars(value).items()}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, archive: Archive) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return archive.read(f"array{value['array']}").copy()
    if "cores" in value:
        shape, ranks, values = value["cores"]
        cores = Cores(tuple(shape), np.array(ranks, np.int64), _decode(values, archive))
        if cores.values.shape != (cores.offsets[-1],) or (cores.ranks != cores.ranks.T).any():
            raise ValueError("cores do not match their ranks")
        return cores
    fields = {name: _decode(field, archive) for name, field in value["fields"].items()}
    return _RECORDS[value["record"]](**fields)
