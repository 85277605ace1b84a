"""Parallel work whose results are used one by one."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from joblib import Parallel

_JOBS_PER_BATCH = 256  # bounds the results that are held at once, if the backend cannot stream them


def results_in_order(jobs: Iterable[Any], n_jobs: int | None, **options: Any) -> Iterator[Any]:
    """Run joblib's delayed calls in parallel, and yield their results in order without keeping all.

    ``options`` are passed to ``joblib.Parallel``. Any backend works.
    """
    try:
        pool = Parallel(n_jobs, return_as="generator", **options)
    except ValueError:  # the multiprocessing backend gives only lists
        with Parallel(n_jobs, **options) as pool:
            waiting = iter(jobs)
            while batch := list(islice(waiting, _JOBS_PER_BATCH)):
                yield from pool(batch)
    else:
        yield from pool(jobs)
