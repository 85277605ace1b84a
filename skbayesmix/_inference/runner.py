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

# How long a worker runs one chain before it reports back.
_ROUND_SECONDS = 0.4
# How long one call of ``Chain.advance`` should take. Compiled code cannot be interrupted.
_CALL_SECONDS = 0.04
# The iterations per call grow by at most this factor at a time, since the first timings are rough.
_MAX_CALL_GROWTH = 64


class Schedule(NamedTuple):
    """The number and the length of the chains of one run."""

    n_chains: int
    n_warmup: int  # the iterations of each chain before its first draw is kept
    n_draws: int  # the draws that each chain keeps
    thin: int  # the iterations for each kept draw

    @property
    def length(self) -> int:
        """The number of iterations in one chain, warm-up included."""
        return self.n_warmup + self.n_draws * self.thin


class Workers(NamedTuple):
    """The settings for carrying out a run, which never change its draws."""

    n_jobs: int | None = None  # as in joblib
    verbose: int = 0  # the verbosity of the progress bar

    def pool(self) -> Parallel:
        """Return joblib's executor, on threads unless ``parallel_config`` says otherwise."""
        # Memory-mapped arguments would be read-only, which a kernel refuses.
        return Parallel(self.n_jobs, prefer="threads", max_nbytes=None, batch_size=1)


class Chain(ABC):
    """A Markov chain that can pause after any iteration and travel to another process.

    A chain may keep several sequences of draws, called *streams*, such as the posterior draws and
    the states for prediction.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Set up a chain that has run none of the iterations of its schedule."""
        self.schedule = schedule
        self.done = 0  # the iterations that have been run
        self.per_call = 1  # the iterations to ask of ``advance``, tuned to the chain's speed
        self.scratch: Any = None  # the workspace, which a subclass rebuilds whenever it is None

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes to pickle, which leave out the workspace."""
        return vars(self) | {"scratch": None}

    def is_small(self, target: Target) -> bool:
        """Return whether the chain's workspace is small enough to keep while other chains run."""
        return False

    @abstractmethod
    def advance(self, target: Target, max_iterations: int, /) -> tuple[Draws, ...]:
        """Run from one to ``max_iterations`` iterations, and return each stream's new draws.

        The number of iterations that were run is added to ``done``.
        """


C = TypeVar("C", bound=Chain)


def _run_round(
    chain: C, parcel: Parcel[Target], stop: int
) -> tuple[C, list[tuple[Draws, ...]]] | None:
    """Advance a chain for one round of time, but not beyond iteration ``stop``.

    Return the chain and the results of its calls of ``advance``. Return None, without running the
    chain, if this worker has not received the target that ``parcel`` names.
    """
    target = parcel.open()
    if target is None:
        return None
    pieces = []
    call_start = time.perf_counter()
    deadline = call_start + _ROUND_SECONDS
    while chain.done < stop and call_start < deadline:
        done_before = chain.done
        pieces.append(chain.advance(target, min(chain.per_call, stop - done_before)))
        call_end = time.perf_counter()
        per_second = (chain.done - done_before) / max(call_end - call_start, 1e-9)
        wanted = int(per_second * _CALL_SECONDS)
        chain.per_call = max(1, min(_MAX_CALL_GROWTH * chain.per_call, wanted))
        call_start = call_end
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
    """Run every chain to the end of its schedule; return the chains and each chain's streams.

    The chains wait for each other at each iteration in ``pauses``. There ``learn`` is called with
    the chains and their streams since the previous pause. The streams that are returned hold only
    the draws after the last pause. The returned chains are copies if they ran in other processes.
    """
    chains = list(chains)
    length = chains[0].schedule.length
    with (
        workers.pool() as pool,
        progress(length * len(chains), "Sampling", workers.verbose) as tick,
    ):
        parcel = Parcel(target)
        # The chains whose next task carries the target. At first there is one for each worker.
        need_target = list(range(effective_n_jobs(workers.n_jobs)))
        for stop in [*pauses, length]:
            pieces: list[list[tuple[Draws, ...]]] = [[] for _ in chains]
            while any(chain.done < stop for chain in chains):
                running = [i for i, chain in enumerate(chains) if chain.done < stop]
                done_before = sum(chain.done for chain in chains)
                results = pool(
                    delayed(_run_round)(
                        chains[i], parcel.enclosed() if i in need_target else parcel, stop
                    )
                    for i in running
                )
                need_target = []
                for i, result in zip(running, results, strict=True):
                    if result is None:
                        need_target.append(i)
                    else:
                        chains[i], new_pieces = result
                        pieces[i] += new_pieces
                tick(sum(chain.done for chain in chains) - done_before)
            # Popping frees each chain's pieces as soon as they are joined.
            streams = [_join_streams(pieces.pop(0)) for _ in chains]
            if learn is not None and stop < length:
                learn(chains, streams)
    return chains, streams


def _join_streams(pieces: list[tuple[Draws, ...]]) -> list[Draws]:
    """Concatenate the results of one chain's calls of ``advance`` into one ``Draws`` per stream."""
    streams = zip_longest(*pieces)
    return [concatenate([part for part in stream if part and part.size]) for stream in streams]
