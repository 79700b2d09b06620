"""Read a shapefile, GeoJSON or GeoPackage: its attributes, its shapes, and what their coordinates mean.

GDAL opens network addresses, and formats that point to them. So it is given only a local file whose first bytes
show it to be one of these three.
"""

import hashlib
import os
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.messages import listing
from coxpois.tables.files import import_extra
from coxpois.tables.names import fold

if TYPE_CHECKING:
    from pyproj import CRS

_SHAPEFILE, _GEOPACKAGE, _ZIP = b"\x00\x00\x27\x0a", b"SQLite format 3\x00", b"PK\x03\x04"
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json")
_LINKED_SYSTEM = re.compile(rb'"type"\s*:\s*"(?:link|url)[^"]*"[^}]*"(?:href|url)"|"(?:href|url)"[^{]*"(?:link|url)"')


@dataclass(frozen=True)
class Layer:
    name: str
    attributes: pl.DataFrame
    shapes: np.ndarray  # well-known binary, or None, by row
    system: "CRS | None"  # the coordinate system, if the file gives one


def read_layer(source: Any, level: str, encoding: str | None) -> Layer:
    """`source` is a path, which may end in #LAYER where the file holds several."""
    require_readable(source)
    path, wanted = _locate(source)
    from pyogrio import raw
    from pyproj import CRS

    try:
        with _plain_copy(path, wanted, level) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL remarks on faulty rings, which are repaired and counted later
            address, settings = _address(file, path.name, wanted, level, encoding)
            meta, numbers, shapes, columns = raw.read(
                address, force_2d=True, return_fids=True, datetime_as_string=True, **settings
            )
            system = CRS(meta["crs"]).to_2d() if meta["crs"] else None
    except (RuntimeError, zipfile.BadZipFile, zlib.error, EOFError, OSError, UnicodeError) as error:
        raise InputError(
            f"{path.name} cannot be read: {str(error).rstrip('.')}. It may be damaged or cut short; get it again. "
            "If it is zipped, unpack it; if its text is at fault, give --encoding."
        ) from None
    if shapes is None or not len(shapes):
        raise InputError(f"{path.name} holds no shapes. Give a file of polygons.")
    attributes = {name: _series(values) for name, values in zip(meta["fields"], columns, strict=True)}
    if address.startswith("GeoJSON:") and "id" not in map(fold, attributes) and (numbers != range(len(numbers))).any():
        attributes["id"] = pl.Series(numbers)  # GDAL keeps features' ids apart if they are whole numbers
    if not attributes:
        raise InputError(f"{path.name} has shapes but no columns, so nothing says which {level} each is. Add labels.")
    return Layer(path.name, pl.DataFrame(attributes), shapes, system)


def require_readable(source: Any) -> None:
    """Refuse a file that is not there, or that the libraries are lacking for."""
    for module in ("pyogrio", "pyproj", "shapely"):
        import_extra(module, "boundaries", _locate(source)[0].name)


