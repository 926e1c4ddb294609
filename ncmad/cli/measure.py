"""`sweep` and `report`."""

import os
import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from functools import cache, partial
from pathlib import Path

from ncmad.channel.file import understood
from ncmad.channel.radio import Radio
from ncmad.cli.output import note, print_json, progress, warn, write_file
from ncmad.cores import cores
from ncmad.daemon.fifos import descriptor_of
from ncmad.daemon.observers.record import writing
from ncmad.errors import InputError, printable
from ncmad.limits import NEWEST_EDITION
from ncmad.measure.cluster import cluster_workers
from ncmad.measure.delays import delays_text
from ncmad.measure.fit import poor_fit
from ncmad.measure.records import group_runs, parse_record
from ncmad.measure.sweep import (
    Grid,
    Point,
    edition_for,
    in_edition,
    points,
    simulated_rows,
)
from ncmad.measure.sweep_channels import has_fixed_fading
from ncmad.measure.sweep_file import SweepFile, as_row, notes_of, parse_rows, point_of
from ncmad.measure.sweep_live import live_rows
from ncmad.measure.sweep_outdated import outdated, remarks, without_replaced
from ncmad.measure.sweep_trials import SavedTrials
from ncmad.measure.trial_file import is_trial_file, parse_trials
from ncmad.measure.workers import local_workers
from ncmad.parsing import blaming, read_text
from ncmad.report.runs import summarise


def _advice(point: Point) -> str | None:
    ks = [point.values["k"]] * len(point.channel.sources)
    return poor_fit(point.channel, point.code, ks, point.values["decoder"]) if point.code else None


def _saved_trials(args: Namespace) -> SavedTrials | None:
    if not args.trials_csv:
        return None
    if args.live:
        raise InputError("--trials-csv saves the trials of simulations, and not of --live runs")
    if os.path.realpath(args.trials_csv) == os.path.realpath(args.out):
        raise InputError("--out and --trials-csv name one file")
    _check_regular(args.trials_csv)
    return SavedTrials(args.trials_csv)


def _check_regular(path: Path) -> None:
    if descriptor_of(path) is not None or path.is_fifo() or path.is_char_device():
        raise InputError(f"{path}: a sweep reads its file back, so name a regular file")


def sweep(args: Namespace) -> None:
    _check_regular(args.out)
    grid = Grid(**{field.name: getattr(args, field.name) for field in fields(Grid)})
    if args.scheduler == "":
        raise InputError("--scheduler needs an address")
    if grid.mode == "live" and args.scheduler:
        raise InputError("--scheduler runs simulations and --virtual-time, not real processes")
    file = SweepFile(args.out, note)
    wanted = points(grid, file.rows)
    for channel, name in {point.channel: point.values["channel"] for point in wanted}.items():
        for text in understood(channel):
            note(f"{name}: {text}")
    wanted = in_edition(wanted, edition := edition_for(grid, file.rows))
    done = {point_of(row) for row in file.rows if not outdated(row)}
    for text in remarks(without_replaced(file.rows)):
        note(f"{args.out}: {text}")
    saved = _saved_trials(args)
    skipped = {point_of(row) for row in file.rows if row["skipped"]}

    def is_due(point: Point) -> bool:
        """A finished point runs again for its trials, if those are asked for and were not saved."""
        key = point_of(as_row(point.values))
        return key not in done or bool(saved and key not in skipped and not saved.has(point.values))

    todo = list(filter(is_due, wanted))
    if todo:
        file.prepare()
    for advice in dict.fromkeys(_advice(point) for point in todo if not grid.live):
        warn(advice)
    if todo and edition < NEWEST_EDITION:
        note(f"{args.out} began with edition {edition} of the code, and goes on with it")
    on_fading = (p.values["snr_db"] is not None and not isinstance(p.channel, Radio) for p in todo)
    if any(on_fading) and has_fixed_fading(file.rows):
        note(
            f"{args.out} began with a fading model in which silence frees nothing, and goes on "
            "with it; give another --out for the model in which the set of senders matters"
        )
    note_once = cache(note)
    with ExitStack() as stack:
        show = stack.enter_context(progress())

        def advance(part: float) -> None:
            show("sweep", part, 1)

        if grid.mode == "live":
            rows = live_rows(todo, None, advance, note_once)
        else:
            remote = args.scheduler and cluster_workers(args.scheduler, note)
            pool = stack.enter_context(remote or local_workers(args.jobs or cores()))
            if grid.live:
                rows = live_rows(todo, pool, advance, note_once)
            else:
                rows = simulated_rows(todo, pool, advance, saved)
        for row in rows:
            if point_of(row) not in done:
                with writing(args.out):
                    file.append(row)
            for text in notes_of(row):
                note_once(text)
            if row["skipped"]:
                note(f"skipped a point: {row['skipped']}")
    if args.json:
        print_json({"ok": True, "out": str(args.out), "points": len(wanted), "ran": len(todo)})
    else:
        print(f"{len(wanted)} points in {args.out}, of which {len(todo)} are new")


