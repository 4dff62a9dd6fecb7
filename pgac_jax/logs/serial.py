"""Captures of a serial monitor, which may put a stamp before each line and a label before each value.

Both kinds are rewritten as separated cells, so that everything else is read as in any text table.
"""

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from .columns import matches
from .lines import GARBLED, Lines, first_lines
from .table import Pick, Readout, Table
from .table_layout import detect_separator, is_comment
from .text import fold
from .text_table import text_table

_STAMP = (
    r"(?:\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+|,\d{3}(?![\d.,]))?(?: ?[AP]M|Z|[+-]\d\d:\d\d)?"
)
_MONITOR_STAMP = re.compile(rf"\s*\"?(?:\[\s*({_STAMP}|\d+\.\d+)\](?![,;\t|]):?|({_STAMP}) *(?:-?>|: ))[ ]*")
_LEADING_TIME = re.compile(rf"\s*[\[(]?\s*({_STAMP}|\d+(?:\.\d+)?)(?![\w.])[\])]?\s*(?:-?>|[:,;|])?")
_NUMBER = r"[-+\u2212]?(?:\d+,\d+(?![\d.]|,\d|\w*[:=])|\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_VALUE = re.compile(
    rf"""[:=] *\t?["']?({_STAMP}|{_NUMBER}|-?[^\W\d]+\b(?![\w ]*[:=])|(?i:nan|inf|ovf|err|error)\b|(?=[,;]|$))"""
)
_DELIMITER = re.compile(r"[,;\t|{}]|  +|: |\] (?=\w)| - ")
_UNITS = re.compile(
    r"[%°*].*|.*/.*|[CFKVAWNgms]|[mkhuµM](?:V|A|W|Pa|Hz|m|s|g|bar)|cm|Pa|Hz|bar|psi|rpm|RPM|deg[CF]?|rad"
)
_REGULAR = 0.2  # of the commonest label's lines; a rarer label is part of a message


