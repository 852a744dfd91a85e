"""The `deepspat` command. Each subcommand wraps the function of its name in `deepspat_cli`."""

import contextlib
import gc
import io
import json
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import deepspat_cli
from deepspat_cli.cli import options
from deepspat_cli.cli.console import Terminal
from deepspat_cli.cli.options import flag
from deepspat_cli.errors import ComputationError, DeepspatError
from deepspat_cli.runtime import platforms, process, signals

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def main() -> None:
    command = next((word for word in sys.argv[1:] if not word.startswith("-")), None)
    process.take_over(for_one_job=command not in ("sweep", "doctor"))
    for stream in (sys.stdout, sys.stderr):  # a batch job's locale may be ASCII
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        app(prog_name="deepspat")
    finally:
        gc.freeze()  # or every object is searched for garbage on the way out


def _version(asked: bool) -> None:
    if asked:
        print(f"deepspat {deepspat_cli.__version__}")
        raise typer.Exit


@app.callback()
def deepspat(
    context: typer.Context,
    version: Annotated[
        bool, flag("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: options.Debug = False,
) -> None:
    """Nonstationary spatial statistics: learn a warp under which a process is stationary."""
    context.default_map = {str(context.invoked_subcommand): {"debug": debug}}


@app.command()
def fit(
    spec: options.SpecPath,
    out: Annotated[Path | None, Option(metavar="RUN", help="Left out, runs/<spec>.")] = None,
    overrides: options.Overrides = None,
    force: Annotated[bool, flag("--force", help="Replace the run that is there.")] = False,
    resume: Annotated[bool, flag("--resume", help="Go on from a checkpoint, if any.")] = False,
    dry_run: Annotated[bool, flag("--dry-run", help="Only check spec and data.")] = False,
    cluster: options.ClusterKind = None,
    workers: options.WorkerCount = None,
    cluster_options: options.ClusterOptions = None,
    verbose: options.Verbose = False,
    debug: options.Debug = False,
) -> None:
    """Fit a spec's model, and write a run folder."""
    with _running(debug, "add --resume to go on") as terminal:
        where = options.cluster(cluster, workers, cluster_options)
        if dry_run:
            terminal.show(deepspat_cli.check(spec, overrides or ()).overview())
            return
        run = deepspat_cli.fit(
            spec, out, overrides=overrides or (), force=force, resume=resume, cluster=where
        )
        terminal.show(run.overview(), verbose)
        terminal.say(f"wrote {run.path}")
        terminal.say(f"for its maps and report: deepspat summarize {shlex.quote(str(run.path))}")


@app.command()
def predict(
    run: Annotated[Path, Argument(metavar="RUN", help="A run folder.")],
    at: options.AtSeveral = None,
    grid: options.Grid = None,
    out: options.OutFile = None,
    times: options.Times = None,
    levels: options.Levels = None,
    replicates: options.Replicates = None,
    covariates: options.Covariates = None,
    cross_covariance: Annotated[
        bool, flag("--cross-covariance", help="Add the covariances of the responses' errors.")
    ] = False,
    quantiles: Annotated[
        list[str] | None, Option(metavar="P,...", help="Add these quantiles of a new observation.")
    ] = None,
    exceed: Annotated[
        list[str] | None, Option(metavar="V,...", help="Add the probability of exceeding each.")
    ] = None,
    contrast: Annotated[
        list[str] | None, Option(metavar="NAME=A,B", help="Extremes: add the change from A to B.")
    ] = None,
    joint: Annotated[
        list[str] | None,
        Option(
            metavar="T,...", help="Extremes: how often k targets pass their T-year level at once."
        ),
    ] = None,
    over: Annotated[
        str | None,
        Option(metavar="PERIOD", help="Give means over each year, season or month, or over all."),
    ] = None,
    mask: options.Mask = None,
    areas: Annotated[
        Path | None,
        Option(metavar="POLYGONS", help="Give the mean and total over each, or its return levels."),
    ] = None,
    total: Annotated[
        bool, flag("--total", help="Give the sum over the targets, for each time.")
    ] = False,
    weight: Annotated[
        str | None,
        Option(metavar="COLUMN", help="For --total: each target's weight, or one number for all."),
    ] = None,
    given: Annotated[
        Path | None, Option(metavar="FILE", help="Use these observations too, with no new fit.")
    ] = None,
    given_response: Annotated[
        list[str] | None, Option(metavar="NAME,...", help="Take only these from --given.")
    ] = None,
    flat: options.Flat = False,
    cluster: options.ClusterKind = None,
    workers: options.WorkerCount = None,
    cluster_options: options.ClusterOptions = None,
    debug: options.Debug = False,
) -> None:
    """Predict at the rows of a file, on a grid, or over polygons; or give a total."""
    with _running(debug) as terminal:
        frame = deepspat_cli.predict(
            run,
            at=at,
            grid=options.shape(grid),
            out=out,
            times=options.listed(times),
            levels=options.listed(levels),
            replicates=replicates or (),
            covariates=options.covariates(covariates),
            cross_covariance=cross_covariance,
            quantiles=options.numbers("--quantiles", quantiles),
            exceed=options.numbers("--exceed", exceed),
            contrast=options.covariates(contrast, "--contrast"),
            joint=options.numbers("--joint", joint),
            mask=mask,
            areas=areas,
            over=over,
            total=total,
            weight=weight,
            given=given,
            given_responses=options.listed(given_response),
            flat=flat,
            cluster=options.cluster(cluster, workers, cluster_options),
        )
        _deliver(terminal, frame, out)


@app.command()
def summarize(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="One run, or several to compare.")],
    at: options.At = None,
    grid: options.Grid = None,
    reference: Annotated[
        list[str] | None, Option(metavar="X,Y", help="A site to map the dependence about.")
    ] = None,
    level: Annotated[
        float | None, Option(metavar="U", help="Extremes: map chi(u) at this quantile, as in 0.99.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Left out: RUN/summary, or ./comparison.")
    ] = None,
    flat: options.Flat = False,
    verbose: options.Verbose = False,
    debug: options.Debug = False,
) -> None:
    """Print a run's verdict, and write its maps and report; or compare several runs."""
    with _running(debug) as terminal:
        references = [options.point(text) for text in reference or []]
        summary = deepspat_cli.summarize(
            *runs,
            at=at,
            grid=options.shape(grid),
            references=references,
            out=out,
            flat=flat,
            level=level,
        )
        terminal.show(summary.tables, verbose)
        terminal.say(f"wrote {summary.report}")


