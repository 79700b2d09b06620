"""The API reference, from the docstrings, which are in numpydoc's form."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from typing import Any

import coxpois
from coxpois import api
from coxpois.random_effects.covariance.protocol import Covariance, Pairs, SparseCovariance

_PAGE = """# Python reference

<!-- Written by `make schemas` from the docstrings and the declared options. Change those, not this page. -->

Editors and type checkers see these same keywords, types and docstrings. For any option, `None` means not given.

| type | accepts |
|---|---|
| `PathLike` | a `str` or a `pathlib.Path` |
| `TableLike` | a path, a folder or a glob; a polars, pandas or Arrow table; a dict of columns |
| `Names` | `["age", "sex"]`, or `"age,sex"` |
| `ByName[T]` | a dict of `T` by name, as in `{"pm25": 10}`; or `"pm25=10"`, or a list of such texts |
| `DaskClient` | a Dask client or cluster |

A type checker does not follow the keys of a plain dict. Annotate one that you pass with `**` as `dict[str, Any]`.

The examples follow `import coxpois`, in a folder that `coxpois simulate` wrote. A method's example continues that
of its class.
"""
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*?)(?: : (.*))?\n((?:    .*\n)*)", re.MULTILINE)


def public_objects() -> dict[str, Any]:
    """The functions, then the classes that they return, then the other public classes."""
    exported = {name: getattr(coxpois, name) for name in coxpois.__all__ if name != "__version__"}
    functions = {name: value for name, value in vars(api).items() if inspect.isfunction(value) and name in exported}
    functions |= {name: value for name, value in exported.items() if inspect.isfunction(value)}
    returned = {function.__annotations__["return"] for function in functions.values()}
    # api.py imports what it returns for type checkers only, so those classes are not among its names.
    homes = re.findall(r"^ +from (\S+) import (\w+)$", inspect.getsource(api), re.MULTILINE)
    classes = [getattr(import_module(module), name) for module, name in homes if name in returned]
    classes += [Covariance, SparseCovariance, Pairs]
    return functions | {cls.__name__: cls for cls in classes} | exported


def methods(cls: type) -> dict[str, Any]:
    """Those that it inherits from a class of ours too."""
    names = (name for owner in cls.__mro__ if owner.__module__.startswith("coxpois") for name in vars(owner))
    members = {name: getattr(cls, name) for name in names if not name.startswith("_")}
    return {name: member for name, member in members.items() if inspect.isroutine(member) and callable(member)}


def sections(documented: Any) -> dict[str, str]:
    """The parts of a docstring by heading. The opening text is under ''."""
    opening, *parts = _SECTION.split(inspect.cleandoc(documented.__doc__ or "") + "\n")
    return {"": opening, **dict(zip(parts[::2], parts[1::2], strict=True))}


def entries(section: str) -> list[tuple[str, str, str]]:
    """Each one's name, type and meaning."""
    return [(name, kind, " ".join(text.split())) for name, kind, text in _ENTRY.findall(section)]


def properties(cls: type) -> Iterator[tuple[str, str, str]]:
    for name, member in vars(cls).items():
        if isinstance(member, property | cached_property) and not name.startswith("_"):
            source = inspect.getsource(member.fget if isinstance(member, property) else member.func)
            yield name, re.search(r"-> (.*):", source)[1], " ".join((member.__doc__ or "").split())


def _table(heading: str, listed: list[tuple[str, str, str]]) -> str:
    rows = [(f"`{name}`", kind and f"`{kind}`", meaning) for name, kind, meaning in listed]
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join([f"| {heading} | type | meaning |", "|---|---|---|", *lines])


def _call(name: str, function: Any) -> str:
    """The positional arguments. Keywords are left to the table."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    shown = [str(p.replace(annotation=p.empty)) for p in parameters if p.kind < p.KEYWORD_ONLY]
    return f"`{name}({', '.join(shown + ['...'] * (len(shown) < len(parameters)))})`"


def _paragraphs(documented: Any, listed: dict[tuple[str, str, str], str], name: str) -> Iterator[str]:
    """`listed` has the function that first listed each parameter, so that none is spelt out twice."""
    parts = sections(documented)
    computed = list(properties(documented)) if inspect.isclass(documented) else []
    yield parts.pop("").strip()
    if attributes := entries(parts.pop("Attributes", "")) + computed:
        yield _table("attribute", attributes)
    for heading, text in parts.items():
        if heading == "Parameters":
            parameters = entries(text)
            earlier = {entry: listed[entry] for entry in parameters if entry in listed and len(parameters) > 5}
            if new := [entry for entry in parameters if entry not in earlier]:
                yield _table("parameter", new)
            for function in dict.fromkeys(earlier.values()):
                same = ", ".join(f"`{entry[0]}`" for entry, first in earlier.items() if first == function)
                yield f"As in `{function}`: {same}."
            listed |= dict.fromkeys(new, name) | listed
        elif heading in ("Returns", "Raises"):
            yield from (f"{heading} `{kind}`. {meaning}" for kind, _, meaning in entries(text))
        else:
            for paragraph in text.strip().split("\n\n"):
                yield f"```pycon\n{paragraph}\n```" if paragraph.startswith(">>>") else paragraph


def reference_page() -> str:
    objects, listed = public_objects(), {}
    links = (f"[`{name}`](#{name.lower()}{'-objects' * inspect.isclass(value)})" for name, value in objects.items())
    parts = [_PAGE.rstrip(), ", ".join(links)]
    for name, value in objects.items():
        if inspect.isclass(value):
            parts += [f"## {name} objects", *_paragraphs(value, listed, name)]
            for method, function in methods(value).items():
                parts += [f"### {_call(f'{name}.{method}', function)}", *_paragraphs(function, listed, name)]
        else:
            parts += [f"## {name}", _call(f"coxpois.{name}", value), *_paragraphs(value, listed, name)]
    return "\n\n".join(filter(None, parts)) + "\n"
