"""The yardstick: the leanest pyzmq ROUTER that sends back what it gets. Runs as a process."""

import zmq

from phasesync.cli.processes import FREE_PORT


def main() -> None:
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.bind(FREE_PORT)
    print(socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    more = int(zmq.SNDMORE)
    while True:  # pyzmq's multipart calls are slower, and would flatter the daemon
        peer, frame = socket.recv(), socket.recv()
        socket.send(peer, more)
        socket.send(frame)


if __name__ == "__main__":
    main()
