"""The lines of a JSON Lines file, as a crash, an editor or another system may have left them."""

import codecs
import json
import re
from dataclasses import dataclass

from botorch_ext.loop.recording.records import Record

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
