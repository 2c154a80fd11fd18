"""Text files as editors and spreadsheets save them."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1253", "cp1250", "cp1251", "mac_roman", "cp932", "gbk", "cp949")
# What `surrogateescape` makes of each byte that is not UTF-8, and its meaning in Windows-1252.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_INVISIBLE = re.compile("[\0\x1a\u200b\ufeff]")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


def read_bytes(path: Path, most: int) -> bytes:
    """The content of a file that is neither empty nor above `most` bytes."""
    if (size := path.stat().st_size) > most:
        raise ValueError(
            f"{path} has {size / 1e6:,.1f} MB, and the limit for such a file is {most / 1e6:g} MB. "
            "Check that it is the right one."
        )
    if not (content := path.read_bytes()).strip():
        raise ValueError(f"{path} is empty. Save or export it again.")
    return content


def _tidy(text: str) -> str:
    text = _INVISIBLE.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
    text = _FENCE.sub("", text) if "```" in text else text
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u202f", " "))


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):  # ASCII, with no mark
        if start[offset::2].count(0) > 0.3 * len(start) > 6 * start[1 - offset :: 2].count(0):
            return encoding
    return None


def readings(path: Path, content: bytes) -> Iterator[tuple[str, str | None]]:
    """The text, with Unix line ends and plain spaces, and the code page if that is a guess.

    Unicode has one reading. Other files do not say which code page they use, so each that fits is
    offered, Windows-1252 first. They agree on digits and unaccented letters.
    """
    if encoding := _wide_encoding(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            raise ValueError(f"{path} is damaged {encoding.upper()}. Save it again.") from None
        yield _tidy(text), None
        return
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", content[:2000])) > 5 + len(content[:2000]) // 50:
        raise ValueError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    text = content.decode("utf-8", "surrogateescape")
    if text.isascii() or not re.search("[\udc80-\udcff]", text):
        yield _tidy(text), None
        return
    yield _tidy(text.translate(_WESTERN)), "cp1252"
    for page in _CODE_PAGES:
        try:
            text = content.decode(page)
        except UnicodeDecodeError:
            continue
        yield _tidy(text), page
