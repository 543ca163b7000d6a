"""A cache that is damaged or unwritable only costs time."""

import sys

import pytest

from nsfd_core.engine.cache import compile_source, is_cached

SOURCE = '@jit("float64(float64)")\ndef f(x):\n    return 3 * x + 1\n'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NSFD_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def in_a_new_process():
    """The function, as a process that has not seen it would get it."""
    module = compile_source(SOURCE)
    del sys.modules[module.__name__]
    assert module.f(2.0) == 7
    return module.f


def test_a_second_process_loads_what_the_first_compiled(folder):
    assert not is_cached(SOURCE)
    assert not in_a_new_process().stats.cache_hits
    assert is_cached(SOURCE) and in_a_new_process().stats.cache_hits


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "changed": lambda data: data[: len(data) // 2] + b"\xff" + data[len(data) // 2 + 1 :],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["kernel.py", "checksum", "*.nbi", "*.nbc"])
def test_damage_is_repaired(folder, pattern, damage):
    in_a_new_process()
    (path,) = folder.rglob(pattern)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not in_a_new_process().stats.cache_hits
    in_a_new_process()
    assert in_a_new_process().stats.cache_hits


def test_it_does_without_a_folder_that_cannot_be_made(folder):
    folder.write_text("a file is in the way")
    in_a_new_process()
    assert folder.read_text() == "a file is in the way"


def test_a_fault_in_the_source_is_not_taken_for_damage(folder):
    with pytest.raises(Exception, match="undefined_name"):
        compile_source(SOURCE.replace("3", "undefined_name"))
