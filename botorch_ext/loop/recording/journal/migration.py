"""From one format to a later one, which has the same records and some more."""

import codecs
import json
import os
import re
import shutil
from pathlib import Path

from botorch_ext.loop.recording.records import Record


def least_format(record: Record) -> int:
    """Versions that read only earlier formats would fail on the record, or misread it."""
    is_partial = None in (record.get("y") or ())
    if record["type"] == "retract" or is_partial or "outside" in record:
        return 3
    if record["type"] in ("abandon", "space") or "yvar" in record:
        return 2
    return 1


def migrate(path: Path, size: int, encoding: str, number: int) -> int:
    """Give the first `size` bytes of the file a header of that format, and return their new size.

    A copy is written and then renamed, so that after a crash the path holds one whole version.
    """
    content = path.read_bytes()[:size]
    text = codecs.decode(content, encoding, "replace")
    first = re.search(r"\{[^\r\n]*", text)
    assert first is not None
    header = json.dumps(json.loads(first.group().strip()) | {"format": number})
    end = len(text[: first.end()].encode(encoding))
    migrated = (text[: first.start()] + header).encode(encoding) + content[end:]

    copy = path.with_name(f"{path.name}.migrating")
    with copy.open("wb") as file:
        file.write(migrated)
        file.flush()
        os.fsync(file.fileno())
    shutil.copymode(path, copy)
    copy.replace(path)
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
