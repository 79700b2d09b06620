"""The files that a path, a folder or a pattern stands for. What is left out is named."""

import fnmatch
import glob
import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from coxpois.errors import InputError, did_you_mean
from coxpois.messages import count, listing, note, warn
from coxpois.runtime.decoding import first_bytes
from coxpois.tables import files
from coxpois.tables.files import File

_KINDS = {"text": files.TEXT, "Parquet": files.PARQUET, "Arrow": files.ARROW, "Excel": files.WORKBOOK, "R": files.R}
_KINDS |= {"SAS": (".sas7bdat", ".xpt"), "Stata": (".dta",), "SPSS": (".sav", ".zsav", ".por")}
_KIND_OF_ENDING = {ending: kind for kind, endings in _KINDS.items() for ending in endings}
_PACKED = (".zip", ".7z", ".zst", ".lz4", ".snappy", ".deflate", ".orc", ".avro", ".fst", ".qs")  # rows, but not for us
_NO_ROWS = re.compile(
    r"(?i).*(?:~|\.(?:bak|old|orig|crc|md5|sha\d*|log|md|pdf|docx?|html?|png|do|sas|r|py|sh|ya?ml|toml))"
)
_HALF_COPIED = (".part", ".partial", ".crdownload", ".filepart", "._copying_", ".inprogress")
_PART = re.compile(r"part-[mr]?-?\d+.*|\d{6}_\d+")  # as Spark, Hadoop and Hive name their files
# What marks a table whose log, not its folder, says which files count.
_LOGS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a Spark stream",
    "metadata/*.metadata.json": "an Iceberg table",
}


@dataclass
class _Found:
    """`tables` are skipped files and folders that may hold rows; `others` hold none."""

    paths: list[Path] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)
    others: list[Path] = field(default_factory=list)


def find_files(given: str) -> list[File]:
    """In natural order: part2 before part10."""
    if re.match(r"[A-Za-z][\w+.-]+://", given):
        raise InputError(f"{given} is a URL, and coxpois reads only local files. Download it first.")
    path = Path(os.path.expanduser(given))
    if os.path.isfile(path):
        return [File(path, path.name)]
    found = _Found()
    if os.path.isdir(path):
        _add_folders([path], found, given)
        root = str(path)
    elif os.path.exists(path):
        raise InputError(f"{given} is not a regular file. A table is read twice, so save it to a file first.")
    else:
        _add_matches(path, found, given)
        root = os.path.commonpath([each.parent for each in found.paths]) or "."
    for folder in dict.fromkeys(each.parent for each in found.paths):
        _refuse_logged(folder)
    _report(given, found, root)
    chosen = [File(each, os.path.relpath(each, root)) for each in found.paths]
    chosen = [file for file in chosen if file.size or not _PART.fullmatch(file.path.name)] or chosen  # empty parts
    return sorted(chosen, key=lambda file: (_natural(file.name), file.name))


def _add_matches(pattern: Path, found: _Found, given: str) -> None:
    # Brackets in the name of a real folder are not a pattern.
    top = next((parent for parent in pattern.parents if os.path.isdir(parent)), Path())
    names = glob.glob(str(pattern.relative_to(top)), root_dir=top, recursive=True)
    folders: list[Path] = []
    for name in map(Path, sorted(set(names))):
        parts = [top.joinpath(*name.parts[: at + 1]) for at in range(len(name.parts))]
        if hidden := next(filter(_is_hidden, parts), None):
            if _holds_rows(hidden):
                found.tables.append(hidden)
        else:
            (folders if (top / name).is_dir() else found.paths).append(top / name)
    if "**" not in pattern.parts:  # which has matched their files already
        belonging = [folder for folder in folders if not found.paths or _belongs(folder, found.paths)]
        found.tables += [folder for folder in folders if folder not in belonging and _holds_rows(folder)]
        _add_folders(belonging, found, given)
    if found.paths:
        found.tables += _near_misses(pattern.name, found.paths)
    elif re.search(r"[*?]", given):
        raise InputError(f"No file matches {given}.")
    else:
        raise InputError(f"There is no file {given}.{did_you_mean(pattern.name, glob.glob('*', root_dir=top))}")


