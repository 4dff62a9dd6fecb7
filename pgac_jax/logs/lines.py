"""The lines of a text log, cleared of what terminals and failing loggers leave in them."""

import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, TypeAlias

from .table_layout import SAMPLE_LINES
from .text import detect_encoding

Lines: TypeAlias = Callable[[], Iterator[str]]  # starts afresh at each call
GARBLED = "(garbled)\n"
_SAMPLE_CHARACTERS = 4_000_000
_BLOCK = 1 << 16  # characters
_LONGEST_LINE = 1_000_000
_LONGEST_CELL = 10  # lines
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"([^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*(?<![,;\t])"([,;\t]|$)')
_DEBRIS = re.compile(r"[\0\x1a\ufeff]+|\x1b\[[\d;?]*[A-Za-z]")
_LOST_BLOCK = re.compile(r"[^\0]\0{16,}(?=[^\0\n])")


def file_lines(path: Path, expected: Sequence[str]) -> Lines:
    encoding = detect_encoding(path, expected)

    def lines() -> Iterator[str]:
        with path.open(encoding=encoding, errors="replace") as file:
            for block in _blocks(file):
                split = io.StringIO(block)
                plain = not any(sign in block for sign in '"\0\x1a\x1b\ufeff')
                yield from split if plain else _records(_cleared(split))

    return lines


def first_lines(lines: Lines) -> list[str]:
    sample, size = [], 0
    for line in itertools.islice(lines(), SAMPLE_LINES):
        sample.append(line)
        if (size := size + len(line)) > _SAMPLE_CHARACTERS:
            break
    return sample


def _blocks(file: IO[str]) -> Iterator[str]:
    """Whole lines, many at a time. A block does not end within a quoted cell."""
    while block := file.read(_BLOCK):
        for _ in range(_LONGEST_CELL):
            rest = file.readline(_LONGEST_LINE)
            if len(rest) == _LONGEST_LINE and rest.strip("\0"):
                raise ValueError(f"a line has more than {_LONGEST_LINE:,} characters; give each sample its own line")
            block += rest
            if block.count('"') % 2 == 0:
                break
        yield block


def _cleared(lines: Iterator[str]) -> Iterator[str]:
    for line in lines:
        if _DEBRIS.search(line):
            # A logger that loses power leaves a block of zeros, and goes on later in the middle of the line.
            if lost := _LOST_BLOCK.search(line):
                yield GARBLED
                line = line[lost.end() :]
            line = _DEBRIS.sub("", line)
        yield line


def _records(lines: Iterator[str]) -> Iterator[str]:
    """A quoted cell may run over a few lines. They are joined, and blank ones keep the line numbers right."""
    for line in lines:
        parts = [line]
        if '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line):
            for part in itertools.islice(lines, _LONGEST_CELL):
                parts.append(part)
                if '"' in part:
                    break
            if _CLOSING_QUOTE.match(parts[-1]) and len(parts) > 1:
                parts = [" ".join(part.rstrip("\n") for part in parts)] + ["\n"] * (len(parts) - 1)
        yield from parts
