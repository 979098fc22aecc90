"""Tables and timings, for the benchmarks and the papers' scripts."""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import binomtest
from torch import Tensor


def diag(*entries: float) -> Tensor:
    return torch.diag(torch.tensor(entries, dtype=torch.float64))


def table(*header: object) -> Callable[..., None]:
    """Prints a Markdown header, and gives the function that prints a row."""

    def row(*cells: object) -> None:
        shown = (f"{c:.3g}" if isinstance(c, float | Tensor) else str(c) for c in cells)
        print("| " + " | ".join(shown) + " |", flush=True)

    print()
    row(*header)
    print("|---" * len(header) + "|")
    return row


def span(values: Iterable[float | Tensor], digits: int = 3) -> str:
    """The range of a figure over seeds."""
    values = [float(value) for value in values]
    return "–".join(dict.fromkeys(f"{value:.{digits}g}" for value in (min(values), max(values))))


def seconds(function: Callable[..., object], *arguments: object, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(calls: list[Callable[[], object]], rounds: int) -> list[float]:
    """Each call's median seconds. They take turns, so that the machine's drift hits all alike."""
    times = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, own in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            own.append(time.perf_counter() - start)
    return [float(np.median(own[1:])) for own in times]


def rate(pvalues: Tensor, level: float) -> str:
    return f"{(pvalues <= level).double().mean():.3f}"


def rate_with_interval(pvalues: Tensor, level: float) -> str:
    """The percentage of rejections, with its exact 95% interval."""
    test = binomtest(int((pvalues <= level).sum()), len(pvalues))
    low, high = test.proportion_ci()
    return f"{100 * test.statistic:.1f} ({100 * low:.1f}–{100 * high:.1f})"


def in_batches(test: Callable[[Tensor], Any], samples: Tensor, size: int = 10) -> Tensor:
    """The p-values of a test that takes batches."""
    return torch.cat([test(x).pvalue for x in samples.split(size)])


def one_by_one(test: Callable[[Tensor], Any], samples: Iterable[Tensor]) -> Tensor:
    return torch.stack([test(x).pvalue for x in samples])


def in_parallel(function: Callable[[Any], Any], jobs: Iterable[Any], quick: bool) -> Iterator[Any]:
    """`map`, on as many processes as torch has threads."""
    if quick or torch.get_num_threads() == 1:
        yield from map(function, jobs)
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(torch.get_num_threads(), context, torch.set_num_threads, (1,)) as pool:
        yield from pool.map(function, jobs)


def run_parts(
    summary: str | None,
    generated: list[Callable[[bool], None]],
    measured: list[Callable[[bool, Path], None]] | None = None,
) -> None:
    """A script's command line. The `measured` parts run only if `--data` names their folder."""
    parts = {part.__name__: part for part in [*generated, *(measured or [])]}
    parser = argparse.ArgumentParser(description=summary)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    if measured:
        parser.add_argument("--data", type=Path, help="the folder that docs/papers.md describes")
    options = parser.parse_args()
    for name in options.parts:
        torch.manual_seed(0)
        print(f"\n### {name}")
        if parts[name] in generated:
            parts[name](options.quick)
        elif options.data is None:
            print("Skipped: it needs --data.")
        else:
            parts[name](options.quick, options.data)
