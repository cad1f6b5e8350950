"""Text files as users' programs save them."""

import codecs


def decode_text(content: bytes, errors: str = "strict") -> str:
    """UTF-8, or UTF-16 where a byte-order mark says so, as Windows PowerShell writes it. The mark goes."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_utf16 else "utf-8-sig", errors)
