"""Every page can be found, its links lead somewhere, and the options that it names exist."""

import importlib
import pkgutil
import re

import pytest
import typer

from phasesync import commands
from tests.docs.pages import FENCE, PAGES, ROOT, blocks

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
OPTION = re.compile(r"(?<![\w-])--[a-z][a-z-]*")


def options_of(name):
    app = typer.Typer(add_completion=False)
    app.command()(importlib.import_module(f"{commands.__name__}.{name}").command)
    parameters = typer.main.get_command(app).params
    return {"--help", *(flag for each in parameters for flag in each.opts + each.secondary_opts)}


OPTIONS = {each.name: options_of(each.name) for each in pkgutil.iter_modules(commands.__path__)}


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def links(page):
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", words).lower().replace(" ", "-") for words in headings]


@each_page
def test_links_lead_to_pages_and_headings(page):
    broken = [
        f"{path.name}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_the_index_lists_every_page_and_every_picture_is_shown():
    index = ROOT / "docs/README.md"
    assert set(ROOT.glob("docs/**/*.md")) - {path for path, _ in links(index)} == {index}
    assert set(ROOT.glob("docs/**/*.png")) <= {path for page in PAGES for path, _ in links(page)}


def test_the_pages_that_the_source_names_exist():
    folders = ("controller", "examples", "phasesync", "plant_sim", "trainer")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.*")]
    texts = [f.read_text("utf-8") for f in files if f.suffix in (".py", ".c", ".toml", ".service")]
    named = set(re.findall(r"\bdocs/[\w/-]+\.md", "".join(texts)))
    assert named
    assert not [name for name in named if not (ROOT / name).exists()]


@each_page
def test_a_command_has_the_options_that_it_is_shown_with(page):
    typed = "\n".join(text for language, text in blocks(page) if language in ("", "sh", "console"))
    lines = re.findall(r"^(?:\S+ )?phasesync (\w+)(.*)", typed.replace("\\\n", ""), re.MULTILINE)
    quoted = re.findall(r"`(?:phasesync )?(\w+)( [^`]*)?`", prose(page))
    for name, rest in lines + [each for each in quoted if each[0] in OPTIONS]:
        assert set(OPTION.findall(rest.split("#")[0])) <= OPTIONS[name], f"{name}{rest}"


@each_page
def test_an_option_alone_belongs_to_a_command_of_its_section(page):
    """A table of options is for the command in its section's heading, if that names one."""
    text = page.read_text("utf-8").replace("daemon", "`serve`")
    on_page = {name for name in OPTIONS if re.search(rf"(`|phasesync ){name}\b", text)}
    for section in re.split(r"^## ", prose(page), flags=re.MULTILINE):
        heading = section.split("\n")[0]
        for line in section.splitlines():
            is_row = line.startswith("| `--")
            owners = {heading} if is_row and heading in OPTIONS else on_page
            given = " ".join(re.findall("`(--.*?)`", line.split(" | ")[0] if is_row else line))
            known = {option for name in owners for option in OPTIONS[name]}
            assert set(OPTION.findall(given)) <= known, line
