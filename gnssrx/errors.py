"""What can go wrong. Every message names the cause and the fix."""

from dataclasses import dataclass


class GnssrxError(Exception):
    """Base of the errors that a user can put right."""


class UsageError(GnssrxError, ValueError):
    """An argument has an impossible value."""


class CaptureError(GnssrxError):
    """A capture or its metadata cannot be used."""


class UnknownFormatError(CaptureError):
    """Nothing says how a capture's samples are stored."""


class UnknownRateError(CaptureError):
    """Nothing says what a capture's sample rate is."""


class NavigationFileError(GnssrxError):
    """A RINEX navigation file cannot be used."""


class ScenarioError(GnssrxError):
    """A simulator scenario cannot be used."""


class ResultsError(GnssrxError):
    """A results folder cannot be read or written."""


@dataclass(frozen=True, slots=True)
class Notice:
    """A warning that does not stop the run. Scripts match on `code`; `message` is for people."""

    code: str
    message: str
