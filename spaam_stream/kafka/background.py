"""Calls that cannot be interrupted, and so must not keep the process alive as a thread pool's would."""

import threading
from collections.abc import Callable
from concurrent.futures import Future


class Stopped(BaseException):
    """Unwinds a thread whose partition has been given up."""


def in_background(call: Callable[..., None], *arguments: object) -> Future[None]:
    done: Future[None] = Future()

    def run() -> None:
        try:
            call(*arguments)
        except BaseException as error:
            done.set_exception(error)
        else:
            done.set_result(None)

    threading.Thread(target=run, daemon=True).start()
    return done
