"""Writing a file so that its readers see either the old contents or all of the new."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dr_pyomo.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path to write to, which replaces `path` if the block ends well.

    The temporary file has the same ending. Missing folders are made, a link is written through,
    and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{os.urandom(6).hex()}.tmp{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: this is a folder or a device. Give the name of a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). "
            "Close it if another program has it open, or choose another place."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
