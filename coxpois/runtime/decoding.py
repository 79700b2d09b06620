"""Bytes as text, in the encoding that is given or else as UTF-8. A text file may be compressed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from coxpois.errors import InputError

BLOCK_CHARACTERS = 1 << 22
LONGEST_LINE = 1 << 26
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {  # by a pattern for the first bytes
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_GIVE_ENCODING = (
    "Save it again as UTF-8, or give --encoding, which holds for every file of the run: cp1252 for Western European "
    "Windows, utf-16 for Excel's Unicode Text, utf-16-le for UTF-16 with no byte-order mark."
)


def utf8_blocks(path: Path, encoding: str | None, cure: str = _GIVE_ENCODING, *, titles: int = 0) -> Iterator[bytes]:
    """The file as composed UTF-8, in blocks of whole lines that end in a newline; the last may not.

    The first `titles` lines will only be skipped, so what cannot be decoded there becomes '?' and is no fault.
    """
    encoding = _codec(encoding)
    if first_bytes(path).startswith(codecs.BOM_UTF8):  # the file says what it is, and --encoding is for another
        encoding = "utf-8"
    with _unpacked(path) as file, io.TextIOWrapper(file, encoding, errors="surrogateescape") as text:
        try:
            above = "".join(text.readline(LONGEST_LINE) for _ in range(titles)).encode(errors="replace").decode()
            while block := above or text.read(BLOCK_CHARACTERS):
                end_of_line = "" if above else text.readline(LONGEST_LINE)
                block, above = block + end_of_line, ""
                if "\0" in block:  # UTF-16 is half zero bytes, which other encodings would let through
                    raise InputError(f"{path.name} holds zero bytes: it is damaged, or is not {encoding} text. {cure}")
                if len(end_of_line) == LONGEST_LINE:
                    raise InputError(f"{path.name} has a line of over {LONGEST_LINE >> 20} MB, so it is not a table.")
                yield _tidy(block).encode()  # which fails on the escape of an undecodable byte
        except UnicodeError:
            raise InputError(f"{path.name} is not {encoding} text. {cure}") from None


def decoded(data: bytes, encoding: str | None, source: str) -> str:
    """One string of a binary file, named `source`, that does not say how its text is encoded."""
    try:
        return data.decode("ascii" if data.isascii() else _codec(encoding))
    except UnicodeError:
        raise InputError(
            f"{source} holds text that is not {_codec(encoding)}. "
            "Give its encoding with --encoding, such as cp1252 for Western European Windows."
        ) from None


def first_bytes(path: Path) -> bytes:
    """The start of a file, unpacked if it is compressed."""
    with _unpacked(path) as file:
        return file.read(4096)


def _tidy(block: str) -> str:
    block = block.rstrip("\x1a")  # the end-of-file mark of DOS
    if block.isascii():
        return block
    # Macs store an accent apart from its letter, and files joined end to end keep their byte-order marks.
    return unicodedata.normalize("NFC", block.replace("\ufeff", "").replace("\xa0", " "))


def _codec(encoding: str | None) -> str:
    try:
        "a".encode(encoding := encoding or "utf-8")  # base64 and its like are codecs too, but not of text
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(f"--encoding '{encoding}' is not an encoding. Try utf-8, cp1252 or utf-16.") from None


@contextmanager
def _unpacked(path: Path) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb") as file:
            magic = file.read(10)
        opener = next((opener for mark, opener in _COMPRESSIONS.items() if re.match(mark, magic)), open)
        with opener(path, "rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{path.name} is cut short or damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
