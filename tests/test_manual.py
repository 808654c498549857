"""The manual's code runs, its links lead somewhere, and the examples print what they promise."""

import contextlib
import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lmisi
from lmisi.design import entry, tuning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VALUE = r"True|False|None|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def promises(snippet):
    """Return the numbers and truth values with which the comment after a `print` begins."""
    comments = re.findall(rf"^\s*print\(.*\)  # ((?:(?:{VALUE})\b[, ]*)+)", snippet, re.M)
    return [each for comment in comments for each in re.findall(VALUE, comment)]


def is_shown(promise, printed):
    """Whether a value was printed. A decimal number may be rounded to the digits that it has."""
    values = re.findall(VALUE, printed)
    if "." not in promise or "e" in promise:
        return promise in values
    digits = len(promise.partition(".")[2])
    return any(f"{float(each):.{digits}f}" == promise for each in values if each[-1].isdigit())


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_the_snippets_of_a_page_run_and_print_what_they_say(page, tmp_path, capsys):
    namespace = {"__name__": "__main__"}
    with contextlib.chdir(tmp_path):
        for snippet in snippets(page):
            exec(compile(snippet, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
            assert [each for each in promises(snippet) if not is_shown(each, printed)] == [], (
                printed
            )
    plt.close("all")


def test_a_wrong_figure_in_a_comment_is_noticed():
    snippet = "print(cost, ok)  # 3.402, True: the H2 norm\nprint(K)  # the gain\nx = 1  # 7"
    assert promises(snippet) == ["3.402", "True"]
    assert is_shown("3.402", "cost 3.40166") and is_shown("True", "3.4 True")
    assert not any(is_shown(each, "3.40166 True") for each in ("3.401", "3", "False"))


@each_page
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#:\s]+\.\w+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@each_page
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\(([\w./-]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    for target, anchor in links:
        text = (page.parent / target if target else page).read_text(encoding="utf-8").lower()
        headings = (re.sub(r"[^\w -]", "", each) for each in re.findall(r"^#+ (.*)", text, re.M))
        assert anchor in [each.replace(" ", "-") for each in headings], target


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, api = (
        (ROOT / name).read_text(encoding="utf-8") for name in ("README.md", "docs/api.md")
    )
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in lmisi.__all__ if f"`{name}" not in api] == []


def test_the_manual_names_every_public_method_and_argument():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    modules, results = (lmisi, lmisi.patterns, lmisi.plants), (lmisi.Design, lmisi.Study)
    public = [(name, getattr(module, name)) for module in modules for name in module.__all__]
    for kind in (lmisi.Plant, *results):
        public += [each for each in inspect.getmembers(kind, callable) if each[0][0] != "_"]
    names = {name for name, _ in public}
    for _, each in public:
        is_error = isinstance(each, type) and issubclass(each, lmisi.Error)
        if callable(each) and not is_error and each not in results:
            arguments = inspect.signature(each).parameters.values()
            names |= {one.name for one in arguments if one.kind != one.VAR_KEYWORD} - {"self"}
    assert names - words == set()


@pytest.mark.parametrize("module", [entry, tuning])
def test_the_docstring_example_runs(module):
    result = doctest.testmod(module)
    assert (result.failed, result.attempted > 0) == (0, True)


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("power_network", ["Static H2 design", "gap"]),
        ("l1_penalty", ["Lyapunov inequality", "2       4    2.0542", "dual 22.7"]),
        ("distillation_pid", ["cost         12.81", "exact", "below 2% after"]),
        ("stabilisers", ["at its upper bound", "with stabilisers: the least damping is 2"]),
        ("platoon", ["kp = 1.8708, kv = 1.5397; the closed form is 7.64921"]),
        ("group_penalty", ["0      10    2.4908", "5       5    2.5169"]),
        ("local_response", ["21 cells take part", "7 cells take part"]),
        ("two_mass_drive", ["Notch(", "on the true drive: passed", "void speed_loop_step("]),
        ("building", ["The two best wires", "store: 1 state"]),
        ("five_channel", ["7.3091", "7.3098"]),
        ("wide_area_damping", ["reached 0.45", "without the link", "tie=1.5"]),
    ],
)
def test_an_example_runs(name, lines, capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert [line for line in lines if line not in printed] == []
