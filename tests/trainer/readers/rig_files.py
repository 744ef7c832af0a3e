"""Write each rig's files byte by byte, from known counts.

Each writer saves `COUNTS` as two electrodes, `PULSES` as an analog and as a digital input, and
pauses for `pause` samples at `BREAK`. It returns what a user would name.
"""

import json
import struct

import numpy as np

RATE, BREAK = 1000, 2048
ROWS = np.arange(4096)
COUNTS = np.round(900 * np.sin(np.add.outer(ROWS / 37, [0, 1]))).astype(int)
PULSES = (ROWS % 500 >= 100) & (ROWS % 500 < 130)
EDGES = np.flatnonzero(np.diff(PULSES)) + 1
ANALOG = np.column_stack([COUNTS, 1000 * PULSES])


def ticks(pause, first=0):
    return first + ROWS + pause * (ROWS >= BREAK)


def _qstring(text):
    return struct.pack("<I", 2 * len(text)) + text.encode("utf-16-le")


def _intan_channels(channels, stimulator=False):
    head = struct.pack("<h", 1) + _qstring("Port A") + _qstring("A")
    head += struct.pack("<3h", 1, len(channels), 2)
    for name, order, kind in channels:
        head += _qstring(name) * 2 + struct.pack("<4h", order, order, kind, 1)
        head += bytes(2 * (6 + stimulator) + 8)
    return head


def _rhd_header():
    head = struct.pack("<Ihhf", 0xC6912702, 3, 0, RATE) + bytes(2 + 24 + 2 + 8)
    head += _qstring("") * 3 + struct.pack("<hh", 0, 0) + _qstring("n/a")
    names = ["A-000", "A-001", "A-AUX1", "ANALOG-IN-1", "DIGITAL-IN-02"]
    return head + _intan_channels(list(zip(names, [0, 1, 0, 0, 2], [0, 0, 1, 3, 4], strict=True)))


def _blocks(pause, columns):
    parts = [ticks(pause, -70).astype("<i4"), *(own.astype("<u2") for own in columns)]
    return np.hstack([own.reshape(32, -1).view("u1") for own in parts]).tobytes()


def intan(folder, pause=0):
    columns = [*(COUNTS.T + 32768), COUNTS[::4, 0] + 1000, 1000 * PULSES, 4 * PULSES + 1]
    (folder / "a.rhd").write_bytes(_rhd_header() + _blocks(pause, columns))
    return folder / "a.rhd"


def intan_stimulator(folder, pause=0):
    head = struct.pack("<Ihhf", 0xD69127AC, 3, 0, RATE) + bytes(2 + 32 + 2 + 8 + 4)
    head += struct.pack("<3f", 1e-6, 0, 0) + _qstring("") * 3 + bytes(4) + _qstring("n/a")
    channels = [("A-000", 0, 0), ("A-001", 1, 0), ("ANALOG-IN-1", 0, 3), ("DIGITAL-IN-02", 2, 5)]
    currents = [(256 + 5) * PULSES, 0 * PULSES]  # bit 8 is the sign
    columns = [*(COUNTS.T + 32768), *currents, 32768 + 1000 * PULSES, 4 * PULSES]
    (folder / "a.rhs").write_bytes(head + _intan_channels(channels, True) + _blocks(pause, columns))
    return folder / "a.rhs"


def intan_folder(folder, pause=0):
    (folder / "info.rhd").write_bytes(_rhd_header())
    ticks(pause).astype("<i4").tofile(folder / "time.dat")
    COUNTS.astype("<i2").tofile(folder / "amplifier.dat")
    np.repeat(COUNTS[::4, 0] + 1000, 4).astype("<u2").tofile(folder / "auxiliary.dat")
    (1000 * PULSES).astype("<u2").tofile(folder / "analogin.dat")
    (4 * PULSES).astype("<u2").tofile(folder / "digitalin.dat")
    return folder


