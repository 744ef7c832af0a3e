"""The endpoints that a daemon binds and its peers connect to."""

import ipaddress
import re

import zmq

from controller.errors import PhasesyncError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5570"
_TCP = re.compile(r"tcp://(?P<host>\[[^]]+\]|[^:;\s]+):(?P<port>\*|[0-9]{1,5})")
_MAX_PORT = 65535


def ipc_path(endpoint: str) -> str | None:
    return endpoint.removeprefix("ipc://") if endpoint.startswith("ipc://") else None


def is_loopback(address: str) -> bool:
    try:
        parsed = ipaddress.ip_address(address.strip("[]"))
    except ValueError:
        return False
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach a checked endpoint."""
    address = _TCP.fullmatch(endpoint)
    return address is None or is_loopback(address["host"])


def checked_endpoint(endpoint: str) -> str:
    """`endpoint` as ZeroMQ takes it, or a refusal."""
    if path := ipc_path(endpoint):
        if not zmq.has("ipc") or not zmq.IPC_PATH_MAX_LEN:
            raise PhasesyncError(f"This system has no ipc sockets. Use {DEFAULT_ENDPOINT}.")
        length = len(path.encode(errors="surrogateescape"))
        if length > zmq.IPC_PATH_MAX_LEN:
            raise PhasesyncError(
                f"An ipc path holds at most {zmq.IPC_PATH_MAX_LEN} characters, and this one has "
                f"{length}. Choose a shorter one."
            )
        return endpoint
    address = _TCP.fullmatch(endpoint)
    if not address or (address["port"] != "*" and int(address["port"]) > _MAX_PORT):
        raise PhasesyncError(
            f"{endpoint!r} is not an endpoint. Write tcp://HOST:PORT, as in {DEFAULT_ENDPOINT}, "
            "or ipc://PATH."
        )
    # ZeroMQ binds to addresses and interfaces, but not to host names.
    return endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:")
