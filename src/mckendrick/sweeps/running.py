"""Points run in this process, in a pool of processes, or on a Dask cluster."""

import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import lru_cache
from itertools import count, islice
from typing import Any

from mckendrick.errors import InputError, McKendrickError
from mckendrick.expressions.memory import forget
from mckendrick.sweeps.analyses import record_of
from mckendrick.sweeps.designs import optional
from mckendrick.version import __version__

Outcome = dict[str, Any]  # a record, or a failure
Points = Iterator[tuple[int, Mapping[str, float]]]

_PATIENCE = 60.0  # seconds for which a cluster may have no worker
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_ALONE = threading.Lock()  # the solvers share caches, and a Dask worker may have several threads
_unpacked = lru_cache(maxsize=2)(pickle.loads)
_served = count(1)


def run_point(job: bytes, values: Mapping[str, float]) -> Outcome:
    """`job` holds the model with its tables and data, the analysis and its options."""
    with _ALONE, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they were given where the model was read
        model, analysis, options = _unpacked(job)
        if next(_served) % 100 == 0:
            forget()
        try:
            return {"record": record_of(analysis, model.with_parameters(**values), options)}
        except McKendrickError as error:
            return {"failure": f"{error.problem}. {error.remedy}".strip()}
        except Exception as error:
            return {"failure": repr(error)}


def version() -> str:
    return __version__


def _end_with(parent: int) -> None:
    """A worker must not outlive a sweep that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Pool:
    """Of this machine's processes. A death breaks it, so it is then started anew."""

    def __init__(self, workers: int) -> None:
        from loky import BrokenProcessPool

        self.size, self.deaths, self._executor = workers, BrokenProcessPool, self._started(workers)

    @staticmethod
    def _started(workers: int) -> Any:
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(
            workers, initializer=_end_with, initargs=(os.getpid(),), env=_ONE_THREAD
        )

    def submit(self, job: bytes, values: Mapping[str, float]) -> "Future[Outcome]":
        try:
            return self._executor.submit(run_point, job, values)
        except self.deaths:
            self.close()
            self._executor = self._started(self.size)
            return self.submit(job, values)

    def check(self) -> None:
        pass

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


class Cluster:
    def __init__(self, address: str) -> None:
        distributed = optional("distributed", "dask")
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address}: {error}",
                "Start one with `dask scheduler`, and give the address that it prints.",
            ) from None
        self.deaths, self._seen = distributed.KilledWorker, time.monotonic()
        self._executor, self._known, self.size = (
            self._client.get_executor(pure=False),
            set[str](),
            1,
        )
        try:
            self.check()
        except InputError:
            self.close()
            raise

    def submit(self, job: bytes, values: Mapping[str, float]) -> "Future[Outcome]":
        return self._executor.submit(run_point, job, values)

    def check(self) -> None:
        """That there are workers, and that each new one has this release."""
        again = "Run the same sweep again to go on from here."
        if self._client.status != "running":
            raise InputError("the Dask scheduler has gone", again)
        workers = set(self._client.nthreads())
        if workers:
            self.size, self._seen = len(workers), time.monotonic()
        elif time.monotonic() > self._seen + _PATIENCE:
            raise InputError("the Dask cluster has no workers", f"Start some. {again}")
        new, self._known = list(workers - self._known), workers
        answers = self._client.run(version, workers=new, on_error="return") if new else {}
        for worker, answer in answers.items():
            if answer != __version__ and not isinstance(answer, OSError):
                raise InputError(
                    f"the worker at {worker} has not mckendrick {__version__}: {answer}",
                    "Install the same release on every worker.",
                )

    def close(self) -> None:
        self._client.close()


def outcomes(place: Pool | Cluster, job: bytes, points: Points) -> Iterator[tuple[int, Outcome]]:
    """As they finish, with few in flight. A point whose worker dies is tried once more, alone."""
    flying: dict[Future[Outcome], tuple[int, Mapping[str, float]]] = {}
    suspects: list[tuple[int, Mapping[str, float]]] = []
    alone, checked = False, time.monotonic()
    while True:
        if not flying:
            alone = bool(suspects)
        room = 0 if suspects or alone else max(3 * place.size - len(flying), 0)
        for point in [suspects.pop()] if alone and not flying else islice(points, room):
            flying[place.submit(job, point[1])] = point
        if not flying:
            return
        for future in wait(flying, 1.0, FIRST_COMPLETED).done:
            point = flying.pop(future)
            if future.cancelled():
                raise InputError(
                    "the cluster dropped the sweep", "Run it again to go on from here."
                )
            if not isinstance(future.exception(), place.deaths):
                yield point[0], future.result()
            elif alone:
                yield point[0], {"failure": "its worker died, perhaps for want of memory."}
            else:
                suspects.append(point)
        if time.monotonic() > checked + 2:
            place.check()
            checked = time.monotonic()


def run_all(
    job: bytes,
    points: Points,
    workers: int,
    scheduler: str | None,
    note: Callable[[int, Outcome], None],
) -> None:
    if workers == 1 and scheduler is None:
        for index, values in points:
            note(index, run_point(job, values))
        return
    place = Pool(workers) if scheduler is None else Cluster(scheduler)
    try:
        for index, outcome in outcomes(place, job, points):
            note(index, outcome)
    finally:
        place.close()
