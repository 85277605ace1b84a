"""Runs chains through joblib in short rounds, which allow a progress bar and Ctrl-C."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from skbayesmix._inference.draws import Draws, concatenate
from skbayesmix._inference.parcel import Parcel
from skbayesmix._inference.target import Target
from skbayesmix._progress import progress

_ROUND_SECONDS = 0.4
_CALL_SECONDS = 0.04
_MOST_GROWTH = 64  # of the iterations in a call, whose first timings are rough


class Schedule(NamedTuple):
    """The length of a run."""

    n_chains: int
    n_warmup: int
    n_draws: int
    thin: int

    @property
    def length(self) -> int:
        """The number of iterations in one chain."""
        return self.n_warmup + self.n_draws * self.thin


class Workers(NamedTuple):
    """How a run is carried out, which never changes its draws."""

    n_jobs: int | None = None
    verbose: int = 0

    def pool(self) -> Parallel:
        """Return joblib's executor, on threads unless ``parallel_config`` says otherwise."""
        # Memory-mapped arguments would be read-only, which a kernel refuses.
        return Parallel(self.n_jobs, prefer="threads", max_nbytes=None, batch_size=1)


class Chain(ABC):
    """A Markov chain that can pause anywhere and travel to another process."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.done = 0
        self.per_call = 1  # iterations, kept between rounds
        self.scratch: Any = None  # working memory, which is built again wherever it is missing

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scratch": None}

    def is_small(self, target: Target) -> bool:
        """Tell whether to keep the working memory while other chains have their turn."""
        return False

    @abstractmethod
    def advance(self, target: Target, most: int) -> tuple[Draws, ...]:
        """Run from one to ``most`` iterations, and return what was kept of each stream of draws."""


C = TypeVar("C", bound=Chain)


def _run_round(
    chain: C, parcel: Parcel[Target], stop: int
) -> tuple[C, list[tuple[Draws, ...]]] | None:
    if (target := parcel.open()) is None:
        return None
    pieces = []
    deadline = time.perf_counter() + _ROUND_SECONDS
    while chain.done < stop and (started := time.perf_counter()) < deadline:
        before = chain.done
        piece = chain.advance(target, min(chain.per_call, stop - before))
        pace = (chain.done - before) / max(time.perf_counter() - started, 1e-9)
        chain.per_call = max(1, min(_MOST_GROWTH * chain.per_call, int(pace * _CALL_SECONDS)))
        pieces.append(piece)
    if not chain.is_small(target):
        chain.scratch = None
    return chain, pieces


def run_chains(
    chains: Sequence[C],
    target: Target,
    workers: Workers,
    pauses: Sequence[int] = (),
    learn: Callable[[list[C], list[list[Draws]]], None] | None = None,
) -> tuple[list[C], list[list[Draws]]]:
    """Run every chain to its end; return the finished chains and the streams of each.

    At each pause the chains wait for each other, and their streams so far go to ``learn`` instead.
    """
    chains, length = list(chains), chains[0].schedule.length
    with (
        workers.pool() as pool,
        progress(length * len(chains), "Sampling", workers.verbose) as tick,
    ):
        parcel, lacking = Parcel(target), list(range(effective_n_jobs(workers.n_jobs)))
        for stop in [*pauses, length]:
            kept: list[list[tuple[Draws, ...]]] = [[] for _ in chains]
            while running := [i for i, chain in enumerate(chains) if chain.done < stop]:
                before = sum(chain.done for chain in chains)
                parcels = [parcel.enclosed() if i in lacking else parcel for i in running]
                tasks = zip((chains[i] for i in running), parcels, strict=True)
                results, lacking = pool(delayed(_run_round)(*task, stop) for task in tasks), []
                for i, result in zip(running, results, strict=True):
                    if result is None:
                        lacking.append(i)
                    else:
                        chains[i], pieces = result
                        kept[i] += pieces
                tick(sum(chain.done for chain in chains) - before)
            streams = [_join_streams(kept.pop(0)) for _ in chains]
            if learn is not None and stop < length:
                learn(chains, streams)
    return chains, streams


def _join_streams(pieces: list[tuple[Draws, ...]]) -> list[Draws]:
    streams = zip_longest(*pieces)
    return [concatenate([part for part in stream if part and part.size]) for stream in streams]
