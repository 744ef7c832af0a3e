"""The tables that known programs export, each recognised by its own header."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from trainer.readers.limits import MAX_COLUMNS
from trainer.readers.names import means_time, means_trial, printable
from trainer.readers.table import Kind, Row, Table
from trainer.readers.text import arranging
from trainer.readers.text.settings import Settings, step_of


@dataclass(frozen=True)
class Program:
    """`header` is a regular expression for the lines above the samples, with tabs between cells.

    Its groups are the `headings` of the columns from the first, or the `names` of the last ones,
    and the `units` of either. `pairs` has a name and a unit on alternate lines. `step` is in
    seconds unless there is a `unit`, and `rate` is in Hz. A search over lines is atomic, `(?>…)`,
    so that a header that fails is not tried again in every other way.
    """

    header: str = ""
    time: str = ""  # the names of its time columns
    spare: str = ""  # and of those that hold no signal
    skipped: str = ""  # the rows among the samples that are no samples
    arrange: Callable[[Table, dict[str, Row]], Table] = lambda table, groups: table

    def finished(self, groups: dict[str, Row], table: Table) -> Table:
        """With each column's role stated, so that none is guessed from its values."""
        columns = list(table.columns)
        for k, column in enumerate(columns):
            signal = column.name and not (means_time(column.name) or means_trial(column.name))
            kind = Kind.CHANNEL if signal else Kind.NUMBER
            kind = Kind.SPARE if re.fullmatch(self.spare, table.name(k), re.I) else kind
            kind = Kind.TIME if re.fullmatch(self.time, table.name(k), re.I) else kind
            columns[k] = replace(column, kind=kind) if column.kind is Kind.NUMBER else column
        return self.arrange(replace(table, columns=columns), groups)


PROGRAMS = {
    "Axon text": Program(
        r"\A(?>(?s:.*?)^ATF\t)(?>(?s:.*?)^Signals=\t(?P<signals>.*))?"
        r"(?s:.*?)^(?P<headings>Time\b[^=\n]*)$",
        arrange=arranging.sweeps,
    ),
    "Biopac AcqKnowledge": Program(
        r"\A(?>(?s:.*?)^(?P<step>\S+)\s(?P<unit>\w?sec)/sample).*\n\d+\schannels?\n"
        r"(?P<pairs>(.*\n.*\n)+?)"
        r"(?P<headings>(\w+\t)?CH\d+(\tCH\d+)*)$(\n(\t?\d+\b( samples)?)+$)?",
        time="|".join(arranging.BIOPAC_SECONDS),
        arrange=arranging.evenly_timed,
    ),
    "Gamry": Program(  # OCVCURVE is the rest before the experiment, and is read if nothing follows
        r"\A(?>(?s:.*?)^(EXPLAIN|VFP600)\n)(?>(?s:.*?)^FREQ\tQUANT\t(?P<rate>\S+))?"
        r"((?s:.*?)^(?!OCV)|(?s:.*?)^)\w+\tTABLE.*\n(?P<headings>.*)\n(?P<units>.*)",
        spare="column1|Pt|IERange|Cycle",
        skipped=r"\w|\t(Pt|#)\t",
    ),
    "Inscopix": Program(
        r"^(?P<headings>.*)\n(?P<statuses>.*\bTime ?\(s\)/Cell.Status.*)", arrange=arranging.cells
    ),
    "LabVIEW": Program(
        r"\A(?>(?s:.*?)^LabVIEW Measurement)"
        r"(?>(?s:.*?)^(?=Y_Unit_Label|Delta_X))(Y_Unit_Label(?P<units>.*+))?"
        r"(?>(?s:.*?)^Delta_X(?P<step>.*))(?s:.*?)^(?P<headings>X_Value.*)",
        time="X_Value",
        spare="Comment",
        skipped=r"(?!X_Value|Delta_X)[A-Za-z*]",
        arrange=arranging.segments,
    ),
    "Mind Monitor, for Muse": Program(
        r"^(?P<headings>Time ?Stamp\t.*\tRAW[_ ]TP9\b.*)",
        spare=r"HeadBandOn|HSI_\w+|Battery|Elements",
        skipped=r"[^\t]+(\t\t+[A-Za-z/].*)?$",  # an event, such as a blink
    ),
    "Rigol": Program(
        r"^(?P<headings>X\t.*)\tStart\tIncrement\n(?P<units>.*)\t\S+\t(?P<step>\S+)$", spare="X"
    ),
    "TrackMate": Program(
        r"^(?=(.*\t)?TRACK[ _.]ID(\t|$))"
        r"(?P<headings>(?=(.*\t)?POSITION[ _.]T(\t|$)|(?=.*Spot ID).*\tT(\t|$)).*)"
        r"(\n.*\bTrack.ID\b.*){0,2}(\n(?P<units>(?=.*\t\().*))?",
        time="POSITION.T|T",
        spare=r"column1|Label|(Spot.)?ID|QUALITY|FRAME|VISIBILITY|MANUAL.*|Spot.color",
        arrange=arranging.tracks,
    ),
    "TriKinetics": Program(  # no header: ten columns about the reading, and then the counts
        r"^(?=\d+\t\d\d?[ -][A-Z]{3}[ -]\d+\t[\d:]{7,8}\t(\d+\t){4}\w+\t\d+\t[01](\t\d+)+$)",
        spare=r"column(\d|10)",
        arrange=arranging.valid_readings,
    ),
}


def rows_passed_over(line: str) -> int:
    """How many rows this line announces before the samples. A Gamry's rest may have thousands."""
    return int(found[1]) if (found := re.match(r"OCVCURVE\tTABLE\t(\d{1,6})", line)) else 0


def recognise(head: list[Row]) -> Settings | None:
    """What the header states, if it is a known program's."""
    lines = ("\t".join(map(str.strip, row[:MAX_COLUMNS])).rstrip("\t") for row in head)
    text = "\n".join(line.replace("\n", " ") for line in lines)
    matches = ((own, re.search(own.header, text, re.M | re.I)) for own in PROGRAMS.values())
    program, found = next((each for each in matches if each[1]), (Program(), None))
    if not found:
        return None
    stated = {key: own for key, own in found.groupdict().items() if own}
    groups = {key: [*map(printable, own.split("\t"))] for key, own in stated.items()}
    if pairs := [*map(printable, stated.get("pairs", "").splitlines())]:
        groups |= {"names": pairs[::2], "units": pairs[1::2]}
    number = next(filter(None, groups.get("step") or groups.get("rate", [])), "")
    is_rate = "rate" in groups
    dt, unit = step_of(number, stated.get("unit", "Hz" if is_rate else "s"), is_rate) or (None, "")
    names, units, headings = (groups.get(key, []) for key in ("names", "units", "headings"))
    start = text.count("\n", 0, found.end()) + bool(found[0])
    finish = partial(program.finished, groups)
    return Settings(dt, unit, names, units, headings, start, program.skipped, finish)
