import _thread
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from nsfd_core import InputError, NsfdWarning, sweep
from nsfd_core.ensemble import dispatch

RANDOM = np.random.default_rng(2)
VALUES = {"b0": RANDOM.uniform(30, 90, 333), "phase": RANDOM.uniform(0, 1, 333)}
VALUES["b0"][100] = np.nan
METHODS = [{}, {"method": "nsfd", "h": 0.01}]


def run(values=VALUES, **options):
    with pytest.warns(NsfdWarning) as caught:
        result = sweep("rsv", (0, 3), parameters=values, t_eval=np.linspace(0, 3, 50), progress=False, **options)
    return result.y.tobytes(), repr(result.failures), [str(w.message) for w in caught if w.category is NsfdWarning]


@pytest.mark.parametrize("method", METHODS)
def test_results_do_not_depend_on_threads_chunks_or_neighbours(method, monkeypatch):
    alone = run(workers=1, **method)
    assert run(workers=3, **method) == alone
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool, **method) == alone
    backwards = run({name: column[::-1] for name, column in VALUES.items()}, **method)[0]
    assert np.frombuffer(backwards).reshape(333, -1)[::-1].tobytes() == alone[0]
    for most in (1, 7):
        monkeypatch.setattr(dispatch, "_MAX_CHUNK", most)
        assert run(workers=2, **method) == alone


def test_processes_give_the_same_bits_and_a_broken_pool_loses_nothing():
    alone = [run(workers=1, **method) for method in METHODS]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert [run(executor=pool, **method) for method in METHODS] == alone
        pool.submit(os._exit, 1).exception()
        *result, notes = run(executor=pool)
    assert tuple(result) == alone[0][:2] and "executor lost work for 333 members" in notes[0]


def test_a_dask_cluster_that_loses_a_worker_loses_no_member(tmp_path):
    distributed = pytest.importorskip("distributed")
    alone = run(workers=1)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path), "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.raises(InputError, match="get_executor"):
            sweep("rsv", (0, 1), executor=client)
        executor, (victim, pid), held = client.get_executor(), client.run(os.getpid).popitem(), []

        class Killing:
            """Kills a worker once it has been given part of the sweep."""

            def submit(self, *arguments):
                future = executor.submit(*arguments)
                if not held and (tasks := client.processing()[victim]):
                    held.extend(tasks)
                    os.kill(pid, signal.SIGKILL)
                return future

        assert run(executor=Killing()) == alone
        assert held and victim not in client.nthreads()
        assert run(executor=executor) == alone


@pytest.mark.parametrize(
    "method", [{"rtol": 1e-12}, {"method": "nsfd", "h": 1e-7}, {"method": "mprk22", "rtol": 1e-11}], ids=str
)
def test_an_interrupt_ends_the_threads(method):
    sweep("rsv", (0, 1e-5), t_eval=[1e-5], **method)
    before = set(threading.enumerate())
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        sweep("rsv", (0, 500), parameters={"b0": np.full(10**5, 60.0)}, t_eval=[500], progress=False, **method)
    patience = time.monotonic() + 20
    while set(threading.enumerate()) - before and time.monotonic() < patience:
        time.sleep(0.01)
    assert set(threading.enumerate()) <= before
