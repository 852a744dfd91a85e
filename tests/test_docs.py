"""The docs' commands run, their links lead somewhere, and they name every key of the spec."""

import re
import shlex
import subprocess
import sys

import pytest
import yaml
from typer.main import get_command
from typer.testing import CliRunner

import deepspat_cli
from deepspat_cli.cli.app import app
from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page, language):
    lines = "".join(blocks(page, language)).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("deepspat ")]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:console|python)")], ids=str)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("data", "configs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    for arguments in commands(page, "console"):
        result = CliRunner().invoke(app, arguments)
        assert result.exit_code == 0, (arguments, result.stderr)
    for code in blocks(page, "python"):
        assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_commands_that_need_a_cluster_have_only_real_options():
    shown = [arguments for page in PAGES for arguments in commands(page, "sh")]
    assert shown
    for name, *arguments in shown:
        known = {flag for option in get_command(app).commands[name].params for flag in option.opts}
        assert {word for word in arguments if word.startswith("--")} <= known


def test_the_specs_that_are_shown_are_valid():
    shown = [yaml.safe_load(text) for page in PAGES for text in blocks(page, "yaml")]
    assert [deepspat_cli.Spec(**keys).data.coords for keys in shown]


def test_links_lead_to_files():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", p.read_text())]
    assert links
    assert not [link for page, link in links if not (page.parent / link).exists()]


def test_every_key_is_documented():
    text, schema = "".join(page.read_text() for page in PAGES), deepspat_cli.schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert not [key for key in keys if not re.search(rf"[`{{ ]{key}[`:]", text)]