@app.command()
def simulate(
    source: Annotated[Path, Argument(metavar="SPEC|RUN", help="A spec, or a run folder.")],
    out: options.OutFile = None,
    at: options.AtSeveral = None,
    grid: options.Grid = None,
    n: Annotated[int | None, Option("--n", help="The number of draws.")] = None,
    seed: Annotated[int | None, Option(help="Left out, the spec's.")] = None,
    conditional: Annotated[bool, flag("--conditional", help="Given the run's data.")] = False,
    times: options.Times = None,
    levels: options.Levels = None,
    replicates: options.Replicates = None,
    covariates: options.Covariates = None,
    mask: options.Mask = None,
    flat: options.Flat = False,
    overrides: options.Overrides = None,
    debug: options.Debug = False,
) -> None:
    """Draw from a spec's model, or from a fitted run."""
    with _running(debug) as terminal:
        frame = deepspat_cli.simulate(
            source,
            out,
            at=at,
            grid=options.shape(grid),
            n=n,
            seed=seed,
            conditional=conditional,
            times=options.listed(times),
            levels=options.listed(levels),
            replicates=replicates or (),
            covariates=options.covariates(covariates),
            mask=mask,
            flat=flat,
            overrides=overrides or (),
        )
        _deliver(terminal, frame, out)


