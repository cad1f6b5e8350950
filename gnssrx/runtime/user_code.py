"""Loads a class that the user names as MODULE:CLASS. This runs their code, so never pass a stored name."""

import contextlib
import importlib
import runpy
import sys
import traceback
from pathlib import Path

from gnssrx.errors import UsageError

_PACKAGE = Path(__file__).parents[1]
_MACHINERY = {module.__file__ for module in (contextlib, importlib, runpy)}
_SPELLING = "Write MODULE:CLASS or FILE.py:CLASS, as in loops:MyLoop for the class MyLoop of ./loops.py."


def load_class(name: str) -> tuple[type, list[Path]]:
    """The class, and the files that it may depend on: its own, and the loaded modules beside that.

    A file, or a module in the current folder, is run without being registered. Its class then travels to
    worker processes by value, so a worker on another machine needs no copy of the file.
    """
    module, _, attribute = name.rpartition(":")
    is_path = module.endswith(".py")
    if not (attribute.isidentifier() and (is_path or all(map(str.isidentifier, module.split("."))))):
        raise UsageError(f"{name!r} does not name a class. {_SPELLING}")
    path = Path(module if is_path else f"{module}.py").expanduser().absolute()
    if is_path and not path.is_file():
        raise UsageError(f"There is no file {path}. {_SPELLING}")
    # Last on the path, so that the user's other files hide no library.
    if (folder := str(path.parent)) not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        is_file = path.is_file()
        names = (
            runpy.run_path(str(path), run_name=path.stem)
            if is_file
            else vars(importlib.import_module(module))
        )
    except (Exception, SystemExit) as error:
        if (
            isinstance(error, ModuleNotFoundError)
            and not is_file
            and f"{module}.".startswith(f"{error.name}.")
        ):
            raise UsageError(f"There is no module {module!r}, here or installed. {_SPELLING}") from None
        raise UsageError(f"Cannot load {module}: {describe_fault(error) or error}") from error
    if not isinstance(found := names.get(attribute), type):
        classes = [key for key, value in names.items() if isinstance(value, type)]
        raise UsageError(
            f"{module} has no class {attribute!r}. Its classes are: {', '.join(classes) or 'none'}."
        )
    own = Path(names.get("__file__") or path)
    loaded = (getattr(each, "__dict__", {}).get("__file__") for each in list(sys.modules.values()))
    return found, sorted({own, *(Path(file) for file in loaded if file and Path(file).parent == own.parent)})


def describe_fault(error: BaseException) -> str:
    """The exception, with the last line that it passed of the first file that is not gnssrx's or Python's."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not (frame.filename.startswith("<frozen") or frame.filename in _MACHINERY)
        and not Path(frame.filename).is_relative_to(_PACKAGE)
    ]
    if not frames:
        return ""
    last = [frame for frame in frames if frame.filename == frames[0].filename][-1]
    file = "its file" if last.filename.startswith("<") else last.filename  # a worker gets no file's name
    return (
        f"{type(error).__name__}: {error}, on line {last.lineno} of {file}. "
        "Mend that; GNSSRX_TRACEBACK=1 shows the whole traceback."
    )
