"""Rules of the package's layout that the import linter cannot see."""

import ast
from graphlib import TopologicalSorter

from helpers import ROOT

PACKAGE = ROOT / "gfd_torch"
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def is_private(name):
    of_named_tuples = name in ("_replace", "_asdict", "_fields", "_make")
    of_tensors = name == "_version"
    return name.startswith("_") and not (name.startswith("__") or of_named_tuples or of_tensors)


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", "")


def used_names(tree):
    """A subclass may use its base's private names, so those reached through itself are left out."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                yield node.attr
        elif isinstance(node, ast.ImportFrom) and node.module != "gfd_torch":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            yield from (arg.value for arg in node.args[1:2] if isinstance(arg, ast.Constant))


def reaching(trees):
    """Each use of a private name that only another package defines."""
    homes = {}
    for module, tree in trees.items():
        for name in filter(is_private, defined_names(tree)):
            homes.setdefault(name, set()).add(module[0])
    return {
        (".".join(module), name)
        for module, tree in trees.items()
        for name in used_names(tree)
        if module[0] not in homes.get(name, [module[0]])
    }


def test_no_package_reaches_into_the_private_names_of_another():
    assert reaching(TREES) == set()
    planted = {("studies", "planted"): ast.parse("scenario._cell_sizes")}
    assert reaching(TREES | planted) == {("studies.planted", "_cell_sizes")}


def test_no_modules_import_each_other_even_for_types():
    def imported(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gfd_torch"):
                for alias in node.names:
                    name = (*node.module.split(".")[1:], alias.name)
                    homes = name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__")
                    yield next(home for home in homes if home in TREES)

    graph = {module: set(imported(tree)) for module, tree in TREES.items()}
    assert set(TopologicalSorter(graph).static_order()) >= TREES.keys()  # a circle would raise
