"""The `coxpois` command. Exit status: 0 done, 1 failed, 2 bad input, 3 not converged, 130 interrupted.

Little is imported here, so that Ctrl-C is heeded from the first moment.
"""

import gc
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from coxpois.cli.streams import guard_streams
from coxpois.runtime import interrupts


def main(arguments: Sequence[str] | None = None) -> int:
    """Without `arguments` it is the whole process, and takes charge of its signals and streams."""
    output = guard_streams() if arguments is None else None
    if arguments is None:  # Python would search all that is loaded for cycles, several times while libraries load
        gc.set_threshold(*gc.get_threshold()[:2], 100)
    try:
        with interrupts.watching() if arguments is None else nullcontext():
            from coxpois.cli.run import FAILED, run

            status = run(sys.argv[1:] if arguments is None else arguments)
            sys.stdout.flush()
            interrupts.check()
    except BaseException as error:  # a library may have turned the interruption into another error
        if not (isinstance(error, KeyboardInterrupt) or interrupts.pending()):
            raise
        print(interrupts.MESSAGE, file=sys.stderr)
        return interrupts.STATUS
    if arguments is None:
        gc.freeze()  # on its way out Python would search all that is loaded for cycles, which takes half a second
    if output and output.failure and not isinstance(output.failure, BrokenPipeError):  # which `| head` causes
        reason = output.failure.strerror
        print(f"Error: standard output cannot be written: {reason}. Result files are not affected.", file=sys.stderr)
        return status or FAILED
    return status
