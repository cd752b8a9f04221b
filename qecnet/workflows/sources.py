"""Opening whatever a user names as a scheme."""

import zipfile
from contextlib import suppress
from pathlib import Path

from qecnet.config import load_config, preset_names
from qecnet.errors import InputError
from qecnet.inputs import files
from qecnet.scheme import Scheme, shipped_names
from qecnet.training import load_checkpoint


def load_scheme(source: files.PathLike | Scheme) -> Scheme:
    """Open a scheme from any source that the commands take.

    Args:
        source: a scheme file, a run folder, the name of a shipped scheme, or a device file or
            preset that has `model.words`. A `Scheme` is returned as it is.

    Returns:
        The code words, the duration and the protection.

    Example:
        >>> from qecnet.workflows import load_scheme
        >>> scheme = load_scheme("distance2")
        >>> scheme.dims, scheme.duration
        ((20, 2), 0.5)
    """
    if isinstance(source, Scheme):
        return source
    if is_config(source):
        return load_config(source).build_scheme()
    scheme, path = Scheme.load(source), Path(source)
    folder = path if path.is_dir() else path.parent
    if not scheme.rebuild and (folder / "summary.json").exists():
        with suppress(InputError, OSError):
            return load_config(folder / "config.toml").complete(scheme)
    return scheme


def is_config(source: files.PathLike) -> bool:
    """Whether what is named as a scheme is a preset or a text file."""
    path, name = Path(source), str(source).strip().lower()
    if not path.exists():
        return name in preset_names() and name not in shipped_names()
    return path.is_file() and path.suffix.lower() not in (".npz", ".pt") and not _is_archive(path)


def _is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\3\4"


def load_start(path: Path) -> Scheme:
    """The scheme in a checkpoint, or in whatever `load_scheme` opens."""
    if path.is_dir() and not (path / "scheme.npz").exists():
        path = path / "checkpoints" / "best.pt"
    is_checkpoint = path.suffix == ".pt"
    if path.is_file() and zipfile.is_zipfile(path):
        files.check_archive(path, "checkpoint or scheme")
        with zipfile.ZipFile(path) as archive:
            is_checkpoint = any(name.endswith(".pkl") for name in archive.namelist())
    return load_checkpoint(path).scheme if is_checkpoint else load_scheme(path)
