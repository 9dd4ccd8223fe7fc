"""Errors that a user can mend. The command line prints them without a traceback."""


class SpaamError(Exception):
    """Base of every error that spaam raises on purpose."""


class InputError(SpaamError, ValueError):
    """Detections, a map or another input cannot be used."""


class SettingsError(SpaamError, ValueError):
    """A setting is unknown or impossible."""


class SnapshotError(SpaamError, ValueError):
    """A snapshot is damaged, too new, or does not fit the tracker that should resume it."""
