"""Opens any capture as a `Source`."""

import os
import shlex
import stat
from pathlib import Path

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture.array_source import ArraySource
from gnssrx.capture.containers import find_recording
from gnssrx.capture.description import Flags
from gnssrx.capture.file_source import FileSource
from gnssrx.capture.format_guess import guess_format, unknown_format_error
from gnssrx.capture.pipes import open_pipe
from gnssrx.capture.rtl_tcp import is_rtl_tcp, open_rtl_tcp
from gnssrx.capture.sample_formats import SampleFormat, parse_format
from gnssrx.capture.saving import free_paths
from gnssrx.capture.sigmf import META_SUFFIX
from gnssrx.capture.source import Source
from gnssrx.errors import CaptureError, UsageError


def open_capture(
    capture: str | os.PathLike[str] | Array,
    *,
    format: str | None = None,
    rate: float | None = None,
    if_hz: float | None = None,
    center_hz: float | None = None,
    invert: bool | None = None,
    skip_s: float = 0.0,
    duration_s: float | None = None,
    gain_db: float | None = None,
    bias_tee: bool = False,
    save_samples: str | os.PathLike[str] | None = None,
) -> Source:
    """Open a capture. Each keyword that is given overrides its metadata. The caller closes the result.

    Args:
        capture: A file of samples or of their metadata; a named pipe; "-" for standard input;
            "rtl_tcp://HOST:PORT"; or an array of complex samples, real samples or rows of I and Q.
        format: The sample format by its SigMF name, such as "cu8" or "ci16".
        rate: Samples per second.
        if_hz: Where 1575.42 MHz lies in the samples as they are stored.
        center_hz: The frequency that the radio was tuned to, instead of `if_hz`.
        invert: Whether the spectrum is mirrored.
        skip_s: Seconds to leave out at the start.
        duration_s: Seconds to use at most.
        gain_db: The tuner gain that rtl_tcp is asked for.
        bias_tee: Whether rtl_tcp is asked to power the antenna.
        save_samples: A new file in which to keep what is read from live input, as SigMF.
    """
    flags = Flags(
        rate=rate, if_hz=if_hz, center_hz=center_hz, invert=invert, skip_s=skip_s, duration_s=duration_s
    )
    declared = None if format is None else parse_format(format)
    save_to = None if save_samples is None else Path(save_samples)
    if save_to is not None:
        free_paths(save_to)  # before a radio is touched
    if isinstance(capture, str) and is_rtl_tcp(capture):
        return open_rtl_tcp(capture, declared, flags, gain_db=gain_db, bias_tee=bias_tee, save_to=save_to)
    if gain_db is not None or bias_tee:
        raise UsageError("--gain and --bias-tee are for rtl_tcp:// alone. Set them in the recording program.")
    if isinstance(capture, np.ndarray):
        _refuse_saving(save_to)
        return ArraySource(capture, declared, flags)
    if not isinstance(capture, str | os.PathLike):
        raise UsageError(f"A capture cannot be a {type(capture).__name__}. Pass a path or a numpy array.")
    try:
        if capture == "-":
            return open_pipe(None, declared, flags, save_to)
        return _open_path(Path(capture), declared, flags, save_to)
    except FileNotFoundError as error:
        raise CaptureError(f"There is no file {error.filename}. Check the name and the folder.") from None
    except OSError as error:
        raise CaptureError(
            f"{error.filename or capture} cannot be read: {error.strerror}. Check its name and permissions."
        ) from None


def _open_path(path: Path, declared: SampleFormat | None, flags: Flags, save_to: Path | None) -> Source:
    if not path.exists() and (described := Path(f"{path}{META_SUFFIX}")).exists():
        path = described  # SigMF tools name a recording without its extensions
    status = path.stat()
    if stat.S_ISFIFO(status.st_mode):
        return open_pipe(path, declared, flags, save_to)
    if stat.S_ISDIR(status.st_mode):
        raise CaptureError(f"{path} is a directory. Pass the file of samples in it, or their metadata file.")
    if not stat.S_ISREG(status.st_mode):
        raise CaptureError(f"{path} is not a file or a pipe. Pass a file, or pipe samples into `-`.")
    if not status.st_size:
        raise CaptureError(f"{path} is empty. Check that the recording ran, and record again.")
    _refuse_saving(save_to)
    recording = find_recording(path, declared, has_rate=flags.rate is not None)
    if recording.metadata.packing is None:
        raise unknown_format_error(path.name, guess_format(path), shlex.quote(str(path)))
    return FileSource(path.name, recording, recording.metadata.packing, flags)


def _refuse_saving(save_to: Path | None) -> None:
    if save_to is not None:
        raise UsageError(
            "--save-samples is for live input, and these samples are stored already. Leave it out."
        )
