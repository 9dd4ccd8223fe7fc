"""Run as a script: runs a command, and ends it when standard input closes.

The broker's owner holds the other end of that pipe, so the JVM ends even if its owner is killed.
"""

import os
import signal
import subprocess
import sys
import threading

KILL, FREEZE, THAW = b"!", b"z", b"c"

_SHUTDOWN_S = 20


def main() -> int:
    child = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL)

    def end_with_owner() -> None:
        while (order := os.read(0, 1)) in (FREEZE, THAW):
            child.send_signal(signal.SIGSTOP if order == FREEZE else signal.SIGCONT)
        child.send_signal(signal.SIGKILL if order == KILL else signal.SIGTERM)
        child.send_signal(signal.SIGCONT)
        threading.Event().wait(_SHUTDOWN_S)
        child.kill()

    signal.signal(signal.SIGTERM, lambda *_: child.terminate())
    threading.Thread(target=end_with_owner, daemon=True).start()
    return child.wait()


if __name__ == "__main__":
    sys.exit(main())
