"""What every command needs as it runs: JAX's settings, progress, and plain errors."""

import gc
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any, Protocol

import typer

from jaxobs._cli._printing import printable


class Show(Protocol):
    """A function that shows a stage of the work, and how many steps of it are done."""

    def __call__(
        self, stage: str, done: int | None = None, total: int | None = None, /
    ) -> None: ...


@contextmanager
def running() -> Iterator[Show]:
    """Set JAX up, give a function that shows progress, and make the errors plain."""
    with plain_errors(), _progress() as show:
        show("Starting")
        _set_up_jax()
        yield show


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn bad input into one line, and the exit status 2."""
    with warnings.catch_warnings():
        # Commands print their results' own warnings; the cache's are of no consequence.
        warnings.filterwarnings("ignore", category=UserWarning, module=r"jaxobs\.")
        warnings.filterwarnings("ignore", message=".*persistent compilation cache")
        try:
            yield
        except (ValueError, OSError, MemoryError) as error:
            message = str(error) or "Out of memory. Use a coarser grid, or fewer data."
            if isinstance(error, OSError) and error.filename:
                message = f"{error.filename}: {error.strerror}."
            typer.echo(f"error: {printable(message)}", err=True)
            raise typer.Exit(2) from None


def mention_missing_kernel() -> None:
    """Say how to get the native solver, if it is missing."""
    from jaxobs._linalg import kernel_fault

    if fault := kernel_fault():
        typer.echo(f"note: {fault}", err=True)


def show_files_read(show: Show) -> Callable[[int, int | None], None]:
    """Return a workflow's `progress` function, which shows how many files are read."""

    def progress(done: int, total: int | None) -> None:
        if done == total:
            show("Compiling")
        else:
            show("Reading", done, total)

    return progress


def show_stages(show: Show) -> Callable[[Any], None]:
    """Return a workflow's `progress` function, which shows each `Stage` begun."""
    return lambda stage: show(stage.name, stage.done, stage.total)


@contextmanager
def _progress() -> Iterator[Show]:
    """Give a function that draws a bar on a terminal, or logs each stage elsewhere."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        # Silent while the input is checked, so that bad input gives a single line.
        unlogged = {"Starting", "Reading", "Compiling"}

        def log(stage: str, *_: int | None) -> None:
            if stage not in unlogged:
                unlogged.add(stage)  # So that each stage is logged once.
                typer.echo(f"{stage}...", err=True)

        yield log
        return
    columns = (
        progress.SpinnerColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
    )
    with progress.Progress(*columns, console=console, transient=True) as display:
        task = display.add_task("", total=None)

        def draw(stage: str, done: int | None = None, total: int | None = None) -> None:
            display.tasks[0].total = total  # `update` cannot make it unknown again.
            display.update(task, description=printable(stage), completed=done or 0)

        yield draw


def quick_compilation_flags() -> str:
    """Return XLA flags that shorten compiling, and hardly slow the compiled code."""
    flags = ["--xla_disable_hlo_passes=tree_reduction_rewriter"]
    # XLA aborts on a flag that it no longer knows, so these name their versions.
    version = metadata.version("jaxlib")
    if version.startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    if version.startswith(("0.10.", "0.11.")):
        flags += ["--xla_gpu_autotune_level=0", "--xla_gpu_enable_triton_gemm=false"]
    return " ".join(flags)


def _set_up_jax() -> None:
    """Turn on float64 and the cache of compiled programs, before JAX does any work."""
    # OpenBLAS's threads fight XLA's. It reads this as it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_FLAGS", quick_compilation_flags())
    # Importing and tracing make many objects and little garbage.
    gc.set_threshold(100_000)
    import jax
    import platformdirs

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError):
            cache = platformdirs.user_cache_dir("jaxobs", ensure_exists=True)
            jax.config.update("jax_compilation_cache_dir", cache)