@app.command()
def design(
    run: Annotated[Path, Argument(metavar="RUN", help="A run folder.")],
    n: Annotated[int, Option("--n", help="How many sites to choose.")] = 10,
    at: options.AtSeveral = None,
    grid: options.Grid = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help=".parquet, .csv or .gpkg. Left out, it is printed."),
    ] = None,
    mask: Annotated[Path | None, Option(metavar="POLYGONS", help="Only inside these.")] = None,
    given: Annotated[
        Path | None, Option(metavar="FILE", help="Sites that are planned already.")
    ] = None,
    times: options.Times = None,
    levels: options.Levels = None,
    replicates: options.Replicates = None,
    covariates: options.Covariates = None,
    debug: options.Debug = False,
) -> None:
    """Choose where to sample next, so that the predictive sd falls most."""
    with _running(debug) as terminal:
        frame = deepspat_cli.design(
            run,
            n,
            at=at,
            grid=options.shape(grid),
            out=out,
            mask=mask,
            given=given,
            times=options.listed(times),
            levels=options.listed(levels),
            replicates=replicates or (),
            covariates=options.covariates(covariates),
        )
        _deliver(terminal, frame, out)


@app.command()
def init(
    data: Annotated[
        list[Path] | None,
        Argument(
            metavar="[DATA]...",
            help="Data files, and any rasters of covariates. Left out, the spec is an example "
            "that simulates its own data.",
        ),
    ] = None,
    out: Annotated[Path | None, Option(metavar="SPEC", help="Left out, it is printed.")] = None,
    force: Annotated[bool, flag("--force", help="Replace the spec that is there.")] = False,
    debug: options.Debug = False,
) -> None:
    """Write a commented spec from a file's columns."""
    with _running(debug) as terminal:
        text = deepspat_cli.init(data, out, force)
        terminal.say(f"wrote {out}" if out else text.rstrip("\n"))


@app.command()
def sweep(
    spec: options.SpecPath,
    out: Annotated[Path | None, Option(metavar="DIR", help="Left out, runs/<spec>.")] = None,
    overrides: options.Overrides = None,
    index: Annotated[
        int | None, Option(metavar="I", help="Fit only this run, from 0, as in a job array.")
    ] = None,
    force: Annotated[bool, flag("--force", help="Redo runs whose inputs have changed.")] = False,
    cluster: options.ClusterKind = None,
    workers: options.WorkerCount = None,
    cluster_options: options.ClusterOptions = None,
    debug: options.Debug = False,
) -> None:
    """Fit every combination in a spec's sweep section, here or on a cluster."""
    with _running(debug, "run it again to go on") as terminal:
        where = options.cluster(cluster, workers, cluster_options)
        table = deepspat_cli.sweep(
            spec, out, overrides=overrides or (), index=index, force=force, cluster=where
        )
        terminal.show({"Scores": table.drop(columns="error")})
        if failed := table["error"].count():
            raise ComputationError(f"{failed} of the runs failed; see `error` in scores.parquet")


@app.command()
def schema(debug: options.Debug = False) -> None:
    """Print the JSON Schema of the spec, for editors."""
    with _running(debug):
        print(json.dumps(deepspat_cli.schema(), indent=2))


@app.command()
def doctor(debug: options.Debug = False) -> None:
    """Check this machine: versions, devices, threads, and a small fit of each model."""
    with _running(debug) as terminal:
        checkup = deepspat_cli.doctor()
        terminal.show({"Machine": checkup.machine, "Fits": checkup.fits})
        if not checkup.passed:
            raise ComputationError("a check failed; see the table")


@contextlib.contextmanager
def _running(debug: bool, after_a_signal: str = "run it again") -> Iterator[Terminal]:
    """Report progress, and turn any failure into a message and an exit status."""
    terminal = Terminal()
    try:
        with signals.stoppable(after_a_signal), terminal.listening():
            platforms.warn_if_unsupported()
            yield terminal
    except BrokenPipeError:  # as in `| head`, which Typer ends quietly
        raise
    except Exception as fault:
        expected = isinstance(fault, DeepspatError)
        if debug:
            sys.excepthook(type(fault), fault, fault.__traceback__)
        elif isinstance(fault, MemoryError):
            terminal.error("out of memory; ask for more, or for a smaller job")
        else:
            surprise = f"{type(fault).__name__}: {fault}; add --debug to see where"
            terminal.error(fault if expected else surprise)
        raise typer.Exit(getattr(fault, "exit_status", 1)) from None


def _deliver(terminal: Terminal, frame: Any, out: Path | None) -> None:
    from deepspat_cli.io.delimited import write_csv

    terminal.end_progress()
    if frame is None:
        terminal.say(f"wrote {out}")
    else:
        write_csv(frame, sys.stdout.buffer)
