"""Text as people save it."""

import codecs
import contextlib
import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import charset_normalizer

_BLOCK = 1 << 20
_CONTROLS = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])
_MOST_CONTROLS = 0.03  # random bytes have 9 % of them
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256"]
_CODE_PAGES += ["cp932", "gbk", "cp949", "cp950", "cp850", "cp437", "mac_roman"]


def detect_encoding(path: Path, expected: Sequence[str] = ()) -> str:
    """A file does not say which code page it uses, so the one that shows the `expected` words wins."""
    with path.open("rb") as file:
        head = file.read(_BLOCK)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > 10 * min(even, odd) + len(head[:2000]) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or is_binary(head):
        raise ValueError("this is not a text file; unpack an archive, and export any other form as text")
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    # Text in a code page is mostly invalid as UTF-8; one stray byte does not make a file that.
    if 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"
    return _code_page(b"\n".join(line for line in head.splitlines() if not line.isascii())[:10_000], expected)


def is_binary(head: bytes) -> bool:
    """A serial line leaves zeros and a few stray bytes in a capture, which is text all the same."""
    written = head.replace(b"\0", b"")
    return len(written) - len(written.translate(None, _CONTROLS)) > _MOST_CONTROLS * len(written)


def _code_page(sample: bytes, expected: Sequence[str]) -> str:
    if words := [fold(word) for word in expected if not word.isascii()]:
        for page in _CODE_PAGES:
            if all(word in fold(sample.decode(page, "replace")) for word in words):
                return page
    # A lone sign such as ° or µ gives a detector nothing to go on, and is nearly always Western.
    if re.search(rb"[\x80-\xff]{4}", sample):
        guess = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if guess is not None:
            return guess.encoding
    return "cp1252"


def fold(name: str) -> str:
    """A name without its case and its stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "").casefold().split())


@contextlib.contextmanager
def blamed(place: str) -> Iterator[None]:
    """Put the place in front of any complaint about a value."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{place} {error}") from None


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that is spelt most like `word`."""
    return max(choices, key=lambda choice: difflib.SequenceMatcher(None, fold(word), fold(choice)).ratio())
