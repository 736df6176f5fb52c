"""The command line. All logic is in the library."""

import argparse
import contextlib
import os
import runpy
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import stemic as st
from stemic.core.errors import StemicError, StemicWarning, check_count
from stemic.core.handle import record_of, wrap
from stemic.core.seeds import root_seed
from stemic.core.text import as_text
from stemic.display.flags import in_flags, note_in_flags
from stemic.io import write

if TYPE_CHECKING:
    from stemic.api.imputations import Imputations

_FILE_OPTIONS = {
    "sheet": "a workbook's sheet or an R file's data frame: its name, or a position from 0",
    "encoding": "the file's encoding, such as cp1250, where it cannot be told",
    "delimiter": "the character between cells, where it cannot be told",
    "decimal": "the decimal mark, '.' or ',', where it cannot be told",
}
# The exit codes that a shell gives for these signals.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


@dataclass(frozen=True)
class _Choice:
    ranking: "st.Ranking"
    analysis: Any  # a model file's, or None
    measures: Any  # the table of a data file's columns, or None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stemic", description="Choose an imputation model by observed-data AIC or BIC."
    )
    parser.add_argument("--version", action="version", version=f"stemic {st.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    shared = [_shared_options()]

    rank = commands.add_parser("rank", parents=shared, help="rank candidate models")
    rank.set_defaults(run=_rank)
    add = rank.add_argument
    add("--report", type=Path, metavar="FILE.html", help="write a self-contained page")
    add("--method", default="rubin", help="for a Python file's `analysis`; default: rubin")

    impute = commands.add_parser(
        "impute", parents=shared, help="rank, and write completed data sets"
    )
    impute.set_defaults(run=_impute)
    add = impute.add_argument
    forms = (
        ".csv, .tsv, .xlsx or .parquet, in mice's long form; with {} in the name, one file a set"
    )
    add("-o", "--out", type=Path, required=True, metavar="FILE", help=forms)
    add("-m", "--m", type=int, default=20, help="the number of sets; default: 20")
    add("--candidate", metavar="NAME", help="impute from this candidate alone")
    return parser


def _shared_options() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    add = shared.add_argument
    add("file", type=Path, help="a data file, or a Python file that defines `candidates`")
    add("--data", type=Path, metavar="FILE", help="data for a Python file's candidates")
    add(
        "--outcome", metavar="COLUMN", help="the outcome, for candidates suggested from a data file"
    )
    add("--columns", nargs="+", metavar="COLUMN", help="suggest from these columns only")
    add(
        "--measure",
        action="append",
        default=[],
        metavar="COLUMN:LINE",
        help="overrule a line of the table of measures, as in 'pain: number, bounds=(0, 10)'",
    )
    add("--cluster", metavar="COLUMN", help="the column of schools, clinics or subjects")
    add("--weights", metavar="COLUMN", help="a column of frequency counts")
    add("--survey-weights", metavar="COLUMN", help="a survey's sampling weights")
    add("--strata", metavar="COLUMN", help="a survey's strata")
    add("--psu", metavar="COLUMN", help="a survey's primary sampling units")
    add("--criterion", choices=["bic", "aic", "aicc"], default="bic", help="default: bic")
    add("--seed", type=int, default=1, help="default: 1")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="another code for a missing value, such as -99; repeat the flag for more",
    )
    for option, meaning in _FILE_OPTIONS.items():
        add(f"--{option}", help=meaning)
    return shared


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn an error in a model file's own code into one message, with its line."""
    try:
        yield
    except Exception as error:
        lines = [
            frame.lineno
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename == str(path)
        ]
        if not lines and not isinstance(error, SyntaxError):
            raise
        kind = "" if isinstance(error, StemicError) else f"{type(error).__name__}: "
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise StemicError(f"{place}: {kind}{error}") from None


@contextlib.contextmanager
def _advising_flags() -> Iterator[None]:
    """Word the library's remedies for the command line. A model file's own stay in Python."""
    try:
        yield
    except StemicError as error:
        raise StemicError(in_flags(str(error))) from None


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise StemicError(f"There is no file {str(path)!r}. Check the path.")
    with _blaming(path):
        names = runpy.run_path(str(path))
    if "candidates" not in names:
        raise StemicError(f"{path} must define `candidates`, a dict of models.")
    return names


