"""A file's bytes, and the text that they spell."""

from __future__ import annotations

import codecs
import contextlib
import importlib
import io
import os
import re
import zlib
from pathlib import Path
from typing import IO

from bayes_psem import limits
from bayes_psem.data.cells import option
from bayes_psem.errors import DataError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKERS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_PAGES = [*(f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)), "gbk", "mac_roman"]
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_NOT_WESTERN = re.compile(
    "[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{4}|(?<![ -~])[\xa1-\xff]{3}"
    "|[A-Za-z][\xa3\xa5\xb3\xb9\xbe\xbf\u0178\u017d\u2021\u02c6][a-z]"
)
_MOST = limits.MEMORY // 8


def load(path: str | os.PathLike[str]) -> bytes:
    """A file's content, unpacked if it is compressed."""
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise DataError("It is a folder, not a file.")
        with file.open("rb") as stream:
            raw = _bounded(stream, file.stat().st_size)
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"{getattr(error, 'strerror', None) or error}.") from None
    for magic, packer in _PACKERS.items():
        if re.match(magic, raw):
            module = importlib.import_module(packer)
            damage = (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError))
            try:
                with module.open(io.BytesIO(raw)) as stream:
                    return _bounded(stream)
            except damage:
                raise DataError("It is compressed, and is damaged or cut short.") from None
    return raw


def _bounded(stream: IO[bytes], size: int = 0) -> bytes:
    """All of a stream, of which `size` bytes are known to be there."""
    parts: list[bytes] = []
    while size <= _MOST and (part := stream.read(2**20 if parts else max(size, 1))):
        parts.append(part)
        size = sum(map(len, parts))
    if size > _MOST:
        raise DataError(f"It holds more than {_MOST / 2**30:g} GB, which is the limit.")
    return b"".join(parts)


def decode(raw: bytes, path: object, encoding: str | None = None, is_table: bool = True) -> str:
    """Text with no byte-order mark, whose lines all end in a line feed."""
    known, guess = encoding or _marked(raw), None
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError:
        if known:
            raise DataError(f"It is not {known} text, or is damaged or cut short.") from None
        _refuse_binary(raw[:4096].decode("latin-1"))
        text, guess = _legacy(raw)
    _refuse_binary(text)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if guess and (at := re.search(r"[^\x00-\x7f]", text)):
        near = re.findall(r"[^\s,;\"]+", text[max(at.start() - 20, 0) : at.end() + 20])
        word = next((word for word in near if not word.isascii()), at[0])
        cure = f"name the encoding, as in {option('encoding', guess)}" if is_table else ""
        warn(
            f"'{path}' is not UTF-8, and is read as {guess}, which gives '{word}'. If that is "
            f"wrong, {cure or 'save it as UTF-8'}."
        )
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _marked(raw: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 6 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(text: str) -> None:
    head = text[:4096]
    if len(_CONTROL.findall(head)) > max(2, len(head) / 50) or head.startswith("%PDF-"):
        raise DataError("It is binary, not text. Tables can be CSV, TSV, xlsx or Parquet.")
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise DataError(f"Line {line} holds a zero byte, so the file is damaged. Save it again.")


def _western(raw: bytes) -> str:
    table = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 160)}
    return raw.decode("latin-1").translate(table)


def _legacy(raw: bytes) -> tuple[str, str]:
    """Text that is not valid UTF-8, and the code page that it was read in."""
    mixed = raw.decode("utf-8", "surrogateescape")
    bad = re.compile("[\udc80-\udcff]")
    runs = re.findall("[^\x00-\x7f]+", mixed)
    if 2 * sum(bool(bad.search(run)) for run in runs) <= len(runs):
        # UTF-8 with a few cells pasted from elsewhere.
        return bad.sub(lambda byte: _western(bytes([ord(byte[0]) - 0xDC00])), mixed), "cp1252"
    text = _western(raw)
    if _NOT_WESTERN.search(text):
        page = _code_page(raw[: 2**20])
        with contextlib.suppress(UnicodeError):
            return raw.decode(page), page
    return text, "cp1252"


def _code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits would drown the few words that tell code pages apart.
    words = b" ".join(dict.fromkeys(w for w in re.split(rb"[\s,;\"]+", raw) if not w.isascii()))
    best = from_bytes(words, cp_isolation=_PAGES).best()
    if len(words) < 100 or not best:
        # Too few letters for their frequencies to tell, but two scripts have a shape of their own.
        if re.fullmatch(rb"(?:[\xa8\xc0-\xdf]?[\xb8\xe0-\xff]++(?:[ -@]++|$))+", words):
            return "cp1251"
        chinese = re.fullmatch(rb"(?:[ -~]|[\xb0-\xf7][\xa1-\xfe])+", words)
        if chinese and not (best and best.encoding == "cp949"):
            return "gbk"
    return best.encoding if best else "cp1252"
