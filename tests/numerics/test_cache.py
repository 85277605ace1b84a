"""The disk cache of compiled code: its key, its damage, and its pruning."""

import ast
import errno
import json
import os
import re
import shutil
import tempfile

import numba
import numpy as np
import pytest
from llvmlite import binding
from numba.core import event

from skbayesmix._numerics import linear
from skbayesmix._numerics.jit import cache, kernel, shortcuts
from skbayesmix._numerics.jit.fingerprint import environment, fingerprint, hashed_text
from tests.helpers import ROOT, copy_package, run_python


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return cache.folder()


def _first_use():
    """Call a small kernel as a new process would, and tell whether that compiled anything."""
    matrix = np.array([[4.0]])
    with event.install_recorder("numba:run_pass") as passes:
        kernel(linear._factorise.function)(matrix)
    assert matrix == 2
    return bool(passes.buffer)


def test_a_second_use_reads_the_cache_under_short_names(folder):
    assert _first_use()
    assert not _first_use()
    assert {path.suffix for path in folder.iterdir()} == {".nbi", ".nbc"}
    assert max(len(path.name) for path in folder.iterdir()) <= 32


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["emptied", "cut short", "zeroed"])
def test_a_damaged_file_is_compiled_again_and_replaced(folder, suffix, damage):
    _first_use()
    (path,) = folder.glob(f"*.{suffix}")
    data = path.read_bytes()
    path.write_bytes({"emptied": b"", "cut short": data[:-40], "zeroed": bytes(len(data))}[damage])
    assert _first_use()
    assert not _first_use()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.ENAMETOOLONG, errno.ENOENT])
def test_a_file_that_cannot_be_written_costs_only_the_cache(folder, monkeypatch, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "replace", fail)
    assert _first_use()
    assert not list(folder.iterdir())


def test_pruning_deletes_what_no_function_reads(folder, monkeypatch):
    _first_use()
    with monkeypatch.context() as patch:
        patch.setattr(np, "__version__", "9")
        _first_use()
        foreign = environment()
    of_other_packages = ["notes.txt", "layouts.optimize-42.py311.nbi", "py.kernel-1.py311.1.nbc"]
    kept = {*folder.iterdir(), *(folder / name for name in of_other_packages)}
    aged = folder / f"py.k{foreign}0123456789-1.py311.nbi"
    stale = [
        folder / f"py.k{environment()}0123456789-1.py311.nbi",
        folder / f"py.k{environment()}0123456789-1.py311.1.nbc.tmp.0123456789abcdef",
    ]
    for path in [*stale, aged, *kept]:
        path.touch()
    for path in [aged, *(folder / name for name in of_other_packages)]:
        os.utime(path, (0, 0))
    cache.prune()
    assert set(folder.iterdir()) == kept
    assert len(kept) == 7


def test_a_cache_that_can_only_be_read_still_serves(folder, tmp_path, monkeypatch):
    _first_use()
    # Permissions do not stop root, so both ways of asking are told what another user would be.
    elsewhere, make_file = tmp_path / "elsewhere", tempfile.TemporaryFile

    def refuse(dir):
        if not str(dir).startswith(str(elsewhere)):
            raise PermissionError
        return make_file(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(os, "access", lambda *_: False)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(elsewhere))
    assert not _first_use()
    assert cache.folder().is_relative_to(elsewhere)


def test_the_key_covers_numbas_settings_and_the_shortcuts(monkeypatch):
    keys = {fingerprint(linear._factorise)}
    for owner, name, value in [
        (numba.config, "BOUNDSCHECK", 1),
        (shortcuts, "ENABLED", None),
        (np, "__version__", "9"),
    ]:
        monkeypatch.setattr(owner, name, value)
        keys.add(fingerprint(linear._factorise))
    assert len(keys) == 4


def test_no_key_depends_on_a_memory_address():
    text = hashed_text(*cache.every_entry())
    assert "add_log_densities" in text
    assert not re.findall(r".{0,60} at 0x[0-9a-f]+", text, re.IGNORECASE)


@pytest.mark.parametrize(("cpu_name", "n_keys"), [(None, 2), ("generic", 1)])
def test_the_host_is_in_the_key_only_if_the_code_is_compiled_for_it(monkeypatch, cpu_name, n_keys):
    monkeypatch.setattr(numba.config, "CPU_NAME", cpu_name)
    keys = set()
    for host in ("skylake", "znver4"):
        monkeypatch.setattr(binding, "get_host_cpu_name", host.__str__)
        keys.add(fingerprint(linear._factorise))
    assert len(keys) == n_keys


def _edit(path, pattern, replacement):
    """Replace every match of a regular expression in a file, which must have at least one."""
    text, n_matches = re.subn(pattern, replacement, path.read_text("utf-8"), flags=re.MULTILINE)
    assert n_matches
    path.write_text(text, "utf-8")


def _reword(path):
    """Add lines to the top of a file and to the docstring of each of its top-level functions."""
    source = path.read_text("utf-8")
    lines = source.split("\n")
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
            index = node.body[0].lineno - 1
            lines[index] = lines[index].replace('"""', '"""Another line.\n\n', 1)
    path.write_text("\n".join(["# A comment.", *lines]), "utf-8")


@pytest.mark.slow
def test_an_edit_changes_the_keys_of_what_depends_on_it_and_no_others(tmp_path):
    package = copy_package(tmp_path)
    for path in package.rglob("*.py"):
        _reword(path)
    constants = package / "_model/families/common/location_scale.py"
    _edit(constants, r"^(MAX_LOG_SCALE = )", r"\g<1>1.0 + ")
    _edit(package / "_model/weights/dirichlet.py", r"^(    concentration: )float\b(?!,)", r"\1int")
    code = """
        import json
        from skbayesmix._numerics.jit import cache, fingerprint
        name = lambda entry: f"{entry.__module__[11:]}.{entry.__name__}"
        print(json.dumps({name(e): fingerprint.fingerprint(e) for e in cache.every_entry()}))
    """
    edited, original = (json.loads(run_python(code, cwd=root)) for root in (tmp_path, ROOT))
    changed = {name for name in original if edited[name] != original[name]}
    weights = {name for name in original if name.startswith("_model.weights.dirichlet")}
    priors = {
        f"_model.families.{name}.likelihood.score_prior"
        for name in ("generalized_gaussian", "stable")
    }
    assert changed == weights | priors


@pytest.mark.slow
def test_replacing_a_zipped_install_runs_the_new_code_and_prunes_the_old(tmp_path):
    package, archive = copy_package(tmp_path / "source"), tmp_path / "install.zip"
    caches = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "home"))
    variables = {**os.environ, **caches, "NUMBA_CACHE_DIR": "", "PYTHONPATH": str(archive)}
    code = """
        from skbayesmix._numerics import linear
        print(linear.cholesky([[0.0]])[0, 0], "install.zip" in linear.__file__)
    """
    for tiny, root in [("1e-200", "1e-100"), ("1e-100", "1e-50")]:
        _edit(package / "_numerics/special.py", r"^TINY = .*", f"TINY = {tiny}")
        shutil.make_archive(archive.with_suffix(""), "zip", package.parent)
        assert run_python(code, cwd=tmp_path, env=variables) == f"{root} True"
        assert len(list((tmp_path / "home").rglob("*.nbc"))) == 1
