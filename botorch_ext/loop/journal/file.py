"""The journal: an append-only JSON Lines file with one writer. docs/journal.md has its records."""

import codecs
import copy
import json
import os
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from botorch_ext import _checks as check
from botorch_ext.loop.history import History, Record
from botorch_ext.loop.journal.recoding import PoolRecoding, Recoding, find_recoding
from botorch_ext.space.former import FormerChoices

# The lines of a JSON Lines file, as a crash, an editor or another system may have left them.

# How every record that this package writes begins.
_OPENING = '{"type": "'
_LATER_RECORD = re.compile(r'\{"type": "(ask|tell|abandon|retract|space)"')


@dataclass(frozen=True)
class Lines:
    """What a file holds, and how to append to it.

    Attributes:
        records: By line number, from 1. None stands for a line that is no JSON object.
        torn: What an interrupted write left of a last record, if anything.
        size: The length of the file in bytes, without the torn record.
        encoding: The codec that appended text must be in.
        needs_newline: Whether the last record lacks its line end.
    """

    records: dict[int, Record | None]
    torn: str
    size: int
    encoding: str
    needs_newline: bool


def read_lines(content: bytes) -> Lines:
    """Parse the bytes of a file. Any line ends, blank lines and a byte-order mark are accepted."""
    encoding = _encoding(content)
    # A decoder that is not told of the end holds back a character that was cut in two.
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    text = decoder.decode(content)
    size = len(content) - len(decoder.getstate()[0])

    lines = _split(text)
    records = {}
    for number, line in enumerate(lines, 1):
        if stripped := line.removeprefix("\ufeff").strip():
            records[number] = _parse(stripped)

    torn = ""
    last = max(records, default=0)
    if last and records[last] is None and _is_torn(lines[last - 1]):
        del records[last]
        torn = "".join(lines[last - 1 :])
        size -= len(torn.encode(encoding))
    kept = text.removesuffix(torn)
    needs_newline = bool(records) and not kept.endswith(("\n", "\r"))
    return Lines(records, torn, size, encoding, needs_newline)


def _encoding(content: bytes) -> str:
    """A codec that neither drops nor adds a byte-order mark."""
    if content.startswith(codecs.BOM_UTF16_LE) or content[:2] == b"{\0":
        return "utf-16-le"
    if content.startswith(codecs.BOM_UTF16_BE) or content[:2] == b"\0{":
        return "utf-16-be"
    return "utf-8"


def _split(text: str) -> list[str]:
    """Lines with their ends. `str.splitlines` would also cut at characters that JSON may hold."""
    return re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text)


def _parse(line: str) -> Record | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def _is_torn(line: str) -> bool:
    """Whether a line is the beginning of one record. Nothing else may be cut from a file."""
    # After a power cut, some file systems show zeros for what never reached the disk.
    start = line.strip().rstrip("\0")
    if not start.isascii() or not _OPENING.startswith(start[: len(_OPENING)]):
        return False
    if line.endswith(("\n", "\r")) and start.endswith("}"):
        return False
    try:
        json.JSONDecoder().raw_decode(start)
    except ValueError:
        return not _LATER_RECORD.search(start, 1)
    # A whole record with more after it: two lines have been joined.
    return False


# From one format to a later one, which has the same records and some more.


def least_format(record: Record) -> int:
    """The earliest format of journal that can hold a record without its being misread."""
    if "source" in record:
        return 4
    is_partial = None in (record.get("y") or ())
    if record["type"] == "retract" or is_partial or "outside" in record:
        return 3
    if record["type"] in ("abandon", "space") or "yvar" in record:
        return 2
    return 1


