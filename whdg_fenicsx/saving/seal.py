"""The text before a file's HDF5 data, which names its format and holds its checksum.

HDF5 can crash on a damaged file, or read wrong numbers from it, so it sees none that fails here.
"""

import hashlib
import os
import re
from typing import IO

FORMAT = 1
SEAL_SIZE = 512
_TITLE = b"whdg_fenicsx results\n"


def _seal_for(file: IO[bytes], version: int) -> bytes:
    lines = b"%sformat %d\n" % (_TITLE, version)
    digest = hashlib.sha256(lines)
    file.seek(SEAL_SIZE)
    while block := file.read(2**20):
        digest.update(block)
    return (lines + b"sha256 %s\n" % digest.hexdigest().encode()).ljust(SEAL_SIZE, b"\0")


def seal(file: IO[bytes]) -> None:
    """Finish a file, and see that it is on the disk."""
    text = _seal_for(file, FORMAT)
    file.seek(0)
    file.write(text)
    file.flush()
    os.fsync(file.fileno())


def check_seal(file: IO[bytes]) -> None:
    """Raise unless the file is whole, and of a format that we read."""
    text, name = file.read(SEAL_SIZE), file.name
    if not text:
        raise ValueError(f"{name} is empty.")
    if not text.startswith(_TITLE):
        raise ValueError(f"{name} was not written by whdg_fenicsx.save, or its start is damaged.")
    stated = re.match(rb"format ([1-9]\d{0,8})\n", text[len(_TITLE) :])
    if not stated or text != _seal_for(file, int(stated[1])):
        raise ValueError(
            f"{name} is damaged: it has been cut short or changed since it was saved, and does not "
            "match its checksum."
        )
    if int(stated[1]) > FORMAT:
        raise ValueError(
            f"{name} has the format {int(stated[1])}, which is newer than the format {FORMAT} of "
            "this whdg_fenicsx. Upgrade the package to read it."
        )
