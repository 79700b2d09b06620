"""The forms in which neighbors come: a table of pairs, a GAL file, or the US Census's adjacency lists."""

import re
from pathlib import Path
from typing import Any

import polars as pl

from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.options.groups.reading import Reading
from coxpois.runtime.decoding import utf8_blocks
from coxpois.tables.base import Table
from coxpois.tables.open import open_table

# Ours; the Census's county adjacency file from 2023; and the NBER's copy of that of 2010.
_ENDS = (("from", "to"), ("County GEOID", "Neighbor GEOID"), ("fipscounty", "fipsneighbor"))
# The Census's file of 2010 has no header, and names a county only on the line of its first neighbor.
_CENSUS_START = re.compile(rb'(?:\xef\xbb\xbf)?\s*"?[^\t\n]*, [A-Z]{2}"?\t\d+\t[^\t\n]*, [A-Z]{2}"?\t\d+\s')
_CENSUS_LINE = re.compile(rb"[^\t]*\t *(\d*) *\t[^\t]*\t *(\d+)\s*")


def is_gal(source: Any) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".gal"


def open_neighbors(source: Any, level: str, reading: Reading) -> tuple[Table, tuple[str, str]]:
    """A table with a row for each link, and the columns of its two ends."""
    if is_gal(source):
        table = open_table(_read_gal(Path(source), reading), reading, Path(source).name)
    elif _is_census_list(source):
        table = open_table(_read_census_list(Path(source)), reading, Path(source).name)
    else:
        table = open_table(source, reading, f"the neighbors of {level}")
    start, end = next((ends for ends in _ENDS if all(map(table.find, ends))), _ENDS[0])
    return table, (table.require(start, "--neighbors"), table.require(end, "--neighbors"))


def _is_census_list(source: Any) -> bool:
    if not isinstance(source, str | Path):
        return False
    try:
        with open(source, "rb") as file:
            return bool(_CENSUS_START.match(file.read(500)))
    except OSError:  # a glob or a folder, or a fault that the reader of tables explains
        return False


def _read_census_list(path: Path) -> pl.DataFrame:
    """Only the codes are read: the published file has a name that is blank and another that is wrong."""
    links, county = [], b""
    for number, line in enumerate(path.read_bytes().splitlines(), 1):
        if not line.strip():
            continue
        if not (codes := _CENSUS_LINE.fullmatch(line)):
            raise InputError(
                f"Line {number} of {path.name} is not as in the Census's adjacency list: a county's name and code, "
                "which may be blank, then a neighbor's, with tabs between. Correct it, or get the file again."
            )
        county = codes[1] or county
        links.append((county.decode(), codes[2].decode()))
    return pl.DataFrame(links, schema={"from": pl.String, "to": pl.String}, orient="row")


def _read_gal(path: Path, reading: Reading) -> pl.DataFrame:
    """A header, then for each area its label, its number of neighbors and their labels."""
    header, _, body = b"".join(utf8_blocks(path, reading.encoding)).decode().strip().partition("\n")
    fields, words, links, areas, at = header.split(), body.split(), [], 0, 0
    while at < len(words):
        size = int(words[at + 1]) if at + 1 < len(words) and words[at + 1].isdecimal() else len(words)
        if at + 2 + size > len(words):
            raise InputError(
                f"{path.name} is not a GAL file: area '{words[at]}' needs its number of neighbors, then that many "
                "labels. Correct the entry, or give a table with columns from and to."
            )
        links += [(words[at], other) for other in [words[at], *words[at + 2 : at + 2 + size]]]
        areas, at = areas + 1, at + 2 + size
    if str(areas) not in fields[:2]:
        raise InputError(
            f"{path.name} lists {count(areas, 'area')}, which is not the number in its header '{header.strip()}'. "
            "It may be cut short; write it again."
        )
    return pl.DataFrame(links, schema={"from": pl.String, "to": pl.String}, orient="row")
