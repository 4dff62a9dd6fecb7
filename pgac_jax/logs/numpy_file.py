"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .array_table import array_table, needed
from .columns import Request
from .table import Table, check_size, reading


def npy_table(path: Path) -> Table:
    with reading(".npy"):
        array = np.load(path)
    return array_table([(path.stem, array)])


def npz_table(path: Path, request: Request) -> Table:
    with reading(".npz"), zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        members = {name: members[name] for name in needed(list(members), request)}
        check_size(sum(member.file_size for member in members.values()))
        variables = list(_plain_members(archive, members))
    return array_table(variables)


def _plain_members(archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo]) -> Iterator[tuple[str, np.ndarray]]:
    for name, member in members.items():
        try:
            with archive.open(member) as file:
                if member.filename.endswith(".npy"):
                    yield name, np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            if "pickle" not in str(error):  # objects need not keep the other arrays from being read
                raise
