"""Results as they come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from gnssrx.capture.source import CaptureInfo
from gnssrx.cli.progress import progress_bar
from gnssrx.receiver.status import Status


@contextmanager
def open_view(
    info: CaptureInfo, window: bool
) -> Iterator[tuple[Callable[[str, float | None], None], Callable[[Status], None]]]:
    """Yield the `progress` and `watch` functions of an `Observer`."""

    def watch(status: Status) -> None:
        columns = (status.positions[name] for name in ("capture_s", "latitude_deg", "longitude_deg"))
        for capture_s, latitude_deg, longitude_deg in zip(*columns, strict=True):
            click.echo(f"{capture_s:.1f} s: fix {latitude_deg:.7f}, {longitude_deg:.7f}", err=True)

    with progress_bar() as progress:
        yield progress, watch
