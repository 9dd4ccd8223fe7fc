"""The rules file of a running instance, which is read again when it changes."""

import logging
import threading
import time
from pathlib import Path

from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import name_of
from spaam_stream.alerts.metrics import AlertMetrics
from spaam_stream.alerts.rules import BadRule, Rule, rules_or_problems, stamp_of
from spaam_stream.places.shapes import read_documents

_CHECK_S = 1.0
_MAX_LOGGED = 10

log = logging.getLogger(__name__)


class RuleFile:
    """A bad rule is reported, and its last good version holds. Only a file with no good rule is refused."""

    def __init__(self, path: Path, metrics: AlertMetrics) -> None:
        self._path, self._metrics = path, metrics
        self._lock, self._checked_at = threading.Lock(), time.monotonic()
        self._version = stamp_of(path)
        self._rules: list[Rule] = []
        self._read()

    def rules(self) -> list[Rule]:
        """The latest that could be read: the same object until they change."""
        with self._lock:
            if time.monotonic() - self._checked_at >= _CHECK_S:
                self._checked_at = time.monotonic()
                if (version := stamp_of(self._path)) != self._version:
                    self._version = version
                    self._read_again()
            return self._rules

    def _read_again(self) -> None:
        try:
            self._read()
        except InputError as error:
            self._metrics.rules_stale.set(1)
            log.error(
                "the rules file cannot be used; keeping the rules as they were", extra={"cause": str(error)}
            )
        else:
            log.info("rules read again", extra={"count": len(self._rules)})

    def _read(self) -> None:
        found = rules_or_problems(read_documents(self._path), name_of(self._path))
        good = {each.name: each for each in found if isinstance(each, Rule)}
        bad = [each for each in found if isinstance(each, BadRule)]
        if bad and not good:
            raise InputError(bad[0].problem)
        for each in bad[:_MAX_LOGGED]:
            log.error(
                "a rule cannot be used; the others go on", extra={"cause": each.problem, "count": len(bad)}
            )
        spoilt = {each.name for each in bad} - good.keys()
        self._rules = [*good.values(), *(rule for rule in self._rules if rule.name in spoilt)]
        self._metrics.rules.set(len(self._rules))
        self._metrics.rules_stale.set(bool(bad))
