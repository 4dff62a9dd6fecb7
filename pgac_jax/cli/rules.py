"""`--rule NAME=FILE.py:CLASS`, which runs the user's file as Python."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any

import typer

from ..studies.own import Method, describe

RuleOption = Annotated[
    list[str] | None,
    typer.Option("--rule", metavar="NAME=FILE.py:CLASS", help="Add your own Rule or Controller; may be repeated."),
]


def load_rules(options: list[str] | None) -> dict[str, Method]:
    rules, files = {}, {}
    for option in options or []:
        name, _, place = option.partition("=")
        file, _, member = place.rpartition(":")
        if not (name.strip() and file and member):
            raise ValueError(f"--rule must be NAME=FILE.py:CLASS, but got {option!r}")
        if name in rules:
            raise ValueError(f"--rule gives the name {name!r} twice")
        if file not in files:
            files[file] = _run(Path(file).expanduser())
        if member not in files[file]:
            raise ValueError(f"--rule: {file} defines no {member!r}")
        rules[name] = files[file][member]
    return rules


def _run(file: Path) -> dict[str, Any]:
    if not file.is_file():
        raise ValueError(f"--rule: there is no file {file}")
    sys.path.append(str(file.resolve().parent))  # for the modules beside it
    try:
        return runpy.run_path(str(file))
    except Exception as error:  # the user's code may raise anything
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        raise ValueError(f"--rule: {file}{f', line {lines[-1]}' if lines else ''}: {describe(error)}") from None
