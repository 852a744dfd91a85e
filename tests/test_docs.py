"""The docs' commands run, their links lead somewhere, and they name every key of the spec."""

import re

import pytest
import yaml
from typer.main import get_command

import deepspat_cli
from deepspat_cli.cli.app import app
from scripts import make_pictures
from scripts.make_pictures import GUIDES, blocks, commands, pictures_of
from tests import forks
from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = [page for page in PAGES if page not in GUIDES and blocks(page, "(?:console|python)")]


def stem(page):
    return page.stem


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """One folder for all the guides, so that `fit --resume` finds the runs that they share."""
    folder = tmp_path_factory.mktemp("guides")
    make_pictures.link_samples(folder)
    return folder


@pytest.mark.parametrize("page", GUIDES, ids=stem)
def test_a_guide_runs_and_makes_its_pictures(page, clone, tmp_path, monkeypatch):
    monkeypatch.chdir(clone)
    assert commands(page, "console")
    assert pictures_of(page)
    make_pictures.follow(page)
    for name in pictures_of(page):
        make_pictures.save(name, tmp_path)


def test_every_picture_is_in_a_guide():
    shown = {name for page in GUIDES for name in pictures_of(page)}
    assert shown == set(make_pictures.PICTURES) == set(map(stem, ROOT.glob("docs/pictures/*")))


@pytest.mark.parametrize("page", EXAMPLES, ids=stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_pictures.link_samples(tmp_path)
    make_pictures.follow(page)
    for code in blocks(page, "python"):
        result = forks.run(code)
        assert result.returncode == 0, result.stderr


def test_commands_that_need_a_cluster_have_only_real_options():
    shown = [arguments for page in PAGES for arguments in commands(page, "sh")]
    assert shown
    for name, *arguments in shown:
        known = {flag for option in get_command(app).commands[name].params for flag in option.opts}
        assert {word for word in arguments if word.startswith("--")} <= known


def test_the_specs_that_are_shown_are_valid():
    shown = [yaml.safe_load(text) for page in PAGES for text in blocks(page, "yaml")]
    assert [deepspat_cli.Spec(**keys).data.coords for keys in shown]


def test_the_guides_show_the_specs_that_they_fit():
    for text in [text for page in GUIDES for text in blocks(page, "yaml")]:
        path = ROOT / text.splitlines()[0].removeprefix("# ")
        assert yaml.safe_load(text) == yaml.safe_load(path.read_text()), path


def test_links_lead_to_files_and_headings():
    links = [
        (page, page.parent / path if path else page, anchor)
        for page in [*PAGES, ROOT / "data/README.md"]
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text())
    ]
    assert links
    assert not [(page, target) for page, target, _ in links if not target.exists()]
    assert not [
        (page, name) for page, target, name in links if name and name not in anchors(target)
    ]


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    pages = {path.relative_to(index.parent).as_posix() for path in ROOT.glob("docs/**/*.md")}
    assert pages - {index.name} == set(re.findall(r"\]\(([^)#]+)\)", index.read_text()))


def test_every_key_is_documented():
    text, schema = "".join(page.read_text() for page in PAGES), deepspat_cli.schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert not [key for key in keys if not re.search(rf"[`{{ ]{key}[`:]", text)]
