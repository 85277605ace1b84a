"""Time this checkout beside another commit, on all the work that the other benchmarks time.

Each version lives in a process of its own, and they take turns, because a shared host's speed
drifts. The ratio is the median over the turns of this checkout's time over the other's. Most fits
take a new seed in each turn, since a seed's luck in warm-up moves their time by a tenth.
"""

import argparse
import contextlib
import functools
import itertools
import subprocess
import sys
import tempfile
import warnings

import numpy as np

from examples.benchmarks.timing import seconds, seconds_to_start
from examples.benchmarks.versions import environment, two_versions
from examples.reporting import print_table

IN_TURN = ["GGMixture", "BayesianBetaMixture", "BernoulliMixture", "StableMixtureRJ"]
_SECONDS_PER_ROW, _TURNS = 6, (2, 41)  # of each version; the fewest and the most turns


def _jobs():
    """Yield each name, with what sets the work up and returns it."""
    from examples.benchmarks import images
    from examples.benchmarks import workloads as w
    from skbayesmix import BayesianBetaMixture, GGMixture, stats
    from skbayesmix.image import TextureSignature, segment, signature_distances

    def fit(make, *arguments):
        def set_up():
            (model, X), seeds = make(*arguments), itertools.count()
            return lambda: model.set_params(random_state=next(seeds)).fit(X)

        return set_up

    def predict(truth):
        model, X = w.from_truth(truth, w.MILLION)
        return functools.partial(model.fit(X).predict_proba, X)

    def distances(which):
        signatures = TextureSignature(random_state=0).fit_transform(images.some_tiles(0.01))
        each = images.varied(signatures)[which]
        return lambda: signature_distances(each[:10], each)

    part, gg = functools.partial, GGMixture(random_state=0)
    yield "Beta, enzyme", fit(lambda: (BayesianBetaMixture(random_state=0), w.small_beta()[1]))
    for name, truth in w.TEN_THOUSAND_ROWS.items():
        yield name, fit(w.from_truth, truth, 10_000)
        yield f"{name}, EM", fit(part(w.from_truth, algorithm="em"), truth, 10_000)
    for name in w.MIXTURES:
        yield f"{name}, 300 rows, defaults", fit(w.small_table, name)
        if name != "StableMixtureRJ":
            yield f"{name}, 300 rows, EM", fit(part(w.small_table, algorithm="em"), name)
    for name, truth in w.MILLION_VALUES.items():
        yield f"{name}, 1,000,000 values", fit(w.from_truth, truth, w.MILLION)
        yield f"{name}, predict_proba", part(predict, truth)
    yield "Bernoulli, 1,000,000 x 10", fit(w.million_answers)
    for n_sweeps in (100, 1100):
        yield f"Bernoulli, K=50, {n_sweeps:,} sweeps", fit(w.fifty_classes, n_sweeps)
    for n_rows in (1000, 100_000):
        yield f"Stable, {n_rows:,} rows", fit(w.stable_rows, n_rows)
    yield "stable.logpdf", lambda: part(stats.stable.logpdf, w.stable_rows(100_000)[1], 1.5, 0.5)
    yield "An image", lambda: part(gg.fit, w.image()[0])
    yield "Its histogram", lambda: part(gg.fit, np.arange(256)[:, None], None, w.image()[1])
    for n_jobs in (1, 2):
        yield f"Bivariate beta, 30,000 rows, n_jobs={n_jobs}", fit(w.with_workers, n_jobs)
    for name in w.MIXTURES:
        for shape in w.growth_shapes(name):
            yield "{}, {:,} x {}".format(name, *shape), fit(w.two_groups, name, *shape)
    yield (
        "Signatures",
        lambda: part(TextureSignature(random_state=0).fit_transform, images.some_tiles(0.002)),
    )
    for which in ("equal means", "unequal means"):
        yield f"Distances, {which}", part(distances, which)
    for name in images.IMAGE_NAMES:
        yield (
            f"Segmenting {name}",
            lambda name=name: part(segment, images.megapixel(name), random_state=0),
        )


def serve():
    """For each name on standard input, print the seconds that its work takes."""
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore")
    jobs = dict(_jobs())
    set_up = functools.lru_cache(1)(lambda name: jobs[name]())
    with threadpool_limits(1):
        for line in sys.stdin:
            print(seconds(set_up(line.strip())), flush=True)


def _row(name, pairs):
    ours, theirs = np.transpose(pairs)
    times = [f"{np.median(each):.3g}" for each in (ours, theirs)]
    return [name, *times, f"{np.median(ours / theirs):.2f}", len(pairs)]


def _in_turns(measure, versions, n_turns):
    """Return pairs of measurements, with each version going first in every other turn."""
    return [[measure(each) for each in versions[::step]][::step] for step in (1, -1) * n_turns][
        :n_turns
    ]


def warm(versions, wanted, fewest_turns):
    command = [sys.executable, "-c", f"from {__spec__.name} import serve; serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def ask(name, server):
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(subprocess.Popen(command, **pipes, **v)) for v in versions]
        for name in [name for name, _ in _jobs() if any(word in name for word in wanted)]:
            measure = functools.partial(ask, name)
            first = min(_in_turns(measure, servers, 1)[0])  # which may compile
            n_turns = max(int(min(_SECONDS_PER_ROW / 2 / first, _TURNS[1])), fewest_turns)
            yield _row(name, _in_turns(measure, servers, n_turns))


def starting(versions):
    from examples.benchmarks.workloads import MIXTURES

    def cold(version):
        with tempfile.TemporaryDirectory() as cache:
            return np.cumsum(seconds_to_start(IN_TURN, **environment(version["cwd"], cache)))

    pairs = np.array(_in_turns(cold, versions, _TURNS[0]))
    yield _row("Cold cache: a first fit", pairs[..., 0])
    yield _row("Cold cache: four families in turn", pairs[..., -1])
    for name in MIXTURES:
        pairs = _in_turns(
            lambda version, name=name: seconds_to_start([name], **version)[0], versions, 6
        )
        yield _row(f"Warm cache: {name}", pairs[1:])


def memory(versions):
    from examples.benchmarks.workloads import LARGEST, measure_largest

    for name in LARGEST:
        times, peaks = np.transpose([measure_largest(name, **each) for each in versions])
        yield _row(name, [times])
        yield _row(f"{name}, peak GB", [peaks])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="anything that git can name")
    parser.add_argument(
        "words",
        nargs="*",
        help="run only work with one of these in its name, or 'starting' or 'memory'",
    )
    parser.add_argument("--turns", type=int, default=_TURNS[0], help="the fewest of each warm row")
    options = parser.parse_args()
    with two_versions(options.commit) as versions:

        def rows():
            yield from warm(versions, options.words or [""], options.turns)
            for group in (starting, memory):
                if not options.words or group.__name__ in options.words:
                    yield from group(versions)

        print_table(["Work", "Here", options.commit, "Ratio", "Turns"], rows())


if __name__ == "__main__":
    main()
