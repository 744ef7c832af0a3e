"""The daemon's ROUTER socket, and who may use it."""

import asyncio
import errno
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

import zmq
from zmq.auth import Authenticator

from controller.errors import PhasesyncError
from controller.system import allow_most_files, files_to_spare, someone_listens
from controller.wire.endpoints import checked_endpoint, ipc_path, is_local, is_loopback
from controller.wire.keys import DAEMON, OPERATOR, PUBLIC, SECRET, read_public_key, use_key_pair
from controller.wire.messages import MAX_MESSAGE_BYTES

QUEUED_MESSAGES = 256  # for each peer, each way
# A frame that is somewhat too large gets an error. Past this, ZeroMQ hangs up without reading it.
HANG_UP_BYTES = 2 * MAX_MESSAGE_BYTES
RESERVED_SHARE, MAX_RESERVED = 4, 1024  # file descriptors to keep free: one in so many, up to this


class _AllowList:
    def __init__(self, folder: Path):
        files = [path for path in folder.glob(f"*{PUBLIC}") if path.stem != DAEMON]
        self.names = {read_public_key(path): path.stem for path in files}
        if not self.names:
            raise PhasesyncError(
                f"{folder} holds no plant's {PUBLIC} file, so nobody could connect. "
                f"Run: phasesync keys {folder}"
            )

    def callback(self, _domain: str, key: bytes) -> bool:
        return key in self.names


def _answer_handshakes(authenticator: Authenticator) -> None:
    """Until the context ends. pyzmq's own thread needs a kind of event loop that Windows lacks."""
    with suppress(zmq.ContextTerminated), authenticator.zap_socket as requests:
        while True:
            asyncio.run(authenticator.handle_zap_message(requests.recv_multipart()))


def _busy(endpoint: str) -> PhasesyncError:
    return PhasesyncError(
        f"Cannot bind {endpoint}: the address is already in use, perhaps by another daemon. "
        "Stop that one, or choose another endpoint with --bind."
    )


def _closed(socket_file: Path) -> Path:
    return socket_file.with_name(f".{socket_file.name}.{os.getpid()}.crowded")


def _check_ipc_path(endpoint: str) -> None:
    """ZeroMQ would delete whatever is at the path, a live daemon's socket included."""
    path = Path(ipc_path(endpoint) or "")
    if not path.exists() and not path.is_symlink():
        return
    if not path.is_socket():
        raise PhasesyncError(
            f"Will not bind {endpoint}: that would delete {path}. Choose another path."
        )
    if someone_listens(path):
        raise _busy(endpoint)


class Listener:
    """Binds on entry. `keys` is a folder from `phasesync keys`, whose public keys may connect."""

    def __init__(self, endpoint: str, keys: Path | None = None, insecure: bool = False):
        self.endpoint = checked_endpoint(endpoint)
        if not (keys or insecure or is_local(self.endpoint)):
            raise PhasesyncError(
                f"Other machines could reach {endpoint}, and steer the stimulus. Make keys with "
                "`phasesync keys DIR` and pass --keys DIR or, on a network you trust, --insecure."
            )
        self._keys = keys
        self._operators: set[str] = set()
        self._socket_file: Path | None = None
        self.crowded = False  # whether connections have left little room for an operator's

    def __enter__(self) -> Self:
        self._reserve = min(allow_most_files() // RESERVED_SHARE, MAX_RESERVED)
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.ROUTER)
        self.socket.maxmsgsize = HANG_UP_BYTES
        self.socket.hwm = QUEUED_MESSAGES
        self.socket.linger = 0
        self.socket.ipv6 = "[" in self.endpoint
        try:
            if self._keys:
                self._require_keys(self._keys)
            self._bind()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()
        self._context.term()
        if self._socket_file:
            with suppress(OSError):
                (_closed(self._socket_file) if self.crowded else self._socket_file).unlink()

    def review(self) -> bool:
        """Update `crowded`, and return whether it changed."""
        crowded = not files_to_spare(self._reserve, counted=self.crowded)
        if crowded == self.crowded:
            return False
        self.crowded = crowded
        if path := self._socket_file:  # taken away meanwhile, since ZeroMQ would abort when full
            with suppress(OSError):
                if crowded:
                    path.rename(_closed(path))
                elif not path.exists():  # another daemon may have taken it
                    _closed(path).rename(path)
        return True

    def _require_keys(self, folder: Path) -> None:
        use_key_pair(self.socket, folder / f"{DAEMON}{SECRET}")
        self.socket.curve_server = True
        allowed = _AllowList(folder)
        self._operators = {key.decode() for key, name in allowed.names.items() if name == OPERATOR}
        authenticator = Authenticator(self._context)
        authenticator.start()
        authenticator.configure_curve_callback(credentials_provider=allowed)
        threading.Thread(target=_answer_handshakes, args=[authenticator], daemon=True).start()

    def _bind(self) -> None:
        try:
            if path := ipc_path(self.endpoint):
                _check_ipc_path(self.endpoint)
            self.socket.bind(self.endpoint)
        except (zmq.ZMQError, OSError) as error:
            if error.errno == errno.EADDRINUSE:
                raise _busy(self.endpoint) from error
            raise PhasesyncError(
                f"Cannot bind {self.endpoint}: {error.strerror}. Give an address of this "
                "machine, or a path in a folder that you can write to."
            ) from error
        self._socket_file = Path(path) if path and path[0] not in "@*" else None
        self.endpoint = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    @property
    def can_be_paused(self) -> bool:
        return not self._keys or bool(self._operators)

    def is_operator(self, frame: zmq.Frame) -> bool:
        """Whether a frame's sender may change settings: by its key, or else by being here."""
        try:
            if self._keys:
                return frame.get("User-Id") in self._operators
            return is_local(self.endpoint) or is_loopback(str(frame.get("Peer-Address")))
        except zmq.ZMQError:
            return False
