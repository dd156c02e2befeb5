"""The `torch-cmawm` command. Each subcommand imports what it needs, so `--help` is instant."""

import argparse
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from torch_cmawm import __version__


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments.command(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted. The same command carries on from here.", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, RuntimeError, ImportError) as error:
        print(f"torch-cmawm: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torch-cmawm", description="Search for a better model.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        name: str, command: Callable[[argparse.Namespace], None], text: str
    ) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=text, description=text)
        subparser.set_defaults(command=command)
        return subparser

    demo = add("demo", _demo, "search a small CNN on MNIST-1D, and compare it with a fixed one")
    run = add("run", _run, "run or resume the search that a config describes")
    run.add_argument("config", type=Path, metavar="CONFIG", help="a YAML file")
    for searching in (demo, run):
        searching.add_argument("--trials", type=_at_least(0), help="in all, finished ones included")
        searching.add_argument("--workers", type=_at_least(1), help="trials at once (default: 1)")
        searching.add_argument("--seed", type=_at_least(0), help="makes the search repeatable")
        searching.add_argument("--directory", type=Path, help="(default: runs/NAME)")
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a value of the config, as in trainer.max_epochs=1; may be repeated",
    )
    text = "go on with a stored search although its space has changed"
    run.add_argument("--extend", action="store_const", const=True, help=text)
    demo.set_defaults(trials=40, workers=1, seed=0, directory=Path("runs/demo"))

    status = add("status", _status, "show a search's leaders, even while it runs")
    report = add("report", _report, "write DIR/report.html, even while the search runs")
    for reading in (status, report):
        reading.add_argument("directory", type=Path, metavar="DIR", help="a search directory")
    formats = status.add_mutually_exclusive_group()
    for name in ("json", "csv"):
        text = f"print {name.upper()}, not a table"
        formats.add_argument(f"--{name}", action="store_const", dest="form", const=name, help=text)
    return parser


def _at_least(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (text.isdecimal() and int(text) >= least):
            raise argparse.ArgumentTypeError(f"must be a whole number from {least}, got {text!r}")
        return int(text)

    return read


def _demo(arguments: argparse.Namespace) -> None:
    from nas_examples import demo

    demo.run(arguments.directory.expanduser(), arguments.trials, arguments.workers, arguments.seed)


def _run(arguments: argparse.Namespace) -> None:
    from torch_cmawm.cli.run import run

    flags = {n: vars(arguments)[n] for n in ("trials", "workers", "seed", "directory", "extend")}
    run(
        arguments.config,
        {n: value for n, value in flags.items() if value is not None},
        arguments.set,
    )


def _status(arguments: argparse.Namespace) -> None:
    from torch_cmawm.cli import status
    from torch_cmawm.search.stored import load

    printers = {None: status.print_table, "json": status.print_json, "csv": status.print_csv}
    printers[arguments.form](load(arguments.directory))


def _report(arguments: argparse.Namespace) -> None:
    from torch_cmawm.cli.report import write_report

    print(write_report(arguments.directory))