def _near_misses(pattern: str, paths: Sequence[Path]) -> list[Path]:
    """Tables that the pattern would have matched but for their ending, unless they are copies of those that it did."""
    stems, shapes = {(path.parent, _stem(path)) for path in paths}, set(map(_shape, paths))
    return [
        path
        for folder in dict.fromkeys(path.parent for path in paths)
        for path in _listed(folder)
        if path.is_file()
        and fnmatch.fnmatch(_stem(path), _stem(Path(pattern)))
        and (folder, _stem(path)) not in stems
        and _may_hold_rows(path, shapes)
    ]


def _add_folders(folders: Sequence[Path], found: _Found, given: str) -> None:
    """Add the files of the one kind of table that these folders hold."""
    if not folders:
        return
    paths = [path for folder in folders for path in _walk(folder, found)]
    kinds = {path: _kind(path) for path in paths}
    if any(kind and _ending(path) != ".txt" for path, kind in kinds.items()):
        kinds |= {path: None for path in paths if _ending(path) == ".txt"}  # they may be notes beside the data
    tables = [path for path in paths if kinds[path]]
    if not tables:
        inside = f" For those in its sub-folders, give a pattern: '{folders[0] / '*'}'." if found.tables else ""
        raise InputError(
            f"The folder {given} holds no table (CSV, Parquet, Arrow, SAS, Stata, SPSS, R or Excel).{inside}"
        )
    stems = {(path.parent, _stem(path)) for path in tables}
    if len({kinds[path] for path in tables}) > 1 or len(stems) < len(tables):
        endings = sorted({path.name.removeprefix(_stem(path)) for path in tables})
        raise InputError(
            f"The folder {given} holds several kinds of file ({', '.join(endings)}), perhaps of the same rows. "
            f"Pick one kind with a pattern in quotes: '{folders[0] / ('*' + endings[0])}'."
        )
    shapes = set(map(_shape, tables))
    for path in (path for path in paths if not kinds[path]):
        if _NO_ROWS.fullmatch(path.name) or (path.parent, _stem(path)) in stems:
            found.others.append(path)
        elif _begins_alike(path, tables[0]):
            tables.append(path)
        elif path.name.lower().endswith(_HALF_COPIED):
            raise InputError(f"{path} has not been copied to its end. Wait for it, or remove it.")
        elif path.suffix.lower() in _PACKED and _shape(path) in shapes:
            raise InputError(f"{path} seems part of the table, but cannot be read. Save it as {tables[0].name} is.")
        else:
            (found.tables if _may_hold_rows(path, shapes) else found.others).append(path)
    found.paths += tables


def _walk(folder: Path, found: _Found) -> Iterator[Path]:
    """The files here and in the sub-folders that belong. Other folders may hold old copies."""
    _refuse_logged(folder)
    paths = _listed(folder)
    here = [path for path in paths if not path.is_dir() and not _is_hidden(path)]
    yield from here
    for path in (path for path in paths if path.is_dir()):
        if not _is_hidden(path) and _belongs(path, here):
            yield from _walk(path, found)
        elif _holds_rows(path):
            found.tables.append(path)
        elif not _is_hidden(path):
            found.others.append(path)


def _belongs(folder: Path, siblings: Sequence[Path]) -> bool:
    """Whether it is a partition such as year=2001, or what Spark writes in place of one file."""
    if "=" in folder.name or _ending(folder) in _KIND_OF_ENDING:
        return True
    names = [path.name for path in _listed(folder)]
    by_spark = "_SUCCESS" in names or any(map(_PART.fullmatch, names))
    tables = [path for path in siblings if _ending(path) != ".txt" and _kind(path)]
    copy = re.search(r"(?i)(?<![a-z])(old|backup|bak|copy|archive|te?mp)(?![a-z])", folder.name)
    return by_spark and not copy and (not tables or _shape(folder) in map(_shape, tables))


