"""The checkpoint: a record of every finished model run, in one SQLite file.

Methods are deterministic given their seed and the outputs of their runs. So a run resumes by
starting again and being handed the stored outputs, which gives the same bits without storing any
method's inner state. SQLite makes each write atomic, and its lock keeps a second process out.
"""

import contextlib
import hashlib
import io
import json
import os
import sqlite3
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import EnslmWarning, InputError
from ..core.runs import CHECKPOINT_FORMAT, DRAWS, Array, Key
from ..forward.operator import Ticket
from .attempts import Failure, Outcome, failed
from .files import PathLike, check_output

APPLICATION = 0x656E736C
TABLES = """
CREATE TABLE problem (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE runs (id INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT NOT NULL, attempt INTEGER NOT NULL,
                   member INTEGER NOT NULL, state BLOB NOT NULL, output BLOB, failure TEXT,
                   UNIQUE (key, attempt, member));
CREATE TABLE snapshots (name TEXT NOT NULL, number INTEGER NOT NULL, arrays BLOB NOT NULL, PRIMARY KEY (name, number))
"""
WHOLES = """
CREATE TABLE IF NOT EXISTS wholes (key TEXT NOT NULL, attempt INTEGER NOT NULL, member INTEGER NOT NULL, archive BLOB,
                                   PRIMARY KEY (key, attempt, member))
"""
"""A file of format 1 gains this table when it is opened, and keeps its format."""
PROVISIONAL = "CREATE TABLE IF NOT EXISTS provisional (key TEXT PRIMARY KEY, job TEXT NOT NULL)"
"""The batches that later observations may change, each with the job that it was run for."""
WAITING = "output IS NULL AND failure IS NULL"
FREE = ("max_evaluations", "max_iterations")
"""Settings that may change between one call and the next."""
IMPLIED = {"choice of robust errors": False}
"""What a file means by lacking these, which its release did not have."""
AGREEMENT = 1e-7
"""The share by which computed values may differ and still be the same: their last bits vary between machines."""
SAMPLE = 1000
"""The values from which a typical size is taken."""


def digest(*arrays: ArrayLike) -> str:
    """A fingerprint of exact input."""
    sha = hashlib.sha256()
    for array in arrays:
        sha.update(np.ascontiguousarray(array, "<f8").tobytes())
    return sha.hexdigest()