def open_ephys(folder, pause=0):
    def header(volts):
        fields = {
            "format": "'Open Ephys Data Format'",
            "version": 0.4,
            "date_created": "'1-Jan-2020 101010'",
            "sampleRate": RATE,
            "bitVolts": volts,
        }
        return "".join(f"header.{k} = {v};\n" for k, v in fields.items()).encode().ljust(1024)

    stamps = ticks(pause, 5000)
    for name, counts in zip(["CH1", "CH2", "ADC1"], ANALOG.T, strict=True):
        records = [
            struct.pack("<qHH", stamps[k], 1024, 0)
            + counts[k : k + 1024].astype(">i2").tobytes()
            + bytes([*range(9), 255])
            for k in ROWS[::1024]
        ]
        (folder / f"100_{name}.continuous").write_bytes(header(0.195) + b"".join(records))
    events = [struct.pack("<qh4BH", stamps[k], 0, 3, 100, int(PULSES[k]), 1, 0) for k in EDGES]
    (folder / "all_channels.events").write_bytes(header(1) + b"".join(events))
    return folder


def open_ephys_binary(folder, pause=0, old=False, experiment=1):
    root = folder / "Record Node 101" / f"experiment{experiment}" / "recording1"
    stream, lines = "Board-100.0/", "Board-100.0/TTL_1/" if old else "Board-100.0/TTL/"
    signals, events = root / "continuous" / stream, root / "events" / lines
    signals.mkdir(parents=True)
    events.mkdir(parents=True)
    channels = [
        {"channel_name": name, "bit_volts": 0.195, "units": unit}
        for name, unit in [("CH1", "uV"), ("CH2", "uV"), ("ADC1", "V")]
    ]
    index = {
        "GUI version": "0.5.5" if old else "0.6.7",
        "continuous": [{"folder_name": stream, "sample_rate": RATE, "channels": channels}],
        "events": [{"folder_name": lines, "sample_rate": RATE, "channel_name": "TTL Input"}],
    }
    (root / "structure.oebin").write_text(json.dumps(index, indent=2))
    ANALOG.astype("<i2").tofile(signals / "continuous.dat")
    stamps = ticks(pause, 5000)
    for place, own in ((signals, stamps), (events, stamps[EDGES])):
        np.save(place / "timestamps.npy", own if old else own / RATE + 3)
        np.save(place / ("unused.npy" if old else "sample_numbers.npy"), own)
    np.save(events / ("channel_states.npy" if old else "states.npy"), 4 * PULSES[EDGES] - 2)
    np.save(events / ("channels.npy" if old else "full_words.npy"), np.full(len(EDGES), 2))
    return folder


def old_open_ephys_binary(folder, pause=0):
    return open_ephys_binary(folder, pause, old=True)


def spike2(folder, pause=0):
    """A tick is 10 µs. The converter takes its channels one tick apart."""

    def text(words, size):
        return (bytes([len(words)]) + words.encode()).ljust(size, b"\0")

    times = 100 * ticks(pause)
    channels = [
        (name, 1, 100, times + k, ANALOG[:, k].astype("<i2")) for k, name in enumerate("VwI")
    ]
    channels += [("Slow", 1, 6400, times[::64], COUNTS[::64, 0].astype("<i2"))]
    channels += [("Gate", 4, 0, times[EDGES], times[EDGES].astype("<i4"))]
    channels += [("Shock", 3, 0, times[EDGES[::2]], times[EDGES[::2]].astype("<i4"))]
    head = struct.pack("<h10s8s3hi", 6, b"(C) CED 87", b"", 10, 1, 0, 2048)
    head = (head + struct.pack("<5hid", len(channels), 140, 0, 0, 0, times[-1], 1e-6)).ljust(512)
    body = b""
    for number, (name, kind, step, stamps, values) in enumerate(channels):
        first = 2048 + len(body)
        for part in np.array_split(np.arange(len(values)), 2):
            following = 2048 + len(body) + 20 + values[part].nbytes
            body += struct.pack("<4i2h", -1, following, *stamps[part[[0, -1]]], number, len(part))
            body += values[part].tobytes()
        head += struct.pack("<h3i6h", 0, -1, first, -1, 2, 0, 0, 0, 512, 0) + text("", 72)
        head += struct.pack("<iih", stamps[-1], step, number) + text(name, 10)
        scale = struct.pack("<ff", 6553.6 / 4, 0) + text("mV", 6) + b"\1\0"
        head += struct.pack("<fBB", RATE, kind, 0) + (scale if kind == 1 else b"\1".ljust(16))
    (folder / "a.smr").write_bytes(head.ljust(2048, b"\0") + body)
    return folder / "a.smr"


