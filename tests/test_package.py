"""The package's structure, and the code in its documentation."""

import ast
import doctest
import graphlib
import importlib
import inspect
import json
import re

import matplotlib.pyplot as plt
import pytest

import skbayesmix
from skbayesmix._estimators.base import BaseMixture
from skbayesmix._results.printing import Printed
from tests import released_api
from tests.helpers import ROOT
from tests.released_api import PUBLIC

LAYERS = ["_numerics", "stats", "_model", "_data", "_inference", "_results"]
LAYERS += ["_persistence", "_estimators"]
ON_TOP = ["plot", "image", "_precompile", "__main__"]
NEW_DEFAULTS = {  # each is in doc/upgrading.md
    "*thin=1": "*thin='auto'",
    "*weight_type='count'": "*weight_type='auto'",
    "*n_components_prior='dirichlet_process'": "*n_components_prior='geometric'",
}
SOURCES = sorted((ROOT / "skbayesmix").rglob("*.py"))
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "doc").rglob("*.md"))]
    if "```python" in page.read_text("utf-8")
]


def _module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def _imports(path):
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return [module.split(".") for module in modules if module.startswith("skbayesmix.")]


def test_imports_point_down():
    order = LAYERS + ON_TOP
    for path in SOURCES:
        part = path.relative_to(ROOT / "skbayesmix").parts[0].removesuffix(".py")
        if part != "__init__":
            # The small modules at the top level, such as _checks, are below every layer.
            rank = order.index(part) if part in order else -1
            above = {names[1] for names in _imports(path)} & set(order[rank + 1 :])
            assert not above, f"{path} imports {above}"


def test_inference_names_no_family():
    for path in SOURCES:
        if {"_inference", "_results"} & set(path.parts):
            used = {names[3] for names in _imports(path) if names[1:3] == ["_model", "families"]}
            assert used <= {"base", "conjugate", "interface"}, path
            assert "stats" not in {names[1] for names in _imports(path)}, path


def test_no_modules_import_each_other():
    modules = {_module_name(path): path for path in SOURCES}
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in modules:
                submodules = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in modules else node.module for each in submodules}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_only_an_estimator_reads_its_private_attributes():
    names = {"_result_", "_columns_", "_constant_columns_", "_adjustment_", "_statistics_"}
    names |= {name for name in vars(BaseMixture) if re.fullmatch(r"_[a-z]\w*", name)}
    for path in SOURCES:
        if "_estimators" not in path.parts:
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            read = [
                node for node in nodes if isinstance(node, ast.Attribute) and node.attr in names
            ]
            assert all(ast.unparse(node.value) == "self" for node in read), path


@pytest.mark.parametrize("module", ["", ".image"])
def test_the_source_of_every_public_name_can_be_shown(module):
    module = importlib.import_module(f"skbayesmix{module}")
    for name in module.__all__:
        assert re.search(rf"(class|def) {name}\b", inspect.getsource(getattr(module, name)))


def test_every_released_name_takes_its_released_arguments():
    present = released_api.describe()
    for name, arguments in json.loads(released_api.FILE.read_text()).items():
        # Keyword-only arguments may come in any order, and whatever is new needs a default.
        old, new = (re.split(r" (?=\*?[A-Za-z_])", text) for text in (arguments, present[name]))
        by_position = [each for each in old if not each.startswith("*")]
        assert new[: len(by_position)] == by_position, name
        assert {NEW_DEFAULTS.get(each, each) for each in old} <= set(new), name
        assert all("=" in each for each in set(new) - set(old)), name


def test_only_the_public_modules_lack_an_underscore():
    names = [_module_name(path) for path in SOURCES]
    assert {name for name in names if "._" not in name} == {f"skbayesmix{end}" for end in PUBLIC}


@pytest.mark.parametrize("module", PUBLIC)
def test_public_names_have_docstrings_whose_examples_run(module):
    module, runner = importlib.import_module(f"skbayesmix{module}"), doctest.DocTestRunner()
    for name in module.__all__:
        value = getattr(module, name)
        is_result = inspect.isclass(value) and issubclass(value, Printed)  # which no user builds
        assert inspect.ismodule(value) or is_result or "Parameters\n" in value.__doc__, name
        runner.run(doctest.DocTestParser().get_doctest(value.__doc__, {}, name, None, 0))
    assert runner.failures == 0


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_has_a_page_in_the_manual(module):
    module, text = importlib.import_module(f"skbayesmix{module}"), (ROOT / "doc/api.md").read_text()
    listed = " ".join(re.findall(rf"currentmodule:: {module.__name__}\n(.*?)```", text, re.DOTALL))
    names = {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    assert names <= set(listed.split())


@pytest.mark.parametrize("page", ["architecture.md", "adding_a_family.md"])
def test_the_paths_in_the_developers_pages_exist(page):
    paths = re.findall(r"`([\w.]+/[\w./]*)`", (ROOT / "doc" / page).read_text("utf-8"))
    assert paths
    assert [
        p for p in paths if not ((ROOT / p).exists() or (ROOT / "skbayesmix" / p).exists())
    ] == []


def test_submodules_load_on_use():
    assert skbayesmix.__getattr__("stats").stable.pdf(0, 1, 0) == pytest.approx(0.3183099)
    assert not hasattr(skbayesmix, "anything_else")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), page, "exec"), {"__name__": "__main__"})
    plt.close("all")
