import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import stemic as st
from stemic.cli import main
from stemic.families.registry import families

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
DECIMALS = re.compile(r"\.\d+")
EXAMPLES = {name: re.findall(r"```python\n(.*?)```", text, re.S) for name, text in TEXTS.items()}


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(EXAMPLES[page]), encoding="utf-8")
    known = set(families())
    try:
        runpy.run_path("page.py")
    finally:
        plt.close("all")
        for name in set(families()) - known:
            del families()[name]
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", TEXTS[page], re.S):
        # Another platform's arithmetic may move a last digit.
        assert DECIMALS.sub("", shown) in DECIMALS.sub("", printed)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", TEXTS[page])
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_to_sections_find_their_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", TEXTS[page]):
        headings = re.findall(r"^#+ (.*)", TEXTS[Path(target).name or page], re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("command", ["rank", "impute"])
def test_the_reference_lists_every_flag(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--[a-z][a-z-]*", capsys.readouterr().out))
    assert flags - set(re.findall(r"--[a-z][a-z-]*", TEXTS["reference.md"])) == set()


def test_the_reference_lists_every_public_name():
    assert [name for name in dir(st) if f"`{name}" not in TEXTS["reference.md"]] == []


def test_the_architecture_names_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/]+(?:\.py)?)`", TEXTS["architecture.md"])
    homes = (ROOT, ROOT / "src/stemic")
    assert paths and [p for p in paths if not any((home / p).exists() for home in homes)] == []