def migrate(path: Path, size: int, encoding: str, number: int, appended: bytes) -> int:
    """Give the file's first `size` bytes a header of a later format, and append to them.

    A copy is written and then renamed, so that after a crash or an error the path holds one whole
    version. Returns the file's new size.
    """
    content = path.read_bytes()[:size]
    text = codecs.decode(content, encoding, "replace")
    first = re.search(r"\{[^\r\n]*", text)
    assert first is not None
    header = json.dumps(json.loads(first.group().strip()) | {"format": number})
    end = len(text[: first.end()].encode(encoding))
    migrated = (text[: first.start()] + header).encode(encoding) + content[end:] + appended

    copy = path.with_name(f"{path.name}.migrating")
    try:
        with copy.open("wb") as file:
            file.write(migrated)
            file.flush()
            os.fsync(file.fileno())
        shutil.copymode(path, copy)
        copy.replace(path)
    finally:
        copy.unlink(missing_ok=True)
    # The file has changed by now, so a folder that cannot be synchronised is no failure.
    with suppress(OSError):
        _sync_folder(path.parent)
    return len(migrated)


def _sync_folder(folder: Path) -> None:
    """Make a renaming last through a power cut. Windows cannot open a folder."""
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


# An append-only JSON Lines file with one writer. docs/journal.md describes the records.

FORMAT = 4
_HEADER_OPENING = '{"type": "botorch_ext journal"'


class JournalError(ValueError):
    """A journal is damaged, in use, too new, or belongs to another problem."""


