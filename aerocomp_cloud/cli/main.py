"""The ``aerocomp`` command: finds a subcommand, and turns errors into exit statuses."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from aerocomp_cloud import __version__
from aerocomp_cloud.common import logs
from aerocomp_cloud.common.errors import ConcealingError, InputError, RunError
from aerocomp_cloud.common.redaction import remember

# Each command is the object of that name in the module given here, imported only when it runs.
_MODULES = {
    "run": "stages",
    "ingest": "stages",
    "retrieve": "stages",
    "reduce": "stages",
    "effects": "effects",
    "status": "outputs",
    "verify": "outputs",
    "export": "export",
    "optics": "optics",
    "inspect": "inspect",
    "simulate": "simulate",
    "demo": "simulate",
    "bench": "bench",
    "report": "outputs",
    "calibrate": "calibrate",
    "regions": "regions",
    "series": "series",
    "view": "outputs",
    "publish": "outputs",
    "compare": "compare",
    "pm25": "pm25",
    "validate": "validate",
    "ground": "ground",
    "classify": "classify",
    "tables": "tables",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        return getattr(import_module(f"aerocomp_cloud.cli.{_MODULES[cmd_name]}"), cmd_name)

    def main(self, args: Any = None, *more: Any, **options: Any) -> Any:
        for word in sys.argv[1:] if args is None else args:
            remember(str(word))
        with logs.without_credentials():
            return super().main(args, *more, **options)

    def invoke(self, ctx: click.Context) -> Any:
        # Before numpy loads: the parallelism is Dask's, and idle BLAS threads spin.
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(name, "1")
        ctx.with_resource(logs.shown(ctx.params["log_format"], ctx.params["log_level"]))
        try:
            with _ending_on_sigterm():
                return super().invoke(ctx)
        except (InputError, RunError) as error:
            logs.fail(str(error))
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except (BrokenPipeError, click.ClickException, click.Abort, click.exceptions.Exit):
            raise  # Click ends these itself: quietly for a broken pipe, as `| head` expects.
        except (OSError, ConcealingError) as error:
            logs.fail(str(error))
            ctx.exit(2 if isinstance(error, PermissionError) else 1)
        except Exception:  # Python would print it only after the filters have gone.
            logs.fail(f"a fault in aerocomp or in a library:\n{traceback.format_exc().rstrip()}")
            ctx.exit(1)


@contextmanager
def _ending_on_sigterm() -> Iterator[None]:
    """As an exception, so that drafts are deleted and workers stopped."""

    def end(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        raise SystemExit(128 + number)

    def repeat(lost: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception in a finaliser or a callback, of which the compiler has many."""
        if lost.exc_type is not SystemExit:
            return report(lost)
        signal.signal(signal.SIGTERM, end)
        threading.Timer(0.05, signal.raise_signal, [signal.SIGTERM]).start()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before, report, sys.unraisablehook = signal.signal(signal.SIGTERM, end), sys.unraisablehook, repeat
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        sys.unraisablehook = report


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="aerocomp")
@click.option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    envvar=logs.FORMAT,
    show_envvar=True,
    help="Of the lines on standard error.",
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
    envvar=logs.LEVEL,
    show_envvar=True,
    help="The least that is shown.  [default: info]",
)
def main(log_format: str, log_level: str) -> None:
    """Map what aerosol is made of, from multi-angle polarimeter measurements."""