def fingerprint(source: Any) -> dict[str, Any]:
    """As a table's, over all the files of a shapefile."""
    path, layer = _locate(source)
    digest = hashlib.sha256((layer or "").encode())
    for part in _parts(path):
        with open(part, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return {"name": path.name, "sha256": digest.hexdigest()}


def _locate(source: Any) -> tuple[Path, str | None]:
    """The file, and the layer if one is named. A folder stands for the one file of boundaries in it."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"--boundaries takes the path of a file, not a {type(source).__name__}. Save it as GeoPackage."
        )
    given, layer = os.path.expanduser(source), None
    if "#" in given and not os.path.exists(given):
        given, _, layer = given.rpartition("#")
    path = Path(given).absolute()
    if os.path.isdir(path):
        found = sorted(file.name for file in path.iterdir() if file.suffix.lower() in _SUFFIXES)
        if len(found) != 1:
            raise InputError(f"The folder {given} holds {listing(found) or 'no boundaries'}. Name one file.")
        path /= found[0]
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        cure = (
            "Download it first: coxpois reads local files only."
            if re.search(r"://|^/vsi", given)
            else "Check the path."
        )
        raise InputError(f"--boundaries: there is no file {given} that can be read. {cure}")
    return path, layer


def _parts(path: Path) -> list[Path]:
    """The file, or all those of its shapefile."""
    if path.suffix.lower() not in _SHAPEFILE_PARTS:
        return [path]
    siblings = (path.with_suffix(suffix) for part in _SHAPEFILE_PARTS for suffix in (part, part.upper()))
    return [file for file in siblings if file.is_file()]


@contextmanager
def _plain_copy(path: Path, layer: str | None, level: str) -> Iterator[Path]:
    """The file itself, or a passing copy if it is zipped or its path has marks that GDAL reads as an address's."""
    with open(path, "rb") as file:
        zipped = file.read(4) == _ZIP
    if not zipped and not re.search(r"[!?;#]", str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="coxpois-") as folder:
        copy = Path(folder, "boundaries")
        if not zipped:
            for part in _parts(path):
                shutil.copyfile(part, copy.with_suffix(re.sub(r"[!?;#]", "", part.suffix.lower())))
            yield copy.with_suffix(re.sub(r"[!?;#]", "", path.suffix.lower()))
            return
        with zipfile.ZipFile(path) as archive:
            members = {PurePosixPath(name): name for name in archive.namelist() if not re.search(r"(^|/)\._", name)}
            mains = {str(name.with_suffix("")): name for name in members if name.suffix.lower() in _SUFFIXES}
            main = mains[_choose(list(mains), path.name, layer, level)]
            for name, member in members.items():
                if name == main or (name.with_suffix(main.suffix) == main and name.suffix.lower() in _SHAPEFILE_PARTS):
                    with archive.open(member) as packed, open(copy.with_suffix(name.suffix.lower()), "wb") as out:
                        shutil.copyfileobj(packed, out)
        yield copy.with_suffix(main.suffix.lower())


def _choose(layers: list[str], name: str, wanted: str | None, level: str) -> str:
    """The layer that is asked for, the only one, or the one that is named as the level."""
    if len(layers) == 1 and wanted is None:
        return layers[0]
    named = [layer for layer in layers if fold(wanted or level) in (fold(layer), fold(PurePosixPath(layer).name))]
    if len(named) == 1:
        return named[0]
    if not layers:
        raise InputError(f"{name} holds no polygons as a shapefile, GeoJSON or GeoPackage. Give a file that does.")
    raise InputError(f"{name} holds the layers {listing(layers)}. Name one, as in {name}#{layers[0]}.")


def _address(file: Path, name: str, layer: str | None, level: str, encoding: str | None) -> tuple[str, dict[str, Any]]:
    """What GDAL is to open, and how."""
    import pyogrio

    if file.suffix.lower() in _SHAPEFILE_PARTS:
        parts = {part.suffix.lower(): part for part in _parts(file)}
        if absent := [suffix for suffix in _SHAPEFILE_PARTS[:3] if suffix not in parts]:
            raise InputError(f"The shapefile {name} lacks its {' and '.join(absent)}. Keep all its files together.")
        file = parts[".shp"]
    with open(file, "rb") as opened:
        start = opened.read(1000)
    if start.startswith(_SHAPEFILE):
        if file.stat().st_size < 2 * int.from_bytes(start[24:28]):  # GDAL would read the lost shapes as blank
            raise InputError(f"The shapefile {name} is cut short. Get it again.")
        return str(file), {"encoding": encoding}
    if start.startswith(_GEOPACKAGE) and file.suffix.lower() == ".gpkg":
        layers = [str(title) for title, kind in pyogrio.list_layers(file) if kind and not re.search("Point|Line", kind)]
        return str(file), {"layer": _choose(layers, name, layer, level)}
    if not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") or b'"Topology"' in start:
        raise InputError(
            f"{name} is not a shapefile, GeoJSON or GeoPackage. Save it as one; a table of points goes in --locations."
        )
    text = file.read_bytes()
    if any(_LINKED_SYSTEM.search(text[at.end() : at.end() + 2000].lower()) for at in re.finditer(rb'(?i)"crs"', text)):
        raise InputError(f"{name} gives its coordinate system as a link, which is not followed. Take out its 'crs'.")
    return f"GeoJSON:{file}", {}


def _series(values: np.ndarray) -> pl.Series:
    if values.dtype != object:
        return pl.Series(values, nan_to_null=True)
    return pl.Series([None if value is None else str(value).strip() for value in values], dtype=pl.String)