class Journal:
    """An open journal, which holds the file's lock until `close` or the end of the process.

    A pickled copy takes the lock at its first `append`, if the file is still as it was.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._lock: BaseFileLock | None = self._acquire()
        self._recoding: Recoding | None = None
        self._format = FORMAT
        self._size = 0
        self._encoding = "utf-8"
        self._needs_newline = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def _acquire(self) -> BaseFileLock:
        lock = FileLock(f"{self.path}.lock", thread_local=False)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise self.error(
                "is in use by another writer. Close that optimizer, or choose another path"
            ) from None
        return lock

    def _take_over(self) -> BaseFileLock:
        """The lock for a copy, which knows only the records that there were when it was made."""
        lock = self._acquire()
        if not self.path.exists() or read_lines(self.path.read_bytes()).size != self._size:
            lock.release()
            raise self.error(
                "has changed since this optimizer was pickled or copied. Open it with a new one"
            )
        return lock

    def error(self, problem: str) -> JournalError:
        """An error that names this file."""
        return JournalError(f"The journal {self.path} {problem}.")

    def _read(self) -> dict[int, Record]:
        """The records by line number, header first. The file is not changed until `append`."""
        content = self.path.read_bytes() if self.path.exists() else b""
        lines = read_lines(content)
        torn_start = lines.torn[: len(_HEADER_OPENING)].strip("\0")
        if not lines.records and not _HEADER_OPENING.startswith(torn_start):
            raise self.error("is some other file. Choose another path")
        records: dict[int, Record] = {}
        for number, record in lines.records.items():
            if not records:
                self._check_header(record or {})
            if record is None:
                raise self.damaged(number, "it is not a JSON object")
            records[number] = record
        if lines.torn:
            message = f"The journal {self.path} ends in a torn line, which is left out."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        self._size = lines.size
        self._encoding = lines.encoding
        self._needs_newline = lines.needs_newline
        return records

    def damaged(self, line: int, why: object) -> JournalError:
        """The error for a line that cannot be used."""
        return self.error(f"is damaged at line {line}: {why}. Mend or remove that line")

    def _check_header(self, header: Record) -> None:
        if header.get("type") != "botorch_ext journal" or not isinstance(header.get("format"), int):
            raise self.error(
                "is some other file, or its first line is lost or damaged. Choose another path"
            )
        if header["format"] > FORMAT:
            raise self.error(
                f"has format {header['format']}, newer than the {FORMAT} that this version reads. "
                "Upgrade botorch_ext"
            )

    def replay(self, header: Record, history: History) -> Record:
        """Apply each record to `history` and return the file's header; a new file gets `header`."""
        records = self._read()
        if not records:
            self.append([{"type": "botorch_ext journal", "format": FORMAT, **header}])
            self._recoding = _recoding(header, header, history)
            return header
        first = min(records)
        stored = records.pop(first)
        with self._blaming(first):
            check.count("seed", stored["seed"], 0)
            check.count("n_init", stored["n_init"])
        spaces = {first: stored} | {n: r for n, r in records.items() if r.get("type") == "space"}
        latest = max(spaces)
        with self._blaming(latest):
            recoding = _recoding(spaces[latest], header, history)
        if recoding is None:
            raise self._other_problem("space", spaces[latest], header)
        if stored.get("maximize") != header["maximize"]:
            raise self._other_problem("maximize", stored, header)
        if "constraints" in stored and stored["constraints"] != header.get("constraints"):
            raise self._other_problem("constraints", stored, header)
        if recoding.ambiguous:
            warnings.warn(
                f"The journal {self.path} cannot tell some choices of {recoding.ambiguous} apart, "
                "and takes them to be in their first order. Strings as choices avoid this.",
                RuntimeWarning,
                stacklevel=4,
            )
        if stored.get("functions", 0) > header.get("functions", 0):
            warnings.warn(
                f"The run in the journal {self.path} began with {stored['functions']} functions in "
                "`input_constraints`. A journal cannot hold those, so pass them again, or points "
                "that they forbid will be proposed.",
                RuntimeWarning,
                stacklevel=4,
            )
        self._recoding = recoding
        self._format = stored["format"]
        history.space.former = copy.deepcopy(recoding.former)
        for line, record in records.items():
            if line not in spaces:
                with self._blaming(line):
                    history.apply(recoding.from_file(record))
        return stored

    @contextmanager
    def _blaming(self, line: int) -> Iterator[None]:
        try:
            yield
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise self.damaged(line, repr(error)) from error

    def _other_problem(self, key: str, stored: Record, header: Record) -> JournalError:
        return self.error(
            f"was written for another `{key}`: {stored.get(key)}, not {header.get(key, 0)}. "
            "Pass the same one, or choose another path"
        )

    def append(self, records: list[Record], former: FormerChoices | None = None) -> None:
        """Add records, whose rows may have `former` choices. Returns once they are on the disk.

        If it raises, the file holds the records that it held before.
        """
        if self._lock is None:
            self._lock = self._take_over()
        if not self._lock.is_locked:
            raise self.error("is closed. Open it with a new optimizer")
        recoding = self._recoding
        if recoding is not None:
            recoding = recoding.admitting(former or {})
            records = [recoding.to_file(record) for record in records]
            if recoding.grown != recoding.stored:
                records.insert(0, {"type": "space", **recoding.grown})
        needed = max(map(least_format, records), default=1)
        text = "".join(json.dumps(record, allow_nan=False) + "\n" for record in records)
        data = ("\n" * self._needs_newline + text).encode(self._encoding)
        if self._format < needed:
            self._size = migrate(self.path, self._size, self._encoding, needed, data)
            self._format = needed
        else:
            self._write(data)
            self._size += len(data)
        self._needs_newline = False
        if recoding is not None:
            recoding.stored = recoding.grown
            self._recoding = recoding

    def _write(self, data: bytes) -> None:
        """Append all the bytes, or none."""
        # Unbuffered, since closing a buffered file would try the failed write again.
        with self.path.open("ab", buffering=0) as file:
            # Only what a crash left of a line lies beyond `_size`.
            if file.tell() > self._size:
                file.truncate(self._size)
            try:
                unwritten = memoryview(data)
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
                os.fsync(file.fileno())
            except BaseException:
                file.truncate(self._size)
                raise

    def close(self) -> None:
        """Release the lock, so that another writer can open the journal."""
        if self._lock is not None:
            self._lock.release()


def _recoding(stored: Record, current: Record, history: History) -> Recoding | None:
    """The translation of a file's rows into this call's; None if their spaces differ."""
    if history.space.pool is None:
        return find_recoding(stored, current)
    if _pool_columns(stored) != _pool_columns(current):
        return None
    return PoolRecoding(stored, stored, space=history.space)


def _pool_columns(header: Record) -> list[str]:
    """The names of a pool's columns. A space that is no pool has none."""
    return [column["name"] for column in header["space"] if column["type"].startswith("pool of")]
