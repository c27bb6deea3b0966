"""The sparse SDPA text format."""

import codecs
import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

Path = str | os.PathLike[str]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_SEPARATORS = re.compile(r"[\s,{}()\ufeff]+")
_COMMENT = re.compile(r'["*=#]')
# SCIP-SDP hides further constraints in comments: a heading, then a line for each index.
_SECTION = re.compile(r"\W*\*\s*(INTEGER|RANK[ _-]?1)\W*", re.IGNORECASE)
_MEMBER = re.compile(r"\W*\*\s*\d+\b")
# The longest line, in characters. It holds a million costs, and bounds a gzipped line's memory.
_LONGEST_LINE = 50_000_000


class Sdpa(NamedTuple):
    """minimise c'x subject to sum(x_i F_i) - F_0 PSD. A negative order is a diagonal block."""

    c: np.ndarray
    orders: tuple[int, ...]
    indices: np.ndarray  # rows of (matrix, block, i, j) as in the file, with i <= j
    values: np.ndarray


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


class _Reader:
    """The fields of each line that has any, and errors that name the line."""

    def __init__(self, path: Path, text: io.TextIOWrapper) -> None:
        self._path, self._text, self.line = path, text, 0
        self._section: str | None = None

    def error(self, message: str) -> ValueError:
        return ValueError(f"{os.fspath(self._path)}, line {max(self.line, 1)}: {message}")

    def rows(self) -> Iterator[list[str]]:
        while True:
            try:
                line = self._text.readline(_LONGEST_LINE)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise self.error(f"the compressed file is damaged or cut off ({error}).") from None
            if not line:
                return
            self.line += 1
            if len(line) == _LONGEST_LINE:
                raise self.error(f"the line is longer than {_LONGEST_LINE:,} characters.")
            # Old DOS programs end a file with Ctrl-Z.
            data = _COMMENT.split(line.strip("\x1a"), maxsplit=1)[0]
            if fields := [field for field in _SEPARATORS.split(data) if field]:
                self._section = None
                yield fields
            else:
                self._check_comment(line)

    def _check_comment(self, line: str) -> None:
        if heading := _SECTION.fullmatch(line):
            self._section = heading[1].upper()
        elif self._section and _MEMBER.match(line):
            wanted = "integer variables" if self._section == "INTEGER" else "blocks of rank one"
            raise self.error(
                f"the *{self._section} section asks for {wanted}, which this solver cannot "
                "impose. Delete the section to solve the relaxation."
            )

    def number(self, field: str, what: str) -> float:
        if _NUMBER.fullmatch(field) and math.isfinite(
            value := float(field.lower().replace("d", "e"))
        ):
            return value
        raise self.error(f"{what} must be a finite number, not {field[:40]!r}.")

    def integer(self, field: str, what: str, low: int, high: int) -> int:
        value = self.number(field, what)
        if not (value.is_integer() and low <= value <= high):
            raise self.error(
                f"{what} must be a whole number from {low} to {high}, not {field[:40]}."
            )
        return int(value)

    def header(self, count: int, what: str) -> Iterator[str]:
        """`count` fields from whole lines. Words may follow the last one."""
        for fields in self.rows():
            yield from fields[:count]
            if len(fields) > count and _NUMBER.fullmatch(fields[count]):
                raise self.error(f"expected {count} more number(s) for {what}, but found more.")
            count -= len(fields)
            if count <= 0:
                return
        raise self.error(f"the file ends before {what} is complete.")


def _read_entries(reader: _Reader, size: int, orders: list[int]) -> dict[tuple[int, ...], float]:
    entries: dict[tuple[int, ...], float] = {}
    for fields in reader.rows():
        if len(fields) != 5:
            raise reader.error(
                f"an entry is `matrix block i j value`, but this has {len(fields)} fields."
            )
        if fields[0].startswith("-"):
            raise reader.error(
                "the matrix number is negative. That is SCIP-SDP's indicator constraint, which "
                "this solver cannot impose."
            )
        matrix = reader.integer(fields[0], "the matrix number", 0, size)
        block = reader.integer(fields[1], "the block number", 1, len(orders))
        order = orders[block - 1]
        i, j = sorted(reader.integer(field, "an index", 1, abs(order)) for field in fields[2:4])
        if order < 0 and i != j:
            raise reader.error(f"block {block} is diagonal, but the entry is at ({i}, {j}).")
        value = reader.number(fields[4], "the value")
        if (earlier := entries.setdefault((matrix, block, i, j), value)) != value:
            raise reader.error(
                f"a duplicate entry: {value!r} conflicts with the earlier {earlier!r}."
            )
    if not any(matrix == size for matrix, *_ in entries):
        raise reader.error(
            f"the file ends with no entry for matrix {size}, so it looks cut off. If that matrix "
            f"is zero, add the line `{size} 1 1 1 0`."
        )
    return entries


def _read(reader: _Reader, limit: int) -> Sdpa:
    def counts(count: int, what: str, low: int) -> list[int]:
        limited = f"{what}, whose limit is `max_size`,"
        return [reader.integer(field, limited, low, limit) for field in reader.header(count, what)]

    (size,) = counts(1, "the number of variables", 1)
    (blocks,) = counts(1, "the number of blocks", 1)
    orders = counts(blocks, "a block's order", -limit)
    if 0 in orders:
        raise reader.error("a block's order must not be 0.")
    if (needed := sum(order**2 if order > 0 else -order for order in orders)) > limit:
        raise reader.error(
            f"the blocks are too large: {needed:,} entries, past the limit `max_size={limit}`."
        )
    c = [reader.number(field, "a cost") for field in reader.header(size, "the cost vector")]
    entries = _read_entries(reader, size, orders)
    return Sdpa(
        np.array(c), tuple(orders), np.array(list(entries)), np.array(list(entries.values()))
    )


def read(path: Path, limit: int) -> Sdpa:
    """Parse a file, plain or gzipped, in UTF-8, UTF-16 or a legacy code page."""
    with open(path, "rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        try:
            encoding = _encoding(stream.peek(4)[:4])
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(
                f"{os.fspath(path)}, line 1: the compressed file is damaged."
            ) from error
        # Only comments may hold characters outside ASCII. Anywhere else, the replacement character
        # is reported as an error.
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            return _read(_Reader(path, text), limit)


def write(path: Path, sdpa: Sdpa) -> None:
    """Write plain text that reads back to the same numbers."""
    lines = [[len(sdpa.c)], [len(sdpa.orders)], sdpa.orders, sdpa.c.tolist()]
    lines += [[*i, v] for i, v in zip(sdpa.indices.tolist(), sdpa.values.tolist(), strict=True)]
    with open(path, "w", encoding="ascii") as file:
        file.writelines(" ".join(map(repr, line)) + "\n" for line in lines)
