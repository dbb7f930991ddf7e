"""The `mckendrick` command."""

import os
import sys
import warnings
from collections.abc import Sequence

from mckendrick.errors import ConvergenceError, McKendrickError


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small, so threads only slow them. This must precede NumPy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mckendrick.cli import commands, outcomes, studies
    from mckendrick.cli.arguments import parser

    grammar = parser()
    args = grammar.parse_args(argv)
    if args.command is None:
        grammar.print_help()
        return 2
    if hasattr(sys.stdout, "reconfigure"):  # a title may hold what this terminal cannot show
        sys.stdout.reconfigure(errors="replace")
    try:
        if getattr(args, "plot", None):
            from mckendrick.present.plots.choosing import check_plot_file

            check_plot_file(args.plot)
        name = args.command.replace("-", "_")
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            getattr(next(x for x in (commands, outcomes, studies) if hasattr(x, name)), name)(args)
        sys.stdout.flush()
    except McKendrickError as error:
        print(f"error: {error}", file=sys.stderr)
        return 3 if isinstance(error, ConvergenceError) else 2
    except MemoryError:
        print("error: out of memory\nLoosen --rtol, or ask for less.", file=sys.stderr)
        return 3
    except KeyboardInterrupt:
        resumable = args.command == "sweep" and args.output
        more = " The finished points are kept: run the same command to go on." if resumable else ""
        print(f"Interrupted.{more}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        print(f"error: mckendrick itself failed ({error!r})", file=sys.stderr)
        print("This is a bug. Please report it, with the model and the command.", file=sys.stderr)
        return 1
    return 0
