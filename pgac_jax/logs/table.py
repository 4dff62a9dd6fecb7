"""The one table that every form of log yields, and the limit on its size.

A form first tells what its columns are called and shows some of their cells. It then reads the picked columns
as numbers. Which columns those are, and what their rows mean, is decided without regard to the form.
"""

import contextlib
import importlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import NamedTuple

import numpy as np

MOST_BYTES = 2 * 10**9
LONGEST_TEXT = 1000  # characters; a cell with more is no name, number or stamp
BLANK = math.nan  # nothing was written, so an earlier value may still be in force
UNREADABLE = math.inf  # something was written, but no usable number
OPAQUE = ["(neither numbers nor short text)"]  # in place of the cells of a column


class Pick(NamedTuple):
    column: int
    decode: Callable[[str], float] | None = None  # for cells that are not numbers, such as stamps and tags
    optional: bool = False  # nobody asked for it, so nothing in it may stop the reading


class Readout(NamedTuple):
    values: np.ndarray  # a column to each pick
    faults: Mapping[str, Sequence[int]] = MappingProxyType({})  # why rows were left out, and their indices
    notes: Sequence[str] = ()


class Table(NamedTuple):
    names: list[str]  # empty strings where there is no header
    cells: list[list[str]]  # a sample of each column's text; none where it is stored as numbers
    read: Callable[[Sequence[Pick]], Readout]
    groups: Mapping[str, Sequence[int]] = MappingProxyType({})  # further names, each for one or more columns
    title: str = ""  # of a sheet
    unread: Sequence[str] = ()  # why other sheets were not read, which may explain a column that is not found


class LogError(ValueError):
    """A fault that has been put in words already."""


def check_size(size: float) -> None:
    if size > MOST_BYTES:
        raise LogError(
            f"it unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB; "
            "save only the signals to fit, or split it into several logs"
        )


def library(name: str, form: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise LogError(
            f'reading {form} needs {name.partition(".")[0]}; install it with: pip install "pgac-jax[logs]"'
        ) from None


@contextlib.contextmanager
def reading(form: str) -> Iterator[None]:
    """The libraries fail in many ways on a damaged file."""
    try:
        yield
    except (LogError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise LogError(f"this is a damaged file, or no {form} file ({error})") from None
