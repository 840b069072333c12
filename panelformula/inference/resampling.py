"""Random draws that run through joblib, and the two ways to resample clusters."""

import multiprocessing
import pickle
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from panelformula._errors import EstimationError, OptionError
from panelformula._options import check_count, check_flag, check_seed
from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import Groups

#: Takes one or more random generators, and returns a draw from each.
Draw = Callable[..., Floats]

#: Percentile intervals need a few thousand draws, so more than this is a slip of the keyboard.
MAX_DRAWS = 100_000
# Draws a task: they share the cost of unpickling the data, and the progress bar still moves.
_BATCH = 8
# More at once save little, and would leave too few tasks to share among processes.
_MOST_TOGETHER = 32
# A run shorter than this ends before a user would wonder about it.
_QUIET_SECONDS = 3


@dataclass(frozen=True)
class Bootstrap:
    """How many random draws to make, from which streams, and where.

    `title` names the job in the progress bar and in messages.
    """

    count: int
    seed: np.random.SeedSequence
    n_jobs: Any = 1
    progress: bool | None = None
    title: str = "Bootstrap"

    @classmethod
    def of(
        cls,
        count: Any,
        seed: Any,
        n_jobs: Any = 1,
        progress: Any = None,
        *,
        option: str = "n_boot",
        title: str = "Bootstrap",
    ) -> "Bootstrap":
        """Check a caller's options. `option` is the caller's name for the number of draws."""
        _check_jobs(n_jobs)
        if progress is not None:
            progress = check_flag("progress", progress)
        count = check_count(option, count, 2, MAX_DRAWS)
        return cls(count, check_seed(seed), n_jobs, progress, title)

    def run(
        self, draw: Draw, together: int = 1, read_only: bool = False
    ) -> tuple[Floats, dict[str, int]]:
        """Return the draws that worked, and the count of the others by reason.

        Each draw has its own stream, so the result does not depend on who computes it. `draw`
        must pickle. It travels as one array, which joblib maps into local workers' memory and
        dask sends to each worker once. It is asked for at most `together` draws at a time.
        One that is `read_only` changes none of its data, so a lone worker needs no copy of them.
        """
        from joblib import delayed

        parcel: Any = draw
        if not (read_only and self.n_jobs == 1):
            parcel = np.frombuffer(pickle.dumps(draw, protocol=5), dtype=np.uint8)
        together = min(together, _MOST_TOGETHER)
        runs = _cut(range(self.count), together)
        tasks = (
            delayed(_run_batch)(parcel, self.seed.entropy, batch)
            for batch in _cut(runs, max(_BATCH // together, 1))
        )
        outcomes: list[Floats | str] = []
        with _start_method_left_open(), progress_bar(self.title, self.count, self.progress) as bar:
            for batch in _run_tasks(tasks, self.n_jobs):
                outcomes += batch
                bar.update(len(batch))
        failed = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
        draws = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        if len(draws) < max(2, self.count / 2):
            raise EstimationError(
                f"{failed.total():,} of {self.count:,} {self.title.lower()} draws failed, "
                f"most often with: {failed.most_common(1)[0][0]}"
            )
        return np.array(draws), dict(failed)


def run_each(
    function: Callable[[Any], Any], items: Sequence[Any], n_jobs: Any, progress: Any, title: str
) -> list[Any]:
    """Return `function` of each item, in order, with the workers and progress bar of the draws."""
    from joblib import delayed

    _check_jobs(n_jobs)
    if progress is not None:
        progress = check_flag("progress", progress)
    outcomes = []
    with _start_method_left_open(), progress_bar(title, len(items), progress) as bar:
        for outcome in _run_tasks(map(delayed(function), items), n_jobs):
            outcomes.append(outcome)
            bar.update(1)
    return outcomes


def _check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of processes, or -1; got {n_jobs!r}.")


def progress_bar(title: str, total: int, progress: bool | None = None) -> Any:
    """Return a context manager with ``update(n)``. With None it shows only in a long run.

    It has neither the monitor thread nor the semaphore that tqdm's own bar leaves behind, and it
    stays silent where there is no console.
    """
    from tqdm import tqdm

    bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    silent = progress is False or sys.stderr is None or getattr(sys.stderr, "closed", False)
    return bar(desc=title, total=total, delay=0 if progress else _QUIET_SECONDS, disable=silent)


@contextmanager
def _start_method_left_open() -> Iterator[None]:
    """Undo joblib's fixing of multiprocessing's start method, which is the caller's to choose."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        if chosen is None:
            multiprocessing.set_start_method(None, force=True)


def _run_tasks(tasks: Iterable[Any], n_jobs: Any) -> Iterable[Any]:
    """Return the results in order: as they come, or at the end if the backend cannot do that."""
    from joblib import Parallel

    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:
        parallel = Parallel(n_jobs)
    return parallel(tasks)


def _cut(items: Sequence[Any], length: int) -> list[Sequence[Any]]:
    return [items[start : start + length] for start in range(0, len(items), length)]


def _run_batch(parcel: Any, entropy: Any, runs: Sequence[Sequence[int]]) -> list[Floats | str]:
    draw = parcel if callable(parcel) else pickle.loads(parcel)
    return [outcome for numbers in runs for outcome in _attempt(draw, entropy, numbers)]


def _attempt(draw: Draw, entropy: Any, numbers: Sequence[int]) -> list[Floats | str]:
    """Make draws together. Should that fail, make each alone, so that only its own fault counts."""
    streams = [np.random.SeedSequence(entropy, spawn_key=(number,)) for number in numbers]
    try:
        return list(draw(*map(np.random.default_rng, streams)))
    except (EstimationError, np.linalg.LinAlgError) as error:
        if len(numbers) == 1:
            return [str(error)]
    return [outcome for number in numbers for outcome in _attempt(draw, entropy, [number])]


def resample(sample: PanelData, clusters: Ints | None, rng: np.random.Generator) -> PanelData:
    """Draw clusters with replacement. A unit drawn twice counts as two.

    `clusters` gives each row's. With None, each unit is one, or in a pooled sample each row.
    """
    units = sample.units
    if clusters is None:
        owners: Ints = np.arange(units.count if units else len(sample.outcome))
    else:
        owners = clusters[units.starts] if units else clusters
    groups = Groups.from_codes(owners)
    drawn = groups.rows(rng.integers(groups.count, size=groups.count))
    members = np.argsort(owners, kind="stable")[drawn]
    if units is None:
        return sample.take(members, None)
    return sample.take(units.rows(members), Groups(units.sizes[members]))


def exponential_weights(clusters: Ints, rng: np.random.Generator) -> Floats:
    """Give all observations of a cluster one Exp(1) weight (Rubin 1981), so that none drops out."""
    return rng.standard_exponential(int(clusters.max()) + 1)[clusters]
