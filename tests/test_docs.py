"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import safe_envs
from agents.cli import build_parser, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)(?: title=\"(.*?)\")?\n(.*?)^```", re.MULTILINE | re.DOTALL)
CSV = {"delimiter": ",", "comments": ""}
# A later option overrides an earlier one, so these make each command of the manual short.
BRIEFLY = {
    "train": "--steps 8 --envs 1",
    "evaluate": "--episodes 4 --controllers certified --scenarios sampled",
    "sweep": "--steps 8 --envs 1 --episodes 4 --algorithms ppo --probabilities 0.9 --seeds 0 "
    "--workers 1",
}


def pages_with(text):
    """Each page may run on a worker of its own."""
    return [
        pytest.param(page, id=page.name, marks=pytest.mark.xdist_group(page.name))
        for page in PAGES
        if text in page.read_text("utf-8")
    ]


def blocks(page, language):
    found = [text for own, _, text in BLOCK.findall(page.read_text("utf-8")) if own == language]
    assert len(found) == page.read_text("utf-8").count(f"```{language}"), "a block would not run"
    return found


@pytest.fixture
def manuals_files(tmp_path, monkeypatch, sharing):
    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        for _, title, text in BLOCK.findall(page.read_text("utf-8")):
            if title:
                Path(title).write_text(text, "utf-8")


@pytest.mark.parametrize("page", pages_with("```python"))
def test_the_examples_run(page, manuals_files):
    namespace = {"__name__": "example"}
    for text in blocks(page, "python"):
        exec(compile(text, page.name, "exec"), namespace)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def write_logs():
    problem, rng = safe_envs.load("balance"), np.random.default_rng(0)
    np.savetxt("residuals.csv", rng.laplace(0, 0.05, (20_000, 2)), header="position,speed", **CSV)
    system = problem.system
    x, u = problem.task.initial.sample(rng, 200), system.inputs.sample(rng, 200)
    moved = system.plant.step(x, u, system.nominal_coefficients) + problem.noise.sample(rng, 200)
    names = [*problem.state_names, *problem.input_names]
    header = ",".join([*names, *(f"next {name}" for name in problem.state_names)])
    np.savetxt("flights.csv", np.hstack([x, u, moved]), header=header, **CSV)
    power, level = rng.uniform(0, 100, 100).repeat(10), [22.0]
    for each in power[:-1]:
        level.append(0.95 * level[-1] + 1.1 + 0.03 * each + rng.normal(0, 0.02))
    np.savetxt("oven.csv", np.column_stack([level, power]), header="temperature,power", **CSV)


def test_the_commands_run(manuals_files, capsys):
    """In one folder, since pages use each other's files. A cluster's commands are only parsed."""
    write_logs()
    for page in sorted(PAGES, key=lambda page: page.name != "own-plant.md"):
        for program, *words in commands(page):
            if program == "make":
                assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text("utf-8")
            elif program == "python":
                assert (ROOT / words[0]).is_file()
            elif program != "safe-envs":
                assert program in ("python3", "pip", "dask")
            elif "--scheduler" in words:
                build_parser().parse_args(words)
            else:
                brief = BRIEFLY.get(words[0], "").split()
                assert main([*words, *brief]) == 0, (page.name, words, capsys.readouterr().err)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
