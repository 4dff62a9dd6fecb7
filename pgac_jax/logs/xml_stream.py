"""XML in a zip archive, read a block at a time, so that only what is kept takes memory."""

import contextlib
import re
import zipfile
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn, TypeVar
from xml.parsers import expat

from .table import check_size

T = TypeVar("T")
_BLOCK = 1 << 16
_LONGEST_TAG = 1 << 22  # bytes; the parser starts a tag again with each block


class EndOfElement(Exception):
    """A handler raises this when it has seen all that it wants."""


def parsed(
    path: Path,
    member: str,
    parser: "expat.XMLParserType",
    found: deque[T],
    offset: int = 0,
    ignored: re.Pattern[bytes] | None = None,
) -> Iterator[T]:
    """What the parser's handlers put into `found`. It starts at an element that lies `offset` bytes in."""
    parser.buffer_text, parser.EntityDeclHandler, fed = True, _refuse_entities, 0
    with zipfile.ZipFile(path) as archive, archive.open(member) as file, contextlib.suppress(EndOfElement):
        check_size(archive.getinfo(member).file_size)
        file.seek(offset)
        while block := file.read(_BLOCK):
            block = block if ignored is None else ignored.sub(b"", block)
            parser.Parse(block)
            if (fed := fed + len(block)) - parser.CurrentByteIndex > _LONGEST_TAG:
                raise ValueError("a tag does not end")
            while found:
                yield found.popleft()
        parser.Parse(b"", True)
    yield from found


def new_parser(
    start: Callable[[str, dict[str, str]], None],
    end: Callable[[str], None] | None = None,
    text: Callable[[str], None] | None = None,
) -> "expat.XMLParserType":
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, text
    return parser


def _refuse_entities(*_: object) -> NoReturn:
    raise ValueError("it declares entities, which could expand without bound")
