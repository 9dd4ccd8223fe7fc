"""Run as a script: runs a command, and ends it when standard input closes.

The broker's owner holds the other end of that pipe, so the JVM ends even if its owner is killed.
"""

import os
import signal
import subprocess
import sys
import threading

_SHUTDOWN_S = 20


def main() -> int:
    child = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL)

    def end_with_owner() -> None:
        abruptly = os.read(0, 1) == b"!"
        child.send_signal(signal.SIGKILL if abruptly else signal.SIGTERM)
        threading.Event().wait(_SHUTDOWN_S)
        child.kill()

    signal.signal(signal.SIGTERM, lambda *_: child.terminate())
    threading.Thread(target=end_with_owner, daemon=True).start()
    return child.wait()


if __name__ == "__main__":
    sys.exit(main())
