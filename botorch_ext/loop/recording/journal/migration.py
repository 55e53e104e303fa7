"""From one format to a later one, which has the same records and some more."""

import codecs
import json
import os
import re
import shutil
from contextlib import suppress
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
