"""Replaces a set of files in a folder, all or none, and only those that gnssrx wrote."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from gnssrx.errors import ResultsError
from gnssrx.results.authorship import is_foreign
from gnssrx.results.held_files import release

_BLOCK_BYTES = 1 << 20
_WINDOWS_SHARING_VIOLATION = 32


def check_replaceable(folder: Path, names: Sequence[str]) -> None:
    """Raises ResultsError unless those files can be written in the folder. Leaves no trace."""
    try:
        absent = _absent_folders(folder)
        nearest = absent[-1].parent if absent else folder
        if not nearest.is_dir():
            raise ResultsError(
                f"Cannot write results to {folder}: {nearest} is not a folder. Choose another name."
            )
        for path in absent:
            with suppress(FileNotFoundError):
                (nearest / path.name).lstat()  # fails on a name that this file system cannot hold
        _refuse_what_is_in_the_way(folder, names)
        # Permission bits do not tell of access lists, network shares or a full disk; a nameless file does.
        with tempfile.TemporaryFile(dir=nearest) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise _write_error(folder, error) from error
    except ValueError as error:
        raise ResultsError(f"{str(folder)!r} cannot be a folder's name. Choose another.") from error


def _refuse_what_is_in_the_way(folder: Path, names: Sequence[str]) -> None:
    for name in names:
        if (folder / name).is_dir():
            raise ResultsError(
                f"Cannot write {folder / name}: a folder has that name. Move it, or save elsewhere."
            )
    if foreign := [name for name in names if is_foreign(folder / name)]:
        raise ResultsError(
            f"Cannot write results to {folder}: they would replace {', '.join(foreign)}, which gnssrx did "
            "not write. Choose another folder, or move what is in the way."
        )


@contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Gives an empty place to write in. If nothing fails, its files then take the place of all of `names`.

    A file of one of those names that gnssrx did not write stays; it is an error if a new one needs its
    place. The last name leaves the folder first and arrives last. So even if the process is killed in
    between, a folder that has that file is whole.
    """
    check_replaceable(folder, ())
    created = _absent_folders(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Inside the folder, because its parent may be read-only or on another file system.
        work = Path(tempfile.mkdtemp(prefix=".gnssrx-", dir=folder))
        new, earlier = work / "new", work / "earlier"
        try:
            new.mkdir()
            earlier.mkdir()
            yield new
            _swap(folder, new, earlier, names)
            shutil.rmtree(earlier, ignore_errors=True)
        finally:
            shutil.rmtree(new, ignore_errors=True)
            _remove_if_empty([earlier, work])  # earlier files that could not be put back are kept
    except OSError as error:
        raise _write_error(folder, error) from error
    finally:
        _remove_if_empty(created)


def write_with_room(path: Path, content: bytes, room_bytes: int) -> None:
    """Writes a file that ends in that many zeros, so that a disk too full for them fails here."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        with suppress(AttributeError, OSError):  # quick, but not every system or file system has it
            os.posix_fallocate(file.fileno(), len(content), room_bytes)
            return
        for start in range(0, room_bytes, _BLOCK_BYTES):
            file.write(bytes(min(_BLOCK_BYTES, room_bytes - start)))


def flush_to_disk(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _swap(folder: Path, new: Path, earlier: Path, names: Sequence[str]) -> None:
    arriving = [name for name in names if (new / name).exists()]
    _refuse_what_is_in_the_way(folder, arriving)
    leaving = [
        name for name in reversed(names) if (folder / name).is_file() and not is_foreign(folder / name)
    ]
    if leaving:  # the new files must be on the disk before the only other copy goes
        for name in arriving:
            flush_to_disk(new / name)
    moves = [(folder / name, earlier / name) for name in leaving]
    moves += [(new / name, folder / name) for name in arriving]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            _move(source, target)
    except BaseException:
        try:
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    target.replace(source)
        except OSError as error:
            raise ResultsError(
                f"Cannot write results to {folder}, nor put the earlier ones back: {error.strerror}. "
                f"Those that are missing are in {earlier}."
            ) from error
        raise


def _move(source: Path, target: Path) -> None:
    try:
        source.replace(target)
    except PermissionError:
        release(source)
        source.replace(target)


def _absent_folders(folder: Path) -> list[Path]:
    """The folder and its parents, as far up as they do not exist."""
    absent = []
    for path in (folder, *folder.parents):
        try:
            path.lstat()
            break
        except (FileNotFoundError, NotADirectoryError):
            absent.append(path)
    return absent


def _remove_if_empty(folders: Sequence[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _write_error(folder: Path, error: OSError) -> ResultsError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        advice = "the disk is full. Free some space, or choose a folder on another disk"
    elif getattr(error, "winerror", None) == _WINDOWS_SHARING_VIOLATION:
        advice = (
            f"another program has {Path(error.filename).name} open. Close it there, or choose another folder"
        )
    else:
        cause = os.strerror(error.errno).lower() if error.errno else str(error)
        advice = f"{cause}. Choose a folder that you can write to"
    return ResultsError(f"Cannot write results to {folder}: {advice}. Any earlier results are untouched.")