def blackrock(folder, pause=0):
    date, stamps = struct.pack("<8H", 2020, 1, 3, 1, 0, 0, 0, 0), 30 * ticks(pause, 100)
    head = struct.pack("<8s2BI272x2I", b"NEURALCD", 2, 3, 314 + 66 * 3, 30, 30_000)
    head += date + struct.pack("<I", 3)
    for number, name in ((1, b"chan1"), (2, b"chan2"), (129, b"ainp1")):
        ranges = -32764, 32764, -8191, 8191
        head += struct.pack("<2sH16s2B4h16s20x", b"CC", number, name, 1, 1, *ranges, b"uV")
    for rows in np.split(ROWS, [BREAK] if pause else []):
        head += struct.pack("<BII", 1, stamps[rows[0]], len(rows))
        head += ANALOG[rows].astype("<i2").tobytes()
    (folder / "a.ns2").write_bytes(head)
    head = struct.pack("<8s2BH4I", b"NEURALEV", 2, 3, 1, 368, 104, 30_000, 30_000) + date
    head += struct.pack("<288xI8sH2B2H2h2BH8x", 1, b"NEUEVWAV", 1, 1, 1, 250, 0, 0, 0, 0, 2, 48)
    events = [struct.pack("<IH2BH94x", stamps[k], 0, 1, 0, 4 * PULSES[k]) for k in EDGES]
    (folder / "a.nev").write_bytes(head + b"".join(events))
    return folder / "a.ns2"


def neuralynx(folder, pause=0):
    def header(*lines):
        common = ["-TimeCreated 2020/01/01 10:10:10", '-ApplicationName Cheetah "6.3.2"']
        text = "\r\n".join(["######## Neuralynx Data File Header", *common, *lines])
        return text.encode().ljust(2**14, b"\0")

    stamps = 1000 * ticks(pause, 10**9)
    for number, counts in enumerate(ANALOG.T):
        head = header(
            "-FileType NCS",
            "-HardwareSubSystemType DigitalLynxSX",
            f"-AcqEntName CSC{number + 1}",
            f"-ADChannel {number}",
            f"-SamplingFrequency {RATE}",
            "-ADBitVolts 0.00000025",
            "-InputRange 1000",
            "-InputInverted True",
        )
        for k in ROWS[::512]:
            head += struct.pack("<Q3I", stamps[k] + (k == 512), number, RATE, 512)
            head += (-counts[k : k + 512]).astype("<i2").tobytes()
        (folder / f"CSC{number + 1}.ncs").write_bytes(head)
    events = [(stamps[0] - 5000, 19, 0, "Starting Recording")]
    for k in EDGES:
        word = 4 * PULSES[k]
        text = f"TTL Input on AcqSystem1_0 board 0 port 1 value (0x{word:04X})."
        events.append((stamps[k], 11, word, text))
    records = [struct.pack("<6xQ2h38x128s", *own[:3], own[3].encode()) for own in events]
    head = header("-FileType Event", "-AcqEntName Events")
    (folder / "Events.nev").write_bytes(head + b"".join(records))
    return folder
