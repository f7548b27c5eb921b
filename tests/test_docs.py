"""Runs the `sh` and `python` examples of each page, in order, in an empty folder."""

import os
import re
import shlex
import subprocess

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, cli, real_data, tmp_path, monkeypatch):
    if "ml-100k" in str(examples(page)):  # `fetch` finds it already there, and so needs no network
        (tmp_path / "data").mkdir()
        os.symlink(real_data("ml-100k/u.data").parent, tmp_path / "data/ml-100k")
    monkeypatch.chdir(tmp_path)
    names, outputs = {}, []
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        for line in filter(None, code.splitlines()) if language == "sh" else ():
            if line.startswith("tropdist "):
                outputs.append(cli(*shlex.split(line, comments=True)[1:]).out)
            else:
                subprocess.run(line, shell=True, check=True)
    if page.name == "README.md":
        assert len(re.findall(r"^ ?\d+\. .*\(\d{4}\).*\n +Decided by component", outputs[2], re.MULTILINE)) == 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page, cli):
    text = page.read_text()
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / link).exists(), link
    helps = "".join(cli(command, "--help").out for command in ("train", "predict", "recommend", "explain", "generate"))
    assert [flag for flag in re.findall(r"`(--[a-z-]+)", text) if flag not in helps + "--scratch"] == []
