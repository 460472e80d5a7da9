"""The manual says what the product does.

In the pages that are run, a block marked `file=NAME` is saved under that name, or must be the start of
that file if it exists. `sh` and `python` blocks are run, and each `text` block is what the blocks since
the last one printed.
"""

import ast
import contextlib
import io
import os
import re
import shutil
import subprocess
import sysconfig
import tomllib
import warnings

import click
import pandas as pd
import pytest
from click.testing import CliRunner

import magistan
from magistan.cli.main import main
from tests.support import EXAMPLES, ROOT, agrees, errors_from

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md")), *sorted(EXAMPLES.rglob("README.md"))]
MODELS = sorted(path.stem for path in EXAMPLES.glob("*.toml"))
BLOCK = re.compile(r"^```(\w*)(?: file=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(path):
    return path.read_text(encoding="utf-8")


def run_shell(code, folder):
    """What commands print, leaving out pip and pytest. They must succeed, with no warning."""
    steps = [step for step in code.split(" && ") if not step.startswith(("pip ", "pytest"))]
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", " && ".join(steps)],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0 and "Warning:" not in done.stderr, f"{code}\n{done.stderr}"
    return done.stdout


def run_python(code, folder):
    """What a snippet prints. It must stand alone, and get no `FitWarning`."""
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(action="error", category=magistan.FitWarning),
    ):
        exec(code, {})
    return printed.getvalue()


RUNNERS = {"sh": run_shell, "python": run_python}


def outputs(page, folder):
    """Follow a page in a folder, and yield each output that it shows with the one that was printed."""
    printed = ""
    for language, name, text in BLOCK.findall(read(page)):
        if name and (folder / name).exists():
            assert read(folder / name).startswith(text), f"{name} differs from the page"
        elif name:
            (folder / name).write_text(text, encoding="utf-8")
        elif language == "text":
            yield text, printed
            printed = ""
        else:
            assert language in RUNNERS, f"this block would go unchecked:\n{text}"
            printed += RUNNERS[language](text, folder)
    assert not printed, "the page does not show its last output"


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("Converged in 1.7 s (laplace)", "Converged in 12.0 s (laplace)", True),
        ("ka  1.619", "ka 1.621", True),
        ("ka 1.619", "ka 1.65", False),
        ("0.005042 to 0.006712", "0.005027 to 0.006734", False),
        ("ka 1.619", "ke 1.619", False),
        ("log-likelihood -176.99", "log-likelihood -177.5", False),
        ("132 observations", "131 observations", False),
        ("ka 1.619", "ka 1.619 0.3", False),
    ],
)
def test_only_unstable_digits_may_differ(shown, printed, same):
    assert agrees(shown, printed) is same


@pytest.mark.skipif(not shutil.which("sh"), reason="the snippets need a POSIX shell")
@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("README.md", "theophylline.png"),
        ("docs/guides/tutorial.md", "final/report.html"),
        ("docs/guides/from-nonmem.md", None),
        ("docs/guides/explore.md", "first-look/explore.html"),
        ("docs/guides/dosing.md", "groups.png"),
        ("docs/guides/misfit.md", "misfit.png"),
        ("docs/guides/design.md", "best.png"),
        ("docs/guides/export.md", None),
        ("docs/guides/mixtures-and-clusters.md", None),
        ("docs/reference/python.md", None),
    ],
)
def test_snippets_print_what_the_page_shows(page, made, tmp_path):
    if page == "docs/guides/tutorial.md":
        shutil.copy(EXAMPLES / "data" / "Phenobarb.csv", tmp_path)
    else:
        shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=shutil.ignore_patterns("paper"))
    pairs = list(outputs(ROOT / page, tmp_path))
    assert pairs
    for shown, printed in pairs:
        assert agrees(shown, printed), f"{page} shows\n{shown}\nbut the product prints\n{printed}"
    assert made is None or (tmp_path / made).stat().st_size > 10_000


@pytest.mark.parametrize("name", [name for name in MODELS if "file = " in read(EXAMPLES / f"{name}.toml")])
def test_example_fits_and_recovers_any_true_values(name):
    path = EXAMPLES / f"{name}.toml"
    fit = magistan.Model.from_file(path).fit(engine="native")
    assert fit.converged and not fit.warnings
    assert fit.summary().notna().all(axis=None)
    if truth := tomllib.loads(read(path)).get("values"):
        assert errors_from(fit, truth["fixed"]).abs().max(skipna=False) < 3


@pytest.mark.parametrize("name", ["drug_effect", "epidemic", "crossover", "transit", "saturable", "time_to_event"])
def test_simulated_data_come_from_the_stated_command(name):
    (command,) = re.findall(rf"`(magistan simulate examples/{name}.toml.*)`", read(EXAMPLES / "data" / "README.md"))
    with contextlib.chdir(ROOT):
        made = pd.read_csv(io.StringIO(CliRunner().invoke(main, command.split()[1:]).stdout))
    pd.testing.assert_frame_equal(made, pd.read_csv(EXAMPLES / "data" / f"{name}_simulated.csv"), rtol=1e-4)


def anchors(page):
    """The fragments that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", BLOCK.sub("", read(page))):
        name, _, fragment = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (fragment and fragment not in anchors(target)):
            broken.append(link)
    assert not broken


def test_pages_named_in_code_exist():
    files = [path for folder in ("magistan", "benchmarks", "examples") for path in (ROOT / folder).rglob("*.*p[yp]")]
    named = {page for path in files for page in re.findall(r"docs/[\w/-]+\.md", read(path))}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_every_page_and_example_is_listed():
    pages = [page.relative_to(ROOT).as_posix() for page in DOCS.rglob("*.md")]
    assert pages and [page for page in pages if f"({page})" not in read(PAGES[0])] == []
    assert [name for name in MODELS if f"({name}.toml)" not in read(EXAMPLES / "README.md")] == []


def test_every_command_and_option_is_documented():
    page, context = read(DOCS / "reference" / "commands.md"), click.Context(main)
    for name in main.list_commands(context):
        assert f"`magistan {name} " in page
        for parameter in main.get_command(context, name).params:
            if isinstance(parameter, click.Option):
                assert re.search(rf"`{parameter.opts[0]}[ `]", page), f"{name} {parameter.opts[0]}"


def test_every_public_name_is_documented():
    names = [*magistan.__all__, *(name for name in dir(magistan.Fit) + dir(magistan.Model) if name[0] != "_")]
    page = read(DOCS / "reference" / "python.md")
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", page)] == []


def test_warnings_are_quoted_as_the_product_words_them():
    strings = "\n".join(
        node.value
        for path in (ROOT / "magistan").rglob("*.py")
        for node in ast.walk(ast.parse(read(path)))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quotes = re.findall(r"^\| (?:✗ )?`([^`]+)` \|", read(DOCS / "reference" / "warnings.md"), re.MULTILINE)
    assert quotes
    assert [quote for quote in quotes if any(part.strip() not in strings for part in quote.split("…"))] == []
