"""The file from which an interrupted run goes on. docs/monte-carlo.md gives its format."""

import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxcomplete.atomic import atomic_write
from jaxcomplete.montecarlo import hosts
from jaxcomplete.montecarlo.identity import decode, difference, encode
from jaxcomplete.montecarlo.kept import Kept
from jaxcomplete.montecarlo.tally import Tally

_FORMAT, _VERSION = "jaxcomplete-checkpoint", 2
#: Saves are at least this many seconds apart.
_INTERVAL = 1.0
#: On a slow disk, saves are spaced out so that they take at most this share of the run.
_TIME_SHARE = 0.02


class Checkpoint:
    """Only the leading process touches the file, so hosts need not share a disk."""

    def __init__(
        self, path: str | os.PathLike[str], run: dict[str, Any], kept: Kept, mesh: Mesh
    ) -> None:
        self._path, self._run, self._mesh = Path(path), run, mesh
        self._kept = kept
        self._due, self._saved_draws = 0.0, -1

    def resume(self, empty: Tally, n: int) -> Tally:
        """The stored tally; or else the empty one, saved now so that a bad path fails early."""
        try:
            data = b"+" + self._read_or_create(empty) if hosts.leads(self._mesh) else b""
        except OSError as error:
            hosts.from_leader(self._mesh, f"-{error}".encode(errors="replace"))
            raise
        data = hosts.from_leader(self._mesh, data)
        if data.startswith(b"-"):
            raise OSError(f"the first process cannot use the checkpoint: {data[1:].decode()}")
        tally = self._parse(data[1:], empty)
        if tally.draws > n:
            raise self._refusal(f"already holds {tally.draws:,} draws, more than n = {n:,}")
        self._due, self._saved_draws = time.monotonic() + _INTERVAL, tally.draws
        return tally

    def save_if_due(self, tally: Tally) -> None:
        if time.monotonic() >= self._due:
            self.save(tally)

    def save(self, tally: Tally) -> None:
        if tally.draws == self._saved_draws or not hosts.leads(self._mesh):
            return
        start = time.monotonic()
        content = {
            "format": _FORMAT,
            # Version 2 adds sweeps and kept values. A run with neither is written as version 1.
            "version": _VERSION if "keep" in self._run else 1,
            "run": self._run,
            "draws": int(tally.draws),
            "feasible": tally.feasible.tolist(),
            "invalid": tally.invalid.tolist(),
            "failures": tally.failures.tolist(),
            "mean": encode(tally.mean),
            "spread": encode(tally.spread),
        }
        if self._kept.keep:
            content["kept"] = self._kept.encoded(tally.feasible)
        with atomic_write(self._path) as file:
            file.write(json.dumps({**content, "sha256": _checksum(content)}).encode())
        end = time.monotonic()
        self._due = end + max(_INTERVAL, (end - start) / _TIME_SHARE)
        self._saved_draws = tally.draws

    def _read_or_create(self, empty: Tally) -> bytes:
        if not self._path.exists():
            self.save(empty)
        if not self._path.is_file():
            kind = IsADirectoryError if self._path.is_dir() else OSError
            raise kind(f"checkpoint must be the path of a regular file, but {self._path} is not")
        with self._path.open("rb") as file:
            # A file that is no checkpoint may be huge, so read on only if it names our format.
            start = file.read(1024)
            return start + file.read() if _FORMAT.encode() in start else start

    def _parse(self, data: bytes, empty: Tally) -> Tally:
        try:
            content = json.loads(data)
        except (ValueError, RecursionError):
            content = None
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            if _FORMAT.encode() in data[:1024]:
                raise self._refusal("is damaged: it is cut short, or is no longer valid JSON")
            raise self._refusal("is damaged, or is not a jaxcomplete checkpoint")
        version = content.get("version")
        if isinstance(version, int) and version > _VERSION:
            raise self._refusal(
                f"has format version {version}, and this release reads up to {_VERSION}",
                "upgrade jaxcomplete",
            )
        if content.pop("sha256", None) != _checksum(content):
            raise self._refusal("is damaged: its checksum does not match its content")
        try:
            other = difference(content["run"], self._run, content["draws"] > 0)
            counts = (np.int64(content[name]) for name in Tally._fields[:4])
            moments = [decode(content[name]) for name in ("mean", "spread")]
            tally = Tally._make([*counts, *moments])
            if not other:
                mean, spread = (each.reshape(empty.mean.shape) for each in moments)
                tally = tally._replace(mean=mean, spread=spread)
            if self._kept.keep and not other:
                self._kept.load(tally.feasible, content["kept"])
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise self._refusal(f"is damaged: a field is missing or wrong ({error})") from None
        if other:
            raise self._refusal(f"belongs to a run with {other}")
        fits = all(np.shape(a) == np.shape(b) for a, b in zip(tally, empty, strict=True))
        if not fits or np.any(tally.feasible + tally.failures.sum(-1) != tally.draws):
            raise self._refusal("is damaged: its counts do not add up")
        return tally

    def _refusal(self, reason: str, remedy: str = "give another path to start anew") -> ValueError:
        return ValueError(f"the checkpoint {self._path} {reason}. It was left as it is; {remedy}")


def _checksum(content: dict[str, Any]) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()
