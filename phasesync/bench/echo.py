"""The yardstick: a bare pyzmq ROUTER that sends back whatever it gets. Runs as a process."""

import zmq

from phasesync.cli.processes import FREE_PORT


def main() -> None:
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.bind(FREE_PORT)
    print(socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    while True:
        socket.send_multipart(socket.recv_multipart())


if __name__ == "__main__":
    main()
