"""The command line: running a command, and turning its end into one line and an exit status."""

import errno
import io
import logging
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lmisi.cli import designing, studying, verifying
from lmisi.cli.output import complain, print_json
from lmisi.cli.parser import make_parser
from lmisi.errors import Error, Infeasible, InputError, TimeLimit

COMMANDS = {
    "static": designing.run_design,
    "dynamic": designing.run_design,
    "explain": designing.run_explain,
    "verify": verifying.run_verify,
    "sweep": studying.run_sweep,
}
# Each kind of failure, with its "status" in JSON and its exit status.
FAILURES = ((Infeasible, "infeasible", 1), (InputError, "error", 2), (TimeLimit, "timeout", 3))
BROKE_DOWN, INTERRUPTED, PIPE_CLOSED = 3, 130, 141  # The last two are what a shell reports.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    argv = sys.argv[1:] if argv is None else [os.fspath(word) for word in argv]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")  # for terminals without × and ∞
    args = Namespace(json="--json" in argv, verbose=False)
    try:
        args = make_parser().parse_args(argv)
        with _diagnostics(args.verbose):
            status = COMMANDS[args.command](args)
        sys.stdout.flush()
        return status
    except SystemExit as stop:  # --help and --version
        return stop.code if isinstance(stop.code, int) else 0
    except KeyboardInterrupt:
        complain("interrupted")
        return INTERRUPTED
    except Exception as error:
        if _is_closed_pipe(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return PIPE_CLOSED
        return _fail(error, args)


def _is_closed_pipe(error: Exception) -> bool:
    """Windows reports a write to a closed pipe as an invalid argument, with no file's name."""
    invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (invalid and sys.platform == "win32")


def _fail(error: Exception, args: Namespace) -> int:
    kinds = (failure[1:] for failure in FAILURES if isinstance(error, failure[0]))
    status, code = next(kinds, ("error", BROKE_DOWN))
    message = str(error)
    if not isinstance(error, Error):
        message = f"unexpected {type(error).__name__}: {error} (--verbose shows where)"
    if args.verbose:
        traceback.print_exception(error)
    complain(f"{status}: {message}")
    if args.json:
        proof = {"proven": error.proven} if isinstance(error, Infeasible) else {}
        print_json({"status": status, "message": message, **proof})
    return code


@contextmanager
def _diagnostics(verbose: bool) -> Iterator[None]:
    """Show each warning as one line, and with --verbose the log too."""

    def show(message: Any, *where: Any, **more: Any) -> None:
        complain(f"warning: {message}")

    logger, handler = logging.getLogger("lmisi"), logging.StreamHandler()
    level = logger.level
    if verbose:
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # some are UserWarnings too
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
