"""Decompressing and decoding a text file, whatever its name says."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path

#: Non-blank lines with their numbers, from 1.
Lines = list[tuple[int, str]]

_PACKERS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(path: Path, encoding: str | None = None) -> Lines:
    data = path.read_bytes()
    for magic, unpack in _PACKERS.items():
        if data.startswith(magic):
            try:
                data = unpack(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{path} is cut short or damaged: {error}") from error
            break
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not {encoding} text; set data.encoding, for instance cp1252") from None
    except LookupError:
        raise ValueError(f"data.encoding={encoding} is not a known encoding") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: binary data, or UTF-16 without a byte-order mark; set data.encoding")
    numbered = enumerate(re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a")), 1)
    if not (lines := [(number, line) for number, line in numbered if line.strip()]):
        raise ValueError(f"{path} is empty")
    return lines
