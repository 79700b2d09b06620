"""surface.json is a snapshot of the names that the manual shows. It may lose a line only if CHANGELOG.md names it.

`python -m tests.test_surface` writes it again. Tables and records come from data_schema/, which tests/schemas holds
to what the commands really write.
"""

import dataclasses
import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path

import coxpois
from coxpois.commands.registry import COMMANDS
from coxpois.options.fields import flag
from tools.schemas.reference import entries, methods, properties, public_objects, sections

ROOT = Path(__file__).parents[1]
SNAPSHOT = ROOT / "tests" / "surface.json"


def with_arguments(name, function):
    yield name
    yield from (f"{name}({argument})" for argument in inspect.signature(function).parameters if argument != "self")


def python_names():
    """Those of docs/api.md."""
    yield from coxpois.__all__
    for name, value in public_objects().items():
        if not inspect.isclass(value):
            yield from with_arguments(name, value)
            continue
        yield name
        listed = [*entries(sections(value).get("Attributes", "")), *properties(value)]
        yield from (f"{name}.{attribute}" for entry in listed for attribute in entry[0].split(", "))
        if name in coxpois.__all__ and dataclasses.is_dataclass(value):  # users make these
            yield from with_arguments(name, value)
        for method, function in methods(value).items():
            yield from with_arguments(f"{name}.{method}", function)


def command_names():
    for name, command in COMMANDS.items():
        yield f"coxpois {name}"
        for field in dataclasses.fields(command.options):
            if field.name != command.positional:
                yield (key := f"coxpois {name} {flag(field.name)}")
                yield from (f"{key} {word}" for word in field.metadata["kind"].words)


def file_names():
    for path in ROOT.glob("data_schema/*/tables.json"):
        described = json.loads(path.read_text(encoding="utf-8"))
        for table in described["inputs"] + described["outputs"]:
            where = f"writes {table['path']}" if "path" in table else f"reads {flag(table['name'])}"
            for field in table["schema"]["fields"]:
                yield from (
                    f"{path.parent.name} {where}: {name}" for name in (field["name"], *field.get("aliases", ()))
                )
    for path in ROOT.glob("data_schema/*/record.json"):
        described = json.loads(path.read_text(encoding="utf-8"))
        for key, schema in described["properties"].items():
            if not schema["description"].startswith("For coxpois's own use"):
                yield f"{path.parent.name} writes {described['title']}: {key}"


def surface():
    return {*python_names(), *command_names(), *file_names()}


def snapshot():
    return set(json.loads(SNAPSHOT.read_text(encoding="utf-8")))


def unannounced(lost, changelog):
    """The lost lines whose last name the changelog does not have in backticks. A flag stands for its keyword too."""

    def names(text):
        return re.findall(r"\w+", text.replace("--", " ").replace("-", "_"))

    announced = {name for code in re.findall(r"`([^`]+)`", changelog) for name in names(code)}
    return sorted(line for line in lost if names(line)[-1] not in announced)


def test_the_snapshot_is_current():
    assert surface() == snapshot(), "run `python -m tests.test_surface`, and read its diff: each line is a promise"


def test_a_line_may_be_lost_only_if_the_changelog_names_it():
    lost = ["coxpois gee --old-name", "gee(old_name)", "fit writes ph_test.csv: robust_p", "Fit.vcov"]
    assert unannounced(lost, "`--old-name` and `robust_p` are gone, but not the vcov.") == ["Fit.vcov"]
    assert unannounced(lost, "") == sorted(lost)


def test_no_module_hides_a_function_of_its_name():
    for command in COMMANDS.values():
        import_module(f"coxpois.{command.run_at.partition(':')[0]}")
    assert all(inspect.isfunction(getattr(coxpois, name)) for name in COMMANDS)
    assert dir(coxpois) == sorted(coxpois.__all__)


if __name__ == "__main__":
    if lost := unannounced(snapshot() - surface(), (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")):
        sys.exit("Users rely on these. Restore them, or name each in CHANGELOG.md:\n" + "\n".join(lost))
    SNAPSHOT.write_text(json.dumps(sorted(surface()), indent=0) + "\n", encoding="utf-8")
