"""Decoding a spec file, whichever editor saved it."""

from __future__ import annotations

import json
import re
from pathlib import Path

from vptori_cli.core.errors import InputError

# A larger file is not a spec.
MAX_BYTES = 1_000_000

# What word processors and web pages put in place of spaces and quotes, and a DOS end-of-file mark.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)


def read_text(path: Path) -> str:
    """Read a text file in UTF-8, UTF-16 or UTF-32.

    Parameters
    ----------
    path : Path
        The file.

    Returns
    -------
    str
        The text, with line feeds as line ends, and with typographic spaces and quotes replaced by ASCII.

    Raises
    ------
    InputError
        If the file cannot be read, is too large or is not text.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path}: this is a run file, and a YAML spec is needed here")
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: a spec may have at most {MAX_BYTES:,} bytes")
    # YAML tells its encodings apart by the same rule as JSON.
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    text = re.sub("\r+\n|\r", "\n", text).translate(_TYPOGRAPHY)
    for number, line in enumerate(text.split("\n"), 1):
        # Bytes of an unknown code page are harmless in a comment. Elsewhere their meaning would be a guess.
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise InputError(f"{path}:{number}: this line is not UTF-8 text; save the file as UTF-8")
    return text
