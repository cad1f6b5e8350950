"""A fingerprint of the source that a compiled kernel may depend on."""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^ *from (gnssrx[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_key(module: str) -> str:
    """A hash of that module's source, and of every module of the package that it imports, however far down.

    numba builds the functions that a kernel calls, and the constants that it reads, into the kernel's code.
    """
    found, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in found:
            found[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(b"".join(found[name] for name in sorted(found))).hexdigest()


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """A module's hash and what it imports; nothing for a name that is no module."""
    stem = _ROOT.joinpath(*module.split("."))
    for path in (stem.with_suffix(".py"), stem / "__init__.py"):
        if path.is_file():
            source, imported = path.read_bytes(), []
            for home, names in _IMPORT.findall(source):
                imported.append(home.decode())
                if _ROOT.joinpath(*imported[-1].split(".")).is_dir():
                    imported += [(home + b"." + name).decode() for name in re.findall(rb"\w+", names)]
            return hashlib.sha256(source).digest(), imported
    return b"", []
