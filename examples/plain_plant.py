"""Two Stuart–Landau oscillators that speak the wire with nothing but pyzmq and msgpack."""

import cmath
import sys

import msgpack
import zmq

socket = zmq.Context().socket(zmq.DEALER)
socket.rcvtimeo, socket.linger = 10_000, 500  # ms; without a daemon, fail and do not hang
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5570")


def ask(**message):
    socket.send(msgpack.packb(message))
    reply = msgpack.unpackb(socket.recv())
    return sys.exit(reply["message"]) if reply["type"] == "error" else reply


dt, states = 0.01, [1 + 0j, cmath.exp(2.5j)]  # each is x1 + i·x2
about = {"plant": "plain", "oscillators": 2, "channels": ["x1", "x2"], "dt": dt}
ask(type="hello", version=1, simulated=True, **about)
for seq in range(1000):
    command = ask(type="state", seq=seq, t=seq * dt, x=[[z.real, z.imag] for z in states])
    states = [z + dt * complex(*u) for z, u in zip(states, command["u"], strict=True)]
    states = [z * cmath.exp(dt * (1 + 1j * cmath.tau - (1 + 1j) * abs(z) ** 2)) for z in states]
socket.send(msgpack.packb({"type": "bye"}))
print(f"gap {abs(cmath.phase(states[1] / states[0])):.4f} rad")
