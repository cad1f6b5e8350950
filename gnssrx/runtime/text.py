"""Text files as users' programs save them."""

import codecs
import json
from pathlib import Path


def decode_text(content: bytes) -> str:
    """Unicode in any encoding, less its byte-order mark; unmarked text that is not UTF-8 is Windows-1252."""
    encoding = json.detect_encoding(content)
    # An incremental decoder accepts content that was cut in the middle of a character.
    decoder = codecs.getincrementaldecoder(encoding)("strict" if encoding == "utf-8" else "replace")
    try:
        return decoder.decode(content)
    except UnicodeError:
        return content.decode("cp1252", "replace")


def read_limited(path: Path, most_bytes: int, too_large: Exception) -> bytes:
    """The content of a file or a pipe. Raises `too_large` if there is more than `most_bytes` of it."""
    with path.open("rb") as file:
        content = file.read(most_bytes + 1)
    if len(content) > most_bytes:
        raise too_large
    return content