@contextmanager
def _readable(name: object) -> Iterator[None]:
    """For files that only ncmad writes, where a wrong field means damage."""
    with blaming(name):
        try:
            yield
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise InputError(f"damaged: a field is missing or wrong ({error})") from None


def _note_about(name: object, text: str) -> None:
    note(f"{name}: {text}")


def report(args: Namespace) -> None:
    from ncmad.report.figures import look

    with look(args.width, args.font):
        _report(args)


def _report(args: Namespace) -> None:
    from ncmad.report.figures import save
    from ncmad.report.page import page
    from ncmad.report.run_section import run_section
    from ncmad.report.sweep_section import sweep_section
    from ncmad.report.trial_section import trial_section

    if os.path.realpath(args.out) in map(os.path.realpath, args.files):
        raise InputError(f"{args.out}: the report would replace one of its inputs")
    records, sweeps, sections, summaries = [], [], [], []
    trials, trial_files = [], []
    for path in args.files:
        with _readable(path):
            if (text := read_text(path, lenient=True)).lstrip().startswith("{"):
                records.append((printable(path.name), parse_record(text)))
            elif is_trial_file(text):
                if not (found := parse_trials(text)):
                    raise InputError("it holds no results")
                trials += found
                trial_files.append(path)
            elif rows := parse_rows(text, partial(_note_about, path)):
                sweeps.append((path.stem, sweep_section(printable(path.name), rows)))
            else:
                raise InputError("it holds no results")
    with _readable(", ".join(name for name, _ in records)):
        for run in (runs := group_runs(records)):
            summaries.append(summarise(run))
            sections.append((run.stem, run_section(run, summaries[-1])))
        delays = delays_text(runs) if args.delays else ""
    if args.delays:
        if not any(run.sender(name).deliveries for run in runs for name in run.source_names()):
            raise InputError("--delays needs a record in which a source delivered something")
        write_file(args.delays, delays)
    sections += sweeps
    if trials:  # of all files together, so that separate simulations can share a plot
        with _readable(names := ", ".join(printable(path.name) for path in trial_files)):
            sections.append((trial_files[0].stem, trial_section(names, trials)))
    write_file(args.out, page(args.title, [section for _, section in sections]))
    plots: list[str] = []
    for stem, section in sections if args.plots else ():
        args.plots.mkdir(parents=True, exist_ok=True)
        for plot in section.plots:
            name = re.sub(r"[^\w-]", "_", f"{stem[:100]}-{plot.name}")
            while str(path := args.plots / f"{name}.{args.format}") in plots:
                name += "_"
            save(plot.figure, path)
            plots.append(str(path))
    for _, section in sections:
        for text in section.warnings:
            warn(f"{section.title.removeprefix('Run: ')}: {text}")
    if args.json:
        print_json({"ok": True, "report": str(args.out), "plots": plots, "runs": summaries})
    else:
        print(
            *(printable(section.summary) for _, section in sections),
            f"report: {args.out}",
            sep="\n",
        )
