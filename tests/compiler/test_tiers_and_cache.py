"""When code is optimised, and that a damaged cache, Ctrl-C or a fork only costs time."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from textwrap import dedent

import numpy as np
import pytest

from nsfd_core.compiler import cache, machine, tiers
from nsfd_core.compiler.language import Floats, Ints, Known
from nsfd_core.compiler.records import Record
from nsfd_core.compiler.tiers import Kernel, forced


class Numbers(Record):
    factor: Known
    x: int


def scaled(numbers):
    return numbers.factor * numbers.x + 1


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NSFD_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch):
    """Runs the kernel as a process that has not seen it would, and says whether that had to compile it."""
    calls, assemble = [], machine.assemble
    monkeypatch.setattr(machine, "assemble", lambda *given: calls.append(given) or assemble(*given))

    def run(factor=3):
        monkeypatch.setattr(tiers, "_loaded", {})
        calls.clear()
        with forced("optimised"):
            assert Kernel(scaled)(Numbers(factor=factor, x=2)) == 2 * factor + 1
        return bool(calls)

    return run


def test_a_second_process_loads_what_the_first_compiled(folder, compiles):
    assert [compiles(), compiles(), compiles(4), compiles(4), compiles()] == [True, False, True, False, False]


def test_code_for_another_processor_is_not_used(folder, compiles, monkeypatch):
    compiles()
    other = machine.processor()._replace(compiler="another")
    monkeypatch.setattr(machine, "processor", lambda: other)
    assert compiles()


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "changed": lambda data: data[:100] + bytes([data[100] ^ 1]) + data[101:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_repaired(folder, compiles, damage):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_under_the_wrong_name_is_not_used(folder, compiles):
    compiles(3), compiles(4)
    first, second = folder.iterdir()
    first.write_bytes(second.read_bytes())
    assert compiles(3) != compiles(4)


def test_it_does_without_a_folder_that_cannot_be_made(folder, compiles):
    folder.write_text("a file is in the way")
    assert compiles() and compiles() and folder.read_text() == "a file is in the way"


def test_the_cache_keeps_to_its_size_and_leaves_other_files(folder, compiles, monkeypatch):
    compiles(3)
    (oldest,) = folder.iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * oldest.stat().st_size)
    (folder / "notes.txt").write_text("mine" * 10_000)
    compiles(5), compiles(6)
    assert len(list(folder.iterdir())) == 3 and not oldest.exists() and (folder / "notes.txt").exists()


def test_only_work_that_repays_it_is_optimised(folder, monkeypatch):
    monkeypatch.setattr(tiers, "_loaded", {})
    kernel, records = Kernel(scaled), [Numbers(factor=7, x=1)]
    assert kernel(*records) == 8 and not kernel.prepare(records, 0.01)
    assert kernel.prepare(records, 100.0) and kernel(*records) == 8
    assert Kernel(scaled).prepare(records, 0.01)  # now it only has to be found


def run_script(text):
    """The words that a script prints. It inherits the empty cache of the `folder` fixture, if the test uses that."""
    head = "import os, signal, threading\nfrom nsfd_core import Model, solve\nfrom nsfd_core.compiler import machine\n"
    done = subprocess.run([sys.executable, "-c", head + dedent(text)], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="needs POSIX signals")
def test_ctrl_c_during_a_compile(folder):
    script = """
        assemble = machine.assemble
        def interrupted(*given):
            machine.assemble = assemble
            os.kill(os.getpid(), signal.SIGINT)
            return assemble(*given)
        machine.assemble = interrupted
        try:
            solve("rsv", (0, 1))
        except KeyboardInterrupt:
            print("heard")
        thread = threading.Thread(target=lambda: print(solve("rsv", (0, 1)).t[-1]))
        thread.start()
        thread.join()
    """
    assert run_script(script) == ["heard", "1.0"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_during_a_compile(folder):
    script = """
        assemble, begun = machine.assemble, threading.Event()
        machine.assemble = lambda *given: begun.set() or assemble(*given)
        thread = threading.Thread(target=solve, args=("rsv", (0, 1)))
        thread.start()
        begun.wait()
        if not (child := os.fork()):
            signal.alarm(60)
            print(solve("rsv", (0, 1)).t[-1], solve("mseir", (0, 2), "rk4", h=0.1).t[-1], flush=True)
            os._exit(0)
        print(os.waitpid(child, 0)[1])
        thread.join()
    """
    assert run_script(script) == ["1.0", "2.0", "0"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_while_another_thread_prepares_a_model():
    script = """
        from nsfd_core.integrate.methods import rodas5p
        def stiff():
            solve(Model(["A -> B : 1e6*A", "B -> A : 1e6*B"], initial={"A": 1, "B": 0}), (0, 1000))
        inside, forked, linearised = threading.Event(), threading.Event(), rodas5p.linearised
        rodas5p.linearised = lambda *args: (inside.set(), forked.wait(), linearised(*args))[-1]
        threading.Thread(target=stiff).start()
        inside.wait()
        child = os.fork()
        forked.set()
        if not child:
            signal.alarm(60)
            stiff()
            os._exit(0)
        print(os.waitpid(child, 0)[1])
    """
    assert run_script(script) == ["0"]


class Arrays(Record):
    floats_at: Floats
    ints_at: Ints


@pytest.mark.parametrize("given", [{"ints_at": np.zeros(2, np.int32)}, {"floats_at": np.zeros(2, np.float32)}])
def test_a_record_refuses_an_array_of_another_type(given):
    with pytest.raises(TypeError, match="needs an array of .*64"):
        Arrays(**given)


class Outer(Record):
    first: Numbers
    second: Numbers


def both(outer):
    return scaled(outer.first) + (100 * scaled(outer.second) if outer.second else 0)


@pytest.mark.parametrize("tier", ["interpreted", "quick", "optimised"])
def test_records_within_a_record(tier):
    with forced(tier):
        assert Kernel(both)(Outer(first=Numbers(factor=2, x=3), second=Numbers(factor=1, x=4))) == 507
        assert Kernel(both)(Outer(first=Numbers(factor=2, x=3))) == 7
