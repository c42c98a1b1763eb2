"""The floors of docs/development.md, checked on the source."""

import ast
import graphlib
import importlib.util
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
FLOORS = [
    ["", "_inputs", "_runtime"],  # with the modules at the package's root
    ["functional", "kernels"],
    ["nn"],
    ["data", "io", "diagnostics", "metrics"],
    ["auto", "training", "plots"],
    ["experiments", "forecasting", "estimators", "dynamics"],
    ["paper"],
    ["cli"],
]
FLOOR = {folder: number for number, folders in enumerate(FLOORS) for folder in folders}
NN_ROOMS = ["state", "execution", "readout", "streaming", "layer", "models", "pooling", "recurrent"]
FRONT_DOORS = [ROOT / "torch_eirc" / name for name in ("__init__.py", "__main__.py")]
FILES = [path for path in sorted(ROOT.glob("torch_eirc/**/*.py")) if path not in FRONT_DOORS]


def folder_of(module):
    name = [*module.split("."), ""][1]
    return name if name and (ROOT / "torch_eirc" / name).is_dir() else ""


def imports(path):
    """The package's modules that a file names, but for the lazy aliases of released paths."""
    package, tree = ".".join(path.relative_to(ROOT).parts[:-1]), ast.parse(path.read_text("utf-8"))
    if path.name == "__init__.py":
        tree.body = [node for node in tree.body if not isinstance(node, ast.If)]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            home = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{home}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_only_down():
    uses = defaultdict(set)
    for path in FILES:
        own = folder_of(".".join(path.relative_to(ROOT).parts))
        others = {folder_of(name) for name in imports(path) if name.startswith("torch_eirc.")}
        assert [other for other in others if FLOOR[other] > FLOOR[own]] == [], path
        uses[own] |= others - {own}
    assert uses["cli"] >= {"paper", "forecasting"}  # the walk does find imports
    graphlib.TopologicalSorter(uses).prepare()  # neighbours on a floor form no circle either


def test_a_room_of_nn_imports_only_from_those_before_it():
    for path in ROOT.glob("torch_eirc/nn/*/*.py"):
        used = {name.split(".")[2] for name in imports(path) if name.startswith("torch_eirc.nn.")}
        assert used <= set(NN_ROOMS[: NN_ROOMS.index(path.parent.name) + 1]), path


def test_no_modules_import_each_other_in_a_circle():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in FILES}
    uses = {
        module: {home for name in imports(path) for home in (name, name.rpartition(".")[0])}
        for module, path in modules.items()
    }
    graphlib.TopologicalSorter(uses).prepare()


def folders(top):
    """Those with Python files in `top`, relative to it."""
    return {path.parent.relative_to(ROOT / top) for path in (ROOT / top).rglob("*.py")}


def test_a_folder_can_be_taken_in_at_a_glance():
    for top in ("torch_eirc", "tests"):
        sizes = {name: len(list((ROOT / top / name).glob("*.py"))) for name in folders(top)}
        assert {str(name) for name, size in sizes.items() if size > 14} == set()
    assert len(list(ROOT.glob("torch_eirc/*.py"))) <= 5


def test_each_folder_says_what_belongs_there():
    for name in folders("torch_eirc"):
        source = (ROOT / "torch_eirc" / name / "__init__.py").read_text("utf-8")
        assert ast.get_docstring(ast.parse(source)), name


def test_the_tests_mirror_the_folders():
    """Two levels deep. The loops below that are tested through the modules that call them."""
    wanted = {name for name in folders("torch_eirc") if len(name.parts) <= 2}
    assert [name for name in wanted if not any((ROOT / "tests" / name).rglob("test_*.py"))] == []
    assert folders("tests") - folders("torch_eirc") == {Path("examples")}


def foreign_private_names(path):
    """Underscored members that a file takes from objects whose class it does not define."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    members = [n for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")]
    own = [n for n in members if ast.unparse(n.value) in ("self", "cls", "super()")]
    defined = {n.attr for n in own} | {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    named_tuple = {"_replace", "_asdict", "_make", "_fields"}
    return {n.attr for n in members if not n.attr.endswith("__")} - defined - named_tuple


def test_no_module_reaches_into_another():
    found = {(path.name, name) for path in FILES for name in foreign_private_names(path)}
    # These belong to other libraries, and test_private_names.py watches those that can go.
    assert found == {
        ("_checks.py", "_getframe"),
        ("_trainer.py", "_accelerator_connector"),
        ("_trainer.py", "_data_source"),
        ("_torch.py", "_C"),
        ("_torch.py", "_forward_pre_hooks"),
        ("_torch.py", "_forward_hooks"),
        ("_torch.py", "_backward_pre_hooks"),
        ("_torch.py", "_backward_hooks"),
        ("_torch.py", "_are_functorch_transforms_active"),
        ("_torch.py", "_current_graph_task_id"),
        ("_torch.py", "_current_level"),
        ("_torch.py", "_version"),
        ("_torch.py", "_buffers"),
        ("_torch.py", "_len_torch_dispatch_stack"),
        ("_torch.py", "_is_torch_function_mode_enabled"),
        ("_torch.py", "_get_tracing_state"),
        ("_trainer.py", "_every_n_train_steps"),
        ("_trainer.py", "_monitor_candidates"),
        ("_trainer.py", "_save_last_checkpoint"),
        ("_trainer.py", "_save_topk_checkpoint"),
        ("_trainer.py", "_should_skip_saving_checkpoint"),
        ("_trainer.py", "_train_time_interval"),
    }


def test_private_modules_of_torch_are_imported_in_one_place():
    names = ((path.name, name) for path in FILES for name in imports(path))
    users = {file for file, name in names if name.startswith("torch.") and "._" in name}
    assert users == {"_torch.py"}
