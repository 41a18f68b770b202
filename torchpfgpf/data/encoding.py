"""A file's bytes as text, whatever saved them."""

import codecs
import re
from pathlib import Path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def in_utf8(raw: bytes, path: Path, encoding: str | None = None) -> tuple[bytes, bool]:
    """A file's text in UTF-8, with plain line ends; and whether its encoding had to be guessed."""
    if raw.startswith(
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80\x04", b"\x80\x05", b"PAR1")
    ):
        raise ValueError(f"{path} is a workbook, an archive or other binary data; save it as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    guessed = False
    if encoding is not None or not raw.isascii():
        raw, guessed = _recoded(raw, encoding, path)
        raw = raw.replace(codecs.BOM_UTF8, b"")
    if b"\r" in raw:
        raw = re.sub(rb"\r+\n", b"\n", raw) if b"\r\r" in raw else raw.replace(b"\r\n", b"\n")
        raw = raw.replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a\x00"), guessed


def _recoded(raw: bytes, encoding: str | None, path: Path) -> tuple[bytes, bool]:
    try:
        return raw.decode(encoding or "utf-8").encode(errors="replace"), False
    except LookupError:
        raise ValueError(f"`encoding` {encoding!r} is not known") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = raw[: error.start].count(b"\n") + 1
            raise ValueError(f"{path}, line {line}: this is not {encoding} text") from None
        # Text in a code page hardly ever holds valid UTF-8 sequences; damaged UTF-8 does.
        damaged = sum(ord(c) > 127 for c in raw.decode("utf-8", errors="ignore"))
        is_utf8 = damaged > raw.decode("utf-8", errors="replace").count("\ufffd")
        # Digits are the same in every Windows code page, so the guess can only affect names.
        return raw.decode("utf-8" if is_utf8 else "cp1252", errors="replace").encode(), True
