"""The command line. All logic is in the library."""

import argparse
import contextlib
import os
import runpy
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import stemic as st
from stemic.core.errors import StemicError, StemicWarning, counted
from stemic.io import write


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    add = shared.add_argument
    add("file", type=Path, help="a data file, or a Python file that defines `candidates`")
    add("--data", type=Path, metavar="FILE", help="data for a Python file's candidates")
    add(
        "--outcome", metavar="COLUMN", help="the outcome, for candidates suggested from a data file"
    )
    add("--columns", nargs="+", metavar="COLUMN", help="suggest from these columns only")
    add("--weights", metavar="COLUMN", help="a column of frequency counts")
    add("--criterion", choices=["bic", "aic", "aicc"], default="bic", help="default: bic")
    add("--seed", type=int, default=1, help="default: 1")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="another code for a missing value, such as -99",
    )
    for option in ("sheet", "encoding", "delimiter", "decimal"):
        add(f"--{option}", help=f"the data file's {option}, where it cannot be told")
    parser = argparse.ArgumentParser(
        prog="stemic", description="Choose an imputation model by observed-data AIC or BIC."
    )
    parser.add_argument("--version", action="version", version=f"stemic {st.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    rank = commands.add_parser("rank", parents=[shared], help="rank candidate models")
    rank.add_argument(
        "--report", type=Path, metavar="FILE.html", help="write a self-contained page"
    )
    rank.add_argument(
        "--method", default="rubin", help="for a Python file's `analysis`; default: rubin"
    )
    rank.set_defaults(run=_rank)
    impute = commands.add_parser(
        "impute", parents=[shared], help="write completed data sets from the winner"
    )
    impute.add_argument(
        "-o",
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=(
            ".csv, .tsv, .xlsx or .parquet, in mice's long form; with {} in the name, one file a "
            "set"
        ),
    )
    impute.add_argument("-m", "--m", type=int, default=20, help="the number of sets; default: 20")
    impute.add_argument("--candidate", metavar="NAME", help="use this candidate, not the winner")
    impute.set_defaults(run=_impute)
    return parser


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
        raise StemicError(
            f"{path}{f', line {lines[-1]}' if lines else ''}: {kind}{error}"
        ) from None


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise StemicError(f"There is no file {str(path)!r}. Check the path.")
    with _blaming(path):
        names = runpy.run_path(str(path))
    if "candidates" not in names:
        raise StemicError(f"{path} must define `candidates`, a dict of models.")
    return names


def _ranked(options: argparse.Namespace) -> tuple[Any, Any]:
    """Return the ranking, and the model file's analysis if it has one."""
    is_code = options.file.suffix == ".py"
    if (is_code and (options.outcome or options.columns)) or (not is_code and options.data):
        raise StemicError(
            "--data goes with a Python file, and --outcome and --columns with a data file."
        )
    names = _run_file(options.file) if is_code else {}
    data, weights = (
        (options.data or names.get("data")) if is_code else options.file,
        options.weights or names.get("weights"),
    )
    if data is None:
        raise StemicError(f"{options.file} defines no `data`. Define it, or pass --data FILE.")
    if isinstance(data, str | Path):
        for target in _targets(options):
            write.check_target(target, [data])
        data = st.read(
            data,
            missing=options.missing,
            **{o: getattr(options, o) for o in ("sheet", "encoding", "delimiter", "decimal")},
        )
    candidates = (
        names["candidates"]
        if is_code
        else st.suggest(data, options.outcome, columns=options.columns, weights=weights)
    )
    ranking = st.rank(
        candidates, data, criterion=options.criterion, weights=weights, seed=options.seed
    )
    ranking.notes += [*data.attrs.get("notes", []), *getattr(candidates, "notes", [])]
    print(ranking, f"The winner is {next(iter(ranking))!r}:", ranking.best.model, sep="\n\n")
    return ranking, names.get("analysis")


def _targets(options: argparse.Namespace) -> list[Path]:
    if options.run is _rank:
        return [options.report] if options.report else []
    if "{}" not in options.out.name:
        return [options.out]
    return [
        options.out.with_name(options.out.name.replace("{}", str(j + 1))) for j in range(options.m)
    ]


def _rank(options: argparse.Namespace) -> None:
    for target in _targets(options):
        write.check_report_target(target, [options.file])
    ranking, analysis = _ranked(options)
    with _blaming(options.file):
        result = (
            None
            if analysis is None
            else st.infer(ranking, analysis, options.method, seed=options.seed)
        )
    if result is not None:
        print(f"\n{result}")
    if options.report:
        ranking.report(
            options.report,
            results=result,
            title=f"Missing-data analysis of {(options.data or options.file).stem}",
        )
        print(f"\nWrote {options.report}")


def _impute(options: argparse.Namespace) -> None:
    targets = _targets(options)
    for target in targets:
        write.check_frame_target(target, [options.file])
    ranking, _ = _ranked(options)
    imputations = (ranking[options.candidate] if options.candidate else ranking.best).impute(
        options.m, seed=options.seed
    )
    frames = imputations if "{}" in options.out.name else [imputations.long()]
    for target, frame in zip(targets, frames, strict=True):
        write.write_frame(target, frame)
    print(f"\n{imputations}\n\nWrote {counted(len(targets), 'file')}: {options.out}")


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    try:
        with warnings.catch_warnings(action="ignore", category=StemicWarning):  # notes are printed
            options.run(options)
    except BrokenPipeError:  # a pager or `head` has read enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (StemicError, OSError, MemoryError) as error:
        print(f"stemic: {error or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