def _refuse_logged(folder: Path) -> None:
    """Such a table keeps the files of its earlier versions, so reading them all would count rows twice."""
    top = folder.absolute()
    while "=" in top.name or (top.name == "data" and (top.parent / "metadata").is_dir()):
        top = top.parent
    kind = next((kind for mark, kind in _LOGS.items() for place in {top, folder} if any(place.glob(mark))), None)
    if kind is None and any(map(_lists_leftovers, folder.glob("_committed_*"))):
        kind = "a table that Databricks has overwritten"
    if kind:
        raise InputError(
            f"{top} is {kind}, whose folder also keeps files that are no longer part of it. Read it with its own "
            "tools (for Delta, polars.read_delta) and save it as plain Parquet in a new folder."
        )


def _lists_leftovers(commit: Path) -> bool:
    try:
        return any((commit.parent / name).exists() for name in json.loads(commit.read_bytes())["removed"])
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _report(given: str, found: _Found, root: str) -> None:
    tables, others = (sorted({os.path.relpath(path, root) for path in each}) for each in (found.tables, found.others))
    if others:
        note(f"{given}: read {count(len(found.paths), 'file')}, and skipped {listing(others)}.")
    if unfinished := [name for name in tables if Path(name).name == "_temporary"]:
        warn(f"{given}: skipped {listing(unfinished)}, which Spark left unfinished. Check that no rows are missing.")
    if tables := [name for name in tables if name not in unfinished]:
        warn(
            f"{given}: skipped {listing(tables)}, which may hold rows too. "
            "If they belong to the table, give a pattern in quotes that matches them."
        )


def _listed(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read the folder {folder}: {error.strerror}.") from None


def _is_hidden(path: Path) -> bool:
    """Dot files, Excel's lock files, and Spark's own, such as _SUCCESS and _temporary."""
    return path.name.startswith((".", "~$")) or (path.name.startswith("_") and not path.suffix and "=" not in path.name)


def _holds_rows(folder: Path) -> bool:
    inside = (Path(name) for _, _, names in os.walk(folder) for name in names)
    return not folder.name.startswith(".") and any(_may_hold_rows(path, set()) for path in inside)


def _may_hold_rows(path: Path, shapes: set[str]) -> bool:
    """By its name. `shapes` are those of the files that are read."""
    if _is_hidden(path) or _NO_ROWS.fullmatch(path.name):
        return False
    known = _ending(path) in (*_KIND_OF_ENDING, *_PACKED) and _ending(path) != ".txt"
    return known or bool(_PART.fullmatch(path.name)) or _shape(path) in shapes


def _ending(path: Path) -> str:
    """'.csv' for a.CSV.gz."""
    return Path(path.stem if path.suffix.lower() in files.COMPRESSED else path.name).suffix.lower()


def _stem(path: Path) -> str:
    """The name without the endings that say how it is saved."""
    while path.suffix.lower() in (*_KIND_OF_ENDING, *files.COMPRESSED, *_PACKED, *_HALF_COPIED, ".json"):
        path = Path(path.stem)
    return path.name


def _shape(path: Path) -> str:
    """What the names of yearly files share."""
    return re.sub(r"\d+", "0", _stem(path).casefold())


def _kind(path: Path) -> str | None:
    if kind := _KIND_OF_ENDING.get(_ending(path)):
        return kind
    if _ending(path) or _NO_ROWS.fullmatch(path.name):
        return None
    return "Parquet" if _first_line(path).startswith(b"PAR1") else "text" if _PART.fullmatch(path.name) else None


def _begins_alike(path: Path, table: Path) -> bool:
    """Whether a file with another ending is of the table's format, and if that is text, has the same columns."""
    if path.name.lower().endswith(_HALF_COPIED):
        return False
    first, known = _first_line(path), _first_line(table)
    if _kind(table) != "text":
        return first[:4] == known[:4] == b"PAR1"
    words, names = (set(re.findall(rb"\w+", line.lower())) for line in (first, known))
    return 2 * len(words & names) > len(words | names)


def _first_line(path: Path) -> bytes:
    """Without zero bytes, so that UTF-16 is like other text."""
    return first_bytes(path).replace(b"\0", b"").replace(b"\r", b"\n").partition(b"\n")[0] if path.is_file() else b""


def _natural(name: str) -> list[int | str]:
    """A sort key that compares runs of digits as numbers."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split("([0-9]+)", name.casefold()))]