def capture_table(lines: Lines, wanted: Sequence[str]) -> Table:
    """The table of any text log, be it labelled, stamped or plain."""
    sample = [line for line in first_lines(lines) if line.strip()]
    sample = sample[len(sample) // 2 :][-500:]
    labelled = 3 * sum(any(re.match(_NUMBER, value) for value in _pairs(line).values()) for line in sample)
    if labelled <= len(sample):
        return _unlabelled_table(lines, sample, wanted)
    labels = [label for line in sample for label in _pairs(line)]
    if any(_ending_in(name, labels) for name in wanted):
        return _labelled_table(lines, wanted)
    try:  # the labels may be part of a remark, or stand in cells of their own
        table = _unlabelled_table(lines, sample, wanted)
    except ValueError:
        return _labelled_table(lines, wanted)
    return table if not wanted or any(table.names) else _labelled_table(lines, wanted)


def _unlabelled_table(lines: Lines, sample: Sequence[str], wanted: Sequence[str]) -> Table:
    payloads = [_payload(stamp) for line in sample if (stamp := _MONITOR_STAMP.match(line))]
    if 2 * len(payloads) <= len(sample):
        return text_table(lines, wanted)
    separator = detect_separator(payloads)
    if separator == " " and not wanted:  # the stamp is a column already, and counts as one
        return text_table(lines, wanted)

    def separated() -> Iterator[str]:
        for line in lines():
            stamp = _MONITOR_STAMP.match(line)
            payload = _payload(stamp) if stamp else line
            if is_comment(payload) or not payload.strip():
                yield payload
            else:
                time = (stamp[1] or stamp[2]).replace(",", ".") if stamp and re.search(r"\d", payload) else "-"
                yield (f'"{time}"' if separator in time else time) + separator + payload

    return _with_first_column_last(text_table(separated, wanted, separator))


def _payload(stamp: re.Match[str]) -> str:
    """A spreadsheet may have put the stamp and the first cell into one pair of quotes."""
    return '"' * ('"' in stamp[0]) + stamp.string[stamp.end() :]


def _with_first_column_last(table: Table) -> Table:
    """The monitor's stamp goes last, so that the columns count as the device printed them."""
    width = len(table.names)

    def read(picks: Sequence[Pick]) -> Readout:
        return table.read([pick._replace(column=(pick.column + 1) % width) for pick in picks])

    return Table([*table.names[1:], _stamp_name(table.names[1:])], [*table.cells[1:], table.cells[0]], read)


def _stamp_name(names: Sequence[str]) -> str:
    return "monitor time" if matches("time", names) else "time"


def _labelled_table(lines: Lines, wanted: Sequence[str]) -> Table:
    shown = [line for line in first_lines(lines) if line.strip()]
    spellings = _usual_spellings(Counter(label for line in shown for label in _pairs(line)))

    def pairs_of(line: str) -> dict[str, str]:
        return {spellings.get(label, label): value for label, value in _pairs(line).items()}

    sample = list(map(pairs_of, shown))
    counts = Counter(label for pairs in sample for label in pairs if label)
    asked = {label: name for name in wanted for label in _ending_in(name, list(counts))}
    kept = {label for label, count in counts.items() if label in asked or count > _REGULAR * max(counts.values())}
    shapes = Counter(tuple(label for label in pairs if label in kept) for pairs in sample)
    fullest = max(shapes, key=lambda shape: (len(shape), shapes[shape]))
    labels = list(
        dict.fromkeys([*(fullest if len(fullest) > 1 else ()), *(label for label in counts if label in kept)])
    )
    places, one_line = {label: k for k, label in enumerate(labels)}, len(fullest) == len(labels)
    stamped = 2 * sum("" in pairs for pairs in sample) > len(sample)
    # A message may stand for a lost sample, unless messages are part of the routine.
    routine = shapes[()] > _REGULAR * max(counts.values())
    names = [label if matches(asked.get(label, label), [label]) else asked[label] for label in labels]

    whole = [line for line, pairs in zip(shown, sample, strict=True) if list(pairs) == labels + [""] * stamped]
    shortcut = _shortcut(whole[len(whole) // 2]) if whole else lambda _: None

    def separated() -> Iterator[str]:
        yield "\t".join(names + [_stamp_name(names)] * stamped) + "\n"
        row, last, line = [], -1, "\n"
        for line in lines():
            if cells := shortcut(line):
                yield from ["\t".join(row) + "\n", cells] if row else [cells]
                row, last = [], -1
                continue
            pairs = pairs_of(line)
            found = [places[label] for label in pairs if label in places]
            if not found:
                if line.strip() and not routine:
                    yield from ("\t".join(row) + "\n", GARBLED) if row else (GARBLED,)
                    row = []
                continue
            # Where a sample takes several lines, the next one starts when the labels start again.
            if row and (min(found) <= last or (one_line and len(found) > 1)):
                yield "\t".join(row) + "\n"
                row = []
            row, last = row or [""] * len(labels) + [pairs.get("", "")] * stamped, max(found)
            for label, value in pairs.items():
                if label in places:
                    row[places[label]] = value
        if row:
            yield "\t".join(row) + "\n" * line.endswith("\n")

    table = text_table(separated, names, "\t")
    note = f"a sample takes several lines, and is taken to start with {names[0]!r}"

    def read(picks: Sequence[Pick]) -> Readout:
        readout = table.read(picks)
        return readout if one_line else readout._replace(notes=[*readout.notes, note])

    return table._replace(read=read)


def _usual_spellings(counts: Counter[str]) -> dict[str, str]:
    """A rare label that differs from a common one only in case or spacing stands for it."""
    usual = {fold(label): label for label, _ in reversed(counts.most_common())}
    return {label: usual[fold(label)] for label, n in counts.items() if n < _REGULAR * counts[usual[fold(label)]]}


def _shortcut(example: str) -> Callable[[str], str | None]:
    """The cells of a line that differs from the example only in its numbers, as nearly all do."""
    time, pairs = _LEADING_TIME.match(example), _pairs(example)
    start, pattern, units = (
        (time.end(1), re.escape(example[: time.start(1)]) + f"({_STAMP}|[\\d.]+)", []) if time else (0, "", [])
    )
    for value, cell in zip(_VALUE.finditer(example, time.end() if time else 0), pairs.values(), strict=False):
        pattern += re.escape(example[start : value.start(1)].rstrip(" ")) + r" *([-+]?\d[\d.]*(?:e[-+]?\d+)?)"
        start, units = value.end(1), [*units, cell.removeprefix(value[1])]
    usual = re.compile(pattern + re.escape(example[start:].rstrip("\n")) + "\n")
    cells = [f"{{{k + bool(time)}}}{unit}" for k, unit in enumerate(units)] + ["{0}"] * bool(time)
    template = "\t".join(cells) + "\n"
    return lambda line: template.format(*match.groups()) if (match := usual.fullmatch(line)) else None


def _ending_in(name: str, labels: Sequence[str]) -> set[str]:
    """The label of that name; failing that, one that has taken in a word before it, as in "DATA temp=4"."""
    exact = {labels[k] for k in matches(name, labels)}
    longer = {label for label in labels if fold(label).endswith(" " + fold(name))}
    return exact or (longer if len(longer) == 1 else set())


def _pairs(line: str) -> dict[str, str]:
    """Each label's value with its unit. A time at the start of the line has the empty label."""
    if ":" not in line and "=" not in line:
        return {}
    time = _LEADING_TIME.match(line)
    parts = _VALUE.split(line[time.end() if time else 0 :].rstrip().replace("\u00a0", " "))
    pairs, label = {}, _label(parts[0])
    for k in range(1, len(parts), 2):
        unit, following = _unit_and_label(parts[k + 1], k + 2 == len(parts))
        if label:  # two values under one label come from lines that ran together
            pairs[label] = "garbled" if label in pairs else parts[k] + unit
        label = following
    if time and pairs:
        pairs[""] = time[1]
    return pairs


@functools.lru_cache(maxsize=1024)
def _label(text: str) -> str:
    label = _DELIMITER.split(text.rstrip())[-1].strip(" \"'>")
    return label if any(map(str.isalpha, label)) else ""


@functools.lru_cache(maxsize=1024)
def _unit_and_label(between: str, last: bool) -> tuple[str, str]:
    """What stands between two values is the unit of one and the label of the next."""
    unit, *rest = _DELIMITER.split(between.rstrip(), maxsplit=1)
    if rest or last:
        return unit.strip(" \"'"), _label(between)
    attached, _, label = between.partition(" ")
    word, _, remainder = label.strip().partition(" ")
    if not attached and remainder and _UNITS.fullmatch(word):
        return word, _label(remainder)
    return attached.strip("\"'"), _label(label)
