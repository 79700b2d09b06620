"""Imports point one way, and each option is declared once."""

import ast
import subprocess
import sys
from collections import defaultdict
from importlib import import_module
from pathlib import Path

import coxpois
from coxpois.options.fields import option

PACKAGE = Path(coxpois.__file__).parent
ORDER = """errors version message_parts ; messages ; runtime ; options ; tables ; store ; formula ; cohort ;
    blocks ; risk ; random_effects ; solver ; inference ; diagnostics ; prediction ; output ;
    results description ; companions ; commands ; api ; cli ; __init__ __main__"""
LAYER = {name: depth for depth, names in enumerate(ORDER.split(";")) for name in names.split()}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def top(module):
    return module.partition(".")[0]


def imports(tree):
    """What a module takes from the package, at any depth, as dotted names without `coxpois.`."""
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (name.removeprefix("coxpois.") for name in names if top(name) == "coxpois")


def for_types_only(tree):
    blocks = [node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"]
    return {name for block in blocks for name in imports(block)}


def test_every_module_has_a_layer():
    assert set(map(top, TREES)) == set(LAYER)


def test_imports_point_only_to_earlier_layers():
    # A name that is no layer is one of the package's exports, which come last.
    wrong = [
        f"{module} imports {name}"
        for module, tree in TREES.items()
        for name in imports(tree)
        if LAYER.get(top(name), LAYER["__init__"]) > LAYER[top(module)]
    ]
    assert wrong == []


def test_the_core_never_imports_a_companion():
    wrong = [
        f"{module} imports {name}"
        for module, tree in TREES.items()
        for name in set(imports(tree)) - (for_types_only(tree) if module == "api" else set())
        if top(name) == "companions" != top(module)
    ]
    assert wrong == []


def test_no_companion_imports_another():
    methods = {path.parent.name for path in PACKAGE.glob("companions/*/command.py")}
    wrong = [
        f"{module} imports {name}"
        for module, tree in TREES.items()
        for name in imports(tree)
        if top(module) == top(name) == "companions" and name.split(".")[1] in methods - {module.split(".")[1]}
    ]
    assert methods and wrong == []


def test_imports_by_name_are_in_the_known_places():
    """The tests above cannot see them: the lazy exports, the table of commands, and the optional readers."""
    by_name = {module for module, tree in TREES.items() if "import_module" in ast.dump(tree)}
    assert by_name == {"__init__", "commands.registry", "tables.files"}


def test_each_option_is_declared_once():
    places = defaultdict(list)
    for module, tree in TREES.items():
        if not any(name.startswith("options.fields.") and name.endswith("option") for name in imports(tree)):
            continue
        names = vars(import_module(f"coxpois.{module}"))
        for owner in (node for node in tree.body if isinstance(node, ast.ClassDef)):
            for field in owner.body:
                if isinstance(field, ast.AnnAssign) and isinstance(field.value, ast.Call):
                    maker = names.get(ast.unparse(field.value.func))
                    if getattr(maker, "func", maker) is option:
                        places[field.target.id].append(owner.name)
    # For `simulate` it is how many strata to make, which is another thing than the columns that hold them.
    assert sorted(places.pop("strata")) == ["SimulateOptions", "TableOptions"]
    assert places.pop("by") == ["Options", "ResultOptions"]  # one column of curves in `incidence`; subgroups in `fit`
    assert places["formula"] == ["ModelOptions"]
    assert {name: owners for name, owners in places.items() if len(owners) > 1} == {}


def test_importing_the_package_and_its_functions_loads_nothing_heavy():
    code = "import sys, coxpois; coxpois.fit, coxpois.smr; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "polars", "scipy", "numba", "pandas", "h5py", "matplotlib", "cyclopts"} & set(loaded)


def test_what_the_tools_import_exists():
    """Most of them take too long for a test to run."""
    for path in sorted((Path(__file__).parents[1] / "tools").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and not node.level and top(node.module) == "coxpois":
                names = [alias.name for alias in node.names]
                module = __import__(node.module, fromlist=names)
                assert [name for name in names if not hasattr(module, name)] == [], path.name
