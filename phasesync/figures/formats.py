"""Whether a picture can be saved, which a command asks before its work and without matplotlib."""

from pathlib import Path

from controller.errors import PhasesyncError, require

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_picture(path: Path | None) -> None:
    if path is None:
        return
    require("matplotlib", "plot", "Drawing")
    if path.suffix.lower() not in PICTURES:
        raise PhasesyncError(f"Cannot tell what kind of picture {path} is. End it in .png or .pdf.")
