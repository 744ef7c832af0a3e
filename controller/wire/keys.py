"""CURVE keys, in ZeroMQ's certificate files: NAME.key is public, NAME.key_secret is not."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import zmq
import zmq.auth

from controller.errors import PhasesyncError
from controller.signals import stop_deferred
from controller.storage.atomic import atomic_path
from controller.storage.outputs import cannot_write, claim

DAEMON, OPERATOR = "daemon", "operator"
PUBLIC, SECRET = ".key", ".key_secret"
_KEY_NAME = re.compile(r"\w[\w.-]{0,63}")
_Z85_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


def _make_pair(secret: Path, public: Path) -> None:
    # Only its owner can enter a temporary folder, so the secret is never open to others.
    with stop_deferred(), tempfile.TemporaryDirectory() as folder:
        made = zmq.auth.create_certificates(folder, secret.stem)
        for path, source, mode in ((secret, made[1], 0o600), (public, made[0], 0o666)):
            with atomic_path(path) as draft:
                draft.touch(mode, exist_ok=False)
                draft.write_bytes(Path(source).read_bytes())


def make_keys(folder: Path, names: Sequence[str], renew: Sequence[str] = ()) -> list[str]:
    """Make a pair for each name that has none or is in `renew`, and return those names."""
    if wrong := [name for name in names if not _KEY_NAME.fullmatch(name)]:
        raise PhasesyncError(f"{wrong[0]!r} cannot name a key. Use letters, digits, '-' and '_'.")
    pairs = {name: (folder / f"{name}{SECRET}", folder / f"{name}{PUBLIC}") for name in names}

    def wanted(name: str) -> bool:
        return name in renew or not any(path.exists() for path in pairs[name])

    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        paths = [path for name in filter(wanted, pairs) for path in pairs[name]]
        with claim(paths, overwrite=bool(renew)):
            made = list(filter(wanted, pairs))  # again, now that no other run can make them
            for name in made:
                _make_pair(*pairs[name])
    except OSError as error:
        raise cannot_write(folder, error) from error
    return made


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
        if all(_Z85_KEY.fullmatch(key) for key in (public, secret or public)):
            return public, secret
        cause = "it is damaged"
    except OSError as error:
        cause = error.strerror or "there is no such file"
    except (ValueError, IndexError):
        cause = "it is not a key file"
    raise PhasesyncError(f"Cannot read the key {path}: {cause}. `phasesync keys` makes keys.")


def read_public_key(path: Path) -> bytes:
    return _load(path)[0]


def use_key_pair(socket: zmq.Socket, path: Path) -> None:
    public, secret = _load(path)
    if secret is None:
        raise PhasesyncError(f"{path} holds only a public key. Give the {SECRET} file.")
    socket.curve_publickey, socket.curve_secretkey = public, secret


def key_files(folder: Path | None) -> list[Path]:
    return [*folder.glob(f"*{PUBLIC}"), *folder.glob(f"*{SECRET}")] if folder else []