def _ranked(options: argparse.Namespace, targets: list[Path]) -> _Choice:
    """Rank the candidates of a model file or a data file, and print the ranking."""
    # These load the engine, which --help and --version do without.
    from stemic.api.automatic import rank_table
    from stemic.display.decisions import measures_summary

    is_code = options.file.suffix == ".py"
    of_suggestion = options.outcome or options.columns or options.measure or options.cluster
    if of_suggestion if is_code else options.data:
        raise StemicError(
            "--data goes with a Python file, and --outcome, --columns, --measure and --cluster "
            "with a data file."
        )
    names = _run_file(options.file) if is_code else {"data": options.file}
    data = _read_data(options.data or names.get("data"), options, targets)
    weights = options.weights or names.get("weights")
    design = _design(options) or names.get("design")
    shared = {"criterion": options.criterion, "weights": weights, "design": design}
    measures = None
    if is_code:
        ranking = st.rank(names["candidates"], data, seed=options.seed, **shared)
        ranking.notes += getattr(names["candidates"], "notes", [])
    else:
        with _advising_flags():
            ranking, measures, _ = rank_table(
                data,
                options.outcome,
                columns=_columns(options.columns, data),
                cluster=options.cluster,
                measures=dict(_measure(text, data) for text in options.measure),
                seed=options.seed,
                **shared,
            )
        ranking.notes[:] = map(note_in_flags, ranking.notes)
        print(as_text(measures_summary(measures, "--measure 'column: line'")), end="\n\n")
    ranking.notes += getattr(data, "attrs", {}).get("notes", [])  # only pandas has attrs
    print(ranking, f"The winner is {next(iter(ranking))!r}:", ranking.best.model, sep="\n\n")
    return _Choice(ranking, names.get("analysis"), measures)


def _columns(given: list[str] | None, data: Any) -> list[str] | None:
    """Take a,b,c for three names, unless a column is so named."""
    if given is None:
        return None
    parts = ([text] if text in data.columns else text.split(",") for text in given)
    return [name.strip() for part in parts for name in part if name]


def _measure(text: str, data: Any) -> tuple[str, str]:
    """Split at the colon after a column's name, since a name or a line may hold others."""
    if ":" not in text:
        raise StemicError(f"--measure takes a column and a line, as in 'race: category': {text!r}.")
    known = [name for name in map(str, data.columns) if text.startswith(f"{name}:")]
    name = max(known, key=len, default=text.partition(":")[0])
    return name.strip(), text[len(name) + 1 :].strip()


def _design(options: argparse.Namespace) -> "st.Design | None":
    if not (options.survey_weights or options.strata or options.psu):
        return None
    if options.weights:
        raise StemicError("--weights counts repeated rows. For a survey, use --survey-weights.")
    return st.Design(weights=options.survey_weights, strata=options.strata, psu=options.psu)


def _read_data(source: Any, options: argparse.Namespace, targets: list[Path]) -> Any:
    """Read a data file that no target would overwrite. A model file may give a frame instead."""
    if source is None:
        raise StemicError(f"{options.file} defines no `data`. Define it, or pass --data FILE.")
    if not isinstance(source, str | Path):
        return source
    for target in targets:
        write.check_target(target, [source])
    arguments = {option: getattr(options, option) for option in _FILE_OPTIONS}
    with _advising_flags():
        data = st.read(source, missing=options.missing, **arguments)
    data.attrs["notes"] = list(map(note_in_flags, data.attrs["notes"]))
    return data


def _rank(options: argparse.Namespace) -> None:
    targets = [options.report] if options.report else []
    for target in targets:
        write.check_report_target(target, [options.file])
    choice = _ranked(options, targets)
    result = None
    if choice.analysis is not None:
        with _blaming(options.file):
            result = st.infer(choice.ranking, choice.analysis, options.method, seed=options.seed)
        print(f"\n{result}")
    if options.report:
        from stemic.display.report import write_report  # matplotlib is slow to import

        title = f"Missing-data analysis of {(options.data or options.file).stem}"
        write_report(record_of(choice.ranking), options.report, result, (), title, choice.measures)
        print(f"\nWrote {options.report}")


def _impute(options: argparse.Namespace) -> None:
    check_count("-m", options.m)
    one_file_a_set = "{}" in options.out.name
    targets = [options.out]
    if one_file_a_set:
        names = (options.out.name.replace("{}", str(j + 1)) for j in range(options.m))
        targets = [options.out.with_name(name) for name in names]
    for target in targets:
        write.check_frame_target(target, [options.file])
    imputations = _imputations(_ranked(options, targets), options)
    frames = imputations if one_file_a_set else [imputations.long()]
    for target, frame in zip(targets, frames, strict=True):
        write.write_frame(target, frame)
    written = targets[0] if len(targets) == 1 else f"{targets[0]} to {targets[-1]}"
    print(f"\n{imputations}\n\nWrote {written}")


def _imputations(choice: _Choice, options: argparse.Namespace) -> "Imputations":
    """Those of the candidate that was named, of a model file's winner, or else of `st.impute`."""
    from stemic.api.imputations import Imputations
    from stemic.choice.stacking import stacked_sets

    ranking = choice.ranking
    if options.candidate or choice.measures is None:
        fit = ranking[options.candidate] if options.candidate else ranking.best
        if fit is not ranking.best:
            print(f"\nImputing from {options.candidate!r} instead:\n\n{fit.model}")
        return fit.impute(options.m, seed=options.seed)
    sets = stacked_sets(record_of(ranking), options.m, root_seed(options.seed))
    return wrap(Imputations, sets)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    try:
        with warnings.catch_warnings(action="ignore", category=StemicWarning):  # notes are printed
            options.run(options)
    except BrokenPipeError:  # a pager or `head` has read enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (StemicError, OSError, MemoryError) as error:
        print(f"stemic: {error or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
