import gc
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lgmformula.errors import FitError, ModelError
from lgmformula.parallel import Workers, progress, single_blas_thread
from tests.cluster import local_cluster


class Counted:
    """Notes each process that unpickles it."""

    def __init__(self, log):
        self.log, self.double = log, lambda x: 2 * x

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.log, "a") as file:
            file.write(f"{os.getpid()}\n")

    def deliveries(self):
        return self.log.read_text().split()


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def double(shared, item):
    time.sleep(0.01 * (item % 3))
    return shared.double(item)


def where(shared, item):
    return os.getpid(), threading.get_ident()


def surroundings(shared, item):
    with Workers(None) as inner:
        nested = set(inner.map(where, range(2), "inner"))
    return blas_threads(), np.geterr()["over"], nested == {where(None, None)}


def fail(shared, item):
    raise FitError("no mode")


def die_once(shared, item):
    marker = shared.log.with_suffix(".died")
    if item == 7 and not marker.exists():
        marker.touch()
        os._exit(1)
    return double(shared, item)


@pytest.mark.parametrize("n_jobs", [None, 1, 2, -1, np.int64(3)])
def test_results_come_in_order(n_jobs):
    with Workers(Counted(None), n_jobs) as workers:
        for size in (6, 0, 1, 3):
            assert workers.map(double, iter(range(size)), "work") == list(range(0, 2 * size, 2))


def test_serial_work_imports_neither_joblib_nor_tqdm():
    script = (
        "import sys\nfrom lgmformula.parallel import Workers\n"
        "with Workers(2) as workers: assert workers.map(pow, [1, 2], 'work') == [2, 4]\n"
        "assert not {'joblib', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])


@pytest.mark.parametrize(
    ("config", "n_jobs", "threaded"),
    [
        ({}, None, False),
        ({}, 2, True),
        ({"n_jobs": 2}, None, True),
        ({"backend": "threading", "n_jobs": 2}, None, True),
        ({"n_jobs": 2}, 1, False),
        ({"backend": "sequential"}, 2, False),
    ],
)
def test_threads_are_preferred_and_a_context_is_honoured(config, n_jobs, threaded):
    with joblib.parallel_config(**config), Workers(None, n_jobs) as workers:
        processes, threads = zip(*workers.map(where, range(4), "work"), strict=True)
    assert set(processes) == {os.getpid()}
    assert (threading.get_ident() not in threads) == threaded


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
def test_tasks_run_alike_and_raise_alike_everywhere(backend):
    with joblib.parallel_config(backend, n_jobs=2), np.errstate(over="ignore"), Workers(None) as workers:
        assert workers.map(surroundings, range(2), "work") == [({1}, "ignore", True)] * 2
        with pytest.raises(FitError, match="no mode"):
            workers.map(fail, range(2), "work")


def test_each_process_opens_the_shared_object_once(tmp_path):
    shared = Counted(tmp_path / "log")
    shared.large = np.zeros(200_000)
    with joblib.parallel_config(prefer="processes"), Workers(shared, 2) as workers:
        for _ in range(2):
            assert workers.map(double, range(6), "work") == list(range(0, 12, 2))
    assert 1 <= len(shared.deliveries()) == len(set(shared.deliveries())) <= 2


def test_an_object_that_cannot_travel_is_refused():
    with (
        joblib.parallel_config("loky"),
        Workers(threading.Lock(), 2) as workers,
        pytest.raises(ModelError, match="cannot be pickled"),
    ):
        workers.map(where, range(2), "work")


def test_dask_delivers_once_and_survives_a_lost_worker(tmp_path):
    shared, expected = Counted(tmp_path / "log"), list(range(0, 40, 2))
    with local_cluster(tmp_path) as client:
        with Workers(shared) as workers:
            assert workers.map(double, range(20), "work") == expected
            assert workers.map(surroundings, range(2), "work")[0] == ({1}, np.geterr()["over"], True)
            assert len(shared.deliveries()) == 2
            assert workers.map(die_once, range(20), "work") == expected
            client.wait_for_workers(2, timeout=60)
            assert workers.map(double, range(20), "work") == expected
            with pytest.raises(FitError, match="no mode"):
                workers.map(fail, range(2), "work")
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert (tmp_path / "log.died").exists()
    # The two first workers, and the one that replaced the lost one.
    assert len(shared.deliveries()) == len(set(shared.deliveries())) == 3
    assert "lgmformula" not in str(plugins)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_stops_the_work_and_restores_blas(n_jobs):
    def work(started, item):
        started.append(item)
        if item == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.02)

    # Python discards an interrupt that lands in a finaliser, or in a callback of the collector.
    gc.collect()
    gc.disable()
    # A shell that runs the tests in the background has them ignore the signal.
    started, before, handler = [], blas_threads(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Workers(started, n_jobs) as workers:
            workers.map(work, range(1000), "work")
    finally:
        signal.signal(signal.SIGINT, handler)
        gc.enable()
    time.sleep(0.3)
    assert len(started) < 20
    assert blas_threads() == before


def test_the_blas_limit_is_lifted_by_the_last_to_leave():
    with single_blas_thread():
        assert blas_threads() == {1}
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with ThreadPoolExecutor(1) as other:
            with single_blas_thread(), single_blas_thread():
                other.submit(single_blas_thread().__enter__).result()
            assert blas_threads() == {1}
            other.submit(single_blas_thread().__exit__).result()
        assert blas_threads() == before


@pytest.mark.parametrize(
    ("show", "terminal", "long", "shown"),
    [
        ("auto", True, True, True),
        ("auto", True, False, False),
        ("auto", False, True, False),
        (False, True, True, False),
        (True, False, False, True),
    ],
)
def test_when_the_bar_shows(show, terminal, long, shown, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0 if long else 60)
    with Workers(2, progress=show) as workers:
        workers.tick()
    assert bool(capsys.readouterr().err) == shown


def test_one_bar_grows_with_each_map(capsys):
    with Workers(2, progress=True) as workers:
        workers.map(pow, range(3), "first")
        workers.map(pow, range(4), "second")
    output = capsys.readouterr().err
    assert output.count("\n") == 1
    assert "second: 100%" in output
    assert "7/7" in output


@pytest.mark.parametrize(
    "options", [{"n_jobs": 0}, {"n_jobs": 1.5}, {"n_jobs": "2"}, {"n_jobs": True}, {"progress": "yes"}]
)
def test_bad_options(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        Workers(None, **options)
