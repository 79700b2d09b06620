"""The `coxpois` command. Exit status: 0 done, 1 failed, 2 bad input, 3 not converged, 130 interrupted.

Little is imported here, so that Ctrl-C is heeded from the first moment.
"""

import gc
import io
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from coxpois.runtime import interrupts


def main(arguments: Sequence[str] | None = None) -> int:
    """Without `arguments` it is the whole process, and takes charge of its signals and streams."""
    output = _guard_streams() if arguments is None else None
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


class _Outlet(io.FileIO):
    """After a failed write it keeps the error, and discards the rest."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        if self.failure is None:
            try:
                return super().write(data) or 0
            except OSError as error:
                self.failure = error
        return len(data)


def _guard_streams() -> _Outlet:
    """Let the run carry on if a stream is full, closed, or a pipe that nobody reads. Returns the outlet of stdout."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:  # else a result file would get a closed one's number
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    outlets = {"stdout": _Outlet(1, "w", closefd=False), "stderr": _Outlet(2, "w", closefd=False)}
    for name, outlet in outlets.items():
        stream = getattr(sys, name)
        if stream is getattr(sys, f"__{name}__") and not (sys.platform == "win32" and outlet.isatty()):
            stream = io.TextIOWrapper(io.BufferedWriter(outlet), stream and stream.encoding, line_buffering=True)
            setattr(sys, name, stream)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a label that the console cannot show must not end the run
    return outlets["stdout"]
