"""CURVE keys, in ZeroMQ's certificate files: NAME.key is public, NAME.key_secret is not."""

import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import zmq
import zmq.auth

from controller.errors import PhasesyncError
from controller.storage.outputs import cannot_write

DAEMON, OPERATOR = "daemon", "operator"
PUBLIC, SECRET = ".key", ".key_secret"
_KEY_NAME = re.compile(r"\w[\w.-]{0,63}")
_Z85_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


def make_keys(folder: Path, names: Sequence[str]) -> list[str]:
    """Make a pair for each name that has none, and return those names."""
    if wrong := [name for name in names if not _KEY_NAME.fullmatch(name)]:
        raise PhasesyncError(f"{wrong[0]!r} cannot name a key. Use letters, digits, '-' and '_'.")
    made = []
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in names:
            if any((folder / f"{name}{suffix}").exists() for suffix in (PUBLIC, SECRET)):
                continue
            # Only its owner can enter a temporary folder, so the secret is never open to others.
            with tempfile.TemporaryDirectory(dir=folder) as drafts:
                public, secret = map(Path, zmq.auth.create_certificates(drafts, name))
                secret.chmod(0o600)
                for draft in (secret, public):
                    os.replace(draft, folder / draft.name)
            made.append(name)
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
