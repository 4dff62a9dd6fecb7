"""The text of a study file. TOML is UTF-8, but editors also save in a code page, and the file does not say which."""

import codecs
import contextlib
import locale
import re
from pathlib import Path
from typing import NamedTuple

from ..logs.text import detect_encoding

# Some Chinese words in GBK are valid UTF-8 as well, and then mostly show phonetic signs and rare letters.
_RARE_LETTERS = re.compile("[\u0180-\u036f\u0460-\u05cf]")


class Decoded(NamedTuple):
    text: str
    doubt: str | None  # why what is not ASCII may be wrong


def decode(path: Path) -> Decoded:
    content, encoding = path.read_bytes(), detect_encoding(path)
    if codecs.lookup(encoding).name.startswith("utf") and (text := _strictly(content, encoding)) is not None:
        chinese = encoding == "utf-8" and _RARE_LETTERS.search(text) and _strictly(content, "gb2312")
        return Decoded(text, "the file was read as UTF-8, but may be in a Chinese code page" if chinese else None)
    # The editor that saved it most likely used this machine's code page, if it has one.
    if _strictly(content, locale.getencoding()) is not None and b"\0" not in content:
        encoding = locale.getencoding()
    return Decoded(content.decode(encoding, "replace"), f"the file is not valid UTF-8, and was read as {encoding}")


def _strictly(content: bytes, encoding: str) -> str | None:
    with contextlib.suppress(UnicodeError, LookupError):
        return content.decode(encoding)
    return None