def sketch(values: Array) -> dict[str, list[float]]:
    """A fingerprint of computed values, whose last bits may differ between machines."""
    flat = values.ravel()
    waves = [np.cos(k * np.arange(flat.size)) for k in (0, 1, 2)]
    typical = np.median(np.abs(flat[:: 1 + flat.size // SAMPLE])) or 1.0
    squashed = np.arcsinh(flat / typical)  # fields differ in size
    return {"sketch": [float(flat.size), float(np.abs(flat).sum()), *(float(squashed @ wave) for wave in waves)]}


def _agree(old: object, new: object) -> bool:
    if isinstance(old, dict) and isinstance(new, dict) and "sketch" in old and "sketch" in new:
        was, now = old["sketch"], new["sketch"]
        # A projection may cancel to nothing, while its rounding grows as the root of the number of values.
        sizes_agree = np.allclose(was[:2], now[:2], AGREEMENT, 0)
        return sizes_agree and np.allclose(was[2:], now[2:], AGREEMENT, AGREEMENT * was[0] ** 0.5)
    return bool(old == new)


def _same_state(stored: Array, asked: Array) -> bool:
    typical = np.median(np.abs(asked[:SAMPLE]))
    return stored.shape == asked.shape and np.allclose(stored, asked, AGREEMENT, AGREEMENT * typical)


def _bytes(values: Array) -> bytes:
    return values.astype("<f8").tobytes()


def stored_format(path: PathLike | None, wait: float = 1.0) -> int:
    """The format that a run with this checkpoint must keep to. A file that cannot be read is refused when it opens."""
    if path is None or not os.path.isfile(path):
        return CHECKPOINT_FORMAT
    try:
        with contextlib.closing(sqlite3.connect(path, timeout=wait)) as database:
            return database.execute("PRAGMA user_version").fetchone()[0] or CHECKPOINT_FORMAT
    except sqlite3.Error:
        return CHECKPOINT_FORMAT


def stored_entry(path: PathLike | None, name: str, wait: float = 1.0) -> Any:
    """One entry of a checkpoint's fingerprint, or None if it has none or cannot be read."""
    if path is None or not os.path.isfile(path):
        return None
    with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(path, timeout=wait)) as database:
        for (text,) in database.execute("SELECT value FROM problem WHERE name = ?", (name,)):
            return json.loads(text)
    return None


class AnotherRun(InputError):
    """A checkpoint's fingerprint differs in the `entry` of this name."""

    entry = ""


class Checkpoint:
    """An open checkpoint, which this process alone may use until it is closed."""

    def __init__(self, path: PathLike, problem: Mapping[str, object], wait: float = 1.0) -> None:
        self.path, self.warned = check_output(path), False
        self.provisional = False
        """Whether the runs that come now may be made obsolete by later observations."""
        with self._reporting():
            self.database = sqlite3.connect(self.path, timeout=wait, isolation_level=None)
        try:
            with self._writing(), self._reporting():
                self.format = self._check({name: value for name, value in problem.items() if name not in FREE})
                self.database.execute("PRAGMA locking_mode = EXCLUSIVE")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the file."""
        self.database.close()

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
                raise InputError(
                    f"{self.path} is in use by another run. Wait for it, or choose another path."
                ) from None
            if isinstance(error, sqlite3.OperationalError):
                raise OSError(
                    f"{self.path} cannot be written ({error}). It keeps every earlier run: "
                    "free some space, and run again."
                ) from None
            raise InputError(f"{self.path} is not an enslm checkpoint, or is damaged. Choose another path.") from None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with self._reporting():
            self.database.execute("BEGIN EXCLUSIVE")
            with self.database:
                yield

    def _query(self, sql: str, *values: object) -> list[tuple[Any, ...]]:
        with self._reporting():
            return self.database.execute(sql, values).fetchall()

    def _check(self, problem: Mapping[str, object]) -> int:
        """Set up a new file, or refuse one of another problem. Returns the file's format."""
        texts = _texts(problem)
        if not self._query("SELECT 1 FROM sqlite_master"):
            for statement in (
                *TABLES.split(";"),
                f"PRAGMA application_id = {APPLICATION}",
                f"PRAGMA user_version = {CHECKPOINT_FORMAT}",
            ):
                self.database.execute(statement)
            self.database.executemany("INSERT INTO problem VALUES (?, ?)", texts.items())
        if self._query("PRAGMA application_id")[0][0] != APPLICATION:
            raise InputError(f"{self.path} is not an enslm checkpoint. Choose another path.")
        version: int = self._query("PRAGMA user_version")[0][0]
        if version > CHECKPOINT_FORMAT:
            raise InputError(f"{self.path} comes from a newer enslm. Upgrade enslm.")
        stored = IMPLIED | {name: json.loads(value) for name, value in self._query("SELECT name, value FROM problem")}
        for name, text in texts.items():  # a setting that an older release did not have is not held against it
            if name in stored and not _agree(stored[name], json.loads(text)):
                detail = f" ({stored[name]!r} there, {problem[name]!r} here)" if len(text) < 30 else ""
                error = AnotherRun(
                    f"{self.path} belongs to another run: its {name} differs{detail}. "
                    "Repeat that run's input and settings, or choose another path."
                )
                error.entry = name
                raise error
        self._query(WHOLES)
        self._query(PROVISIONAL)
        return version

    def amend(self, problem: Mapping[str, object]) -> None:
        """Make this the problem that later calls must agree with."""
        with self._writing():
            self.database.executemany("REPLACE INTO problem VALUES (?, ?)", _texts(problem).items())

    def recall(self, states: Array, ticket: Ticket) -> list[Outcome]:
        """The stored outcomes of the ticket's members."""
        sql = (
            "SELECT member, state, output, failure, archive FROM runs LEFT JOIN wholes USING (key, attempt, member) "
            f"WHERE key = ? AND attempt = ? AND NOT ({WAITING})"
        )
        jobs = self._query("SELECT job FROM provisional WHERE key = ?", _name(ticket.key))
        if jobs and jobs[0][0] != repr(ticket.job):
            self._query("DELETE FROM runs WHERE key = ?", _name(ticket.key))
        wanted, outcomes = set(ticket.members.tolist()), []
        for member, state, output, failure, archive in self._query(sql, _name(ticket.key), ticket.attempt):
            if member not in wanted:
                continue
            if not _same_state(np.frombuffer(state, "<f8"), states[member]):
                if jobs:
                    continue
                if not self.warned:
                    message = f"Some runs in {self.path} were of other states than those now needed, and are repeated."
                    warnings.warn(
                        f"{message} The version of enslm or of the model may differ.", EnslmWarning, stacklevel=2
                    )
                self.warned = True
            elif failure is not None:
                outcomes.append(failed(np.array([member]), Failure(failure)))
            elif archive is not None or not ticket.whole:
                archives = (archive,) if ticket.whole else ()
                outcomes.append(Outcome(np.array([member]), np.frombuffer(output, "<f8")[None], {}, archives))
        return outcomes

    def record(self, states: Array, ticket: Ticket, outcome: Outcome) -> None:
        """Store finished runs."""
        rows, wholes = [], []
        for k, member in enumerate(outcome.members.tolist()):
            failure = outcome.failures.get(member)
            output = None if failure or outcome.outputs is None else _bytes(outcome.outputs[k])
            where = (_name(ticket.key), ticket.attempt, member)
            rows.append((*where, _bytes(states[member]), output, failure and failure.message))
            if ticket.whole:
                wholes.append((*where, None if failure else outcome.archives[k]))
        with self._writing():
            self.database.executemany("INSERT OR REPLACE INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)
            self.database.executemany("INSERT OR REPLACE INTO wholes VALUES (?, ?, ?, ?)", wholes)
            if self.provisional:
                self._query("REPLACE INTO provisional VALUES (?, ?)", _name(ticket.key), repr(ticket.job))

    def forgive(self, keys: list[Key], wild: list[Ticket]) -> None:
        """Forget the failures of these batches, so that they are tried again once the model is mended.

        Runs with `wild` outputs are stored as the model gave them, and so must be named.
        """
        runs = [(_name(t.key), t.attempt, member) for t in wild if t.key in keys for member in t.members.tolist()]
        with self._writing():
            self.database.executemany(
                "DELETE FROM runs WHERE key = ? AND failure NOT NULL", [(_name(key),) for key in keys]
            )
            self.database.executemany("DELETE FROM runs WHERE key = ? AND attempt = ? AND member = ?", runs)

    def request(self, states: Array, ticket: Ticket) -> dict[int, Array]:
        """Note runs that someone else will make. Returns their states by an id that stays the same."""
        ids = {}
        with self._writing():
            for member in ticket.members.tolist():
                where = (_name(ticket.key), ticket.attempt, member)
                sql = f"SELECT id FROM runs WHERE key = ? AND attempt = ? AND member = ? AND {WAITING}"
                if not self._query(sql, *where):
                    self._query(
                        "INSERT OR REPLACE INTO runs VALUES (NULL, ?, ?, ?, ?, NULL, NULL)",
                        *where,
                        _bytes(states[member]),
                    )
                if ticket.whole:
                    self._query("INSERT OR REPLACE INTO wholes VALUES (?, ?, ?, NULL)", *where)
                ids[self._query(sql, *where)[0][0]] = states[member]
        return ids

    def wants_whole(self, run: int) -> bool:
        """Whether a requested run's whole output is to be kept."""
        return bool(self._query("SELECT 1 FROM runs JOIN wholes USING (key, attempt, member) WHERE id = ?", run))

    def answer(self, answers: Mapping[int, Array | str], archives: Mapping[int, bytes]) -> None:
        """Store the outputs, or the reasons for failure, of requested runs: all of them, or none."""
        with self._writing():
            for run, answer in answers.items():
                new = (None, answer) if isinstance(answer, str) else (_bytes(answer), None)
                found = self._query("SELECT output, failure FROM runs WHERE id = ?", run)
                if not found:
                    raise InputError(f"No run has the id {run!r}. Use the ids that ask returned.")
                if found[0] != (None, None) and found[0][0] != new[0]:
                    raise InputError(f"Run {run} has been told already, with another output. Ask for the next runs.")
                self._query("UPDATE runs SET output = ?, failure = ? WHERE id = ?", *new, run)
            for run, archive in archives.items():
                self._query("REPLACE INTO wholes SELECT key, attempt, member, ? FROM runs WHERE id = ?", archive, run)

    def advance(self, number: int, page: Mapping[str, Array], carried: Mapping[str, Array]) -> None:
        """End the cycle at time `number`: add its page, replace the carried state, and drop the runs behind them."""
        behind = (
            "CAST(key AS INTEGER) <= ? AND key NOT LIKE ?"  # a key starts with its time, and later cycles pool draws
        )
        with self._writing():
            for table in ("runs", "wholes", "provisional"):
                self._query(f"DELETE FROM {table} WHERE {behind}", number, f"%/{DRAWS}")
            self.keep("page", page, number)
            self.keep("carried", carried)

    def keep(self, name: str, arrays: Mapping[str, Array], number: int = 0) -> None:
        """Store a snapshot, in place of any with this name and number."""
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        self._query("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?)", name, number, buffer.getvalue())

    def snapshots(self, name: str) -> Iterator[dict[str, Array]]:
        """The stored pages in order, or the carried state if there is one."""
        with self._reporting():
            for (arrays,) in self.database.execute(
                "SELECT arrays FROM snapshots WHERE name = ? ORDER BY number", (name,)
            ):
                yield dict(np.load(io.BytesIO(arrays), allow_pickle=False))


def _texts(problem: Mapping[str, object]) -> dict[str, str]:
    return {name: json.dumps(value, default=lambda item: item.tolist()) for name, value in problem.items()}


def _name(key: Key) -> str:
    return "/".join(map(str, key))
