"""The manual's examples run, and print what their comments say."""

import re

import pytest
from launch import ROOT, run

import whdg_fenicsx as whdg

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("README.md", 1),
        ("README.md", 2),
        *((f"docs/{n}.md", 2) for n in ("tutorial", "coupled", "semiconductors", "code")),
        *(
            (f"docs/{n}.md", 1)
            for n in ("accuracy", "device_laws", "sensitivities", "dynamics", "currents")
        ),
        *((f"docs/{n}.md", 1) for n in ("periodic", "transport", "saving")),
    ],
)
def test_examples(name, ranks, tmp_path):
    script = "\n".join(examples(ROOT / name))
    promised = re.findall(r"^print\(.*\)  # (.*)$", script, re.MULTILINE)
    quiet = "from mpi4py import MPI\nif MPI.COMM_WORLD.rank: print = lambda *_: None\n"
    assert promised
    assert run("-c", quiet + script, ranks=ranks, cwd=tmp_path).splitlines() == promised


def test_the_logging_example():
    (settings,), (first,) = examples(ROOT / "docs/parallel.md"), examples(ROOT / "README.md")
    script = "import sys; sys.stderr = sys.stdout\n" + settings + first.split("whdg.plot")[0]
    assert "trace solve" in run("-c", script)
    assert len(first.splitlines()) <= 20


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_lists_the_public_interface():
    reference = (ROOT / "docs/api.md").read_text()
    for module in (whdg, whdg.norms, whdg.postprocess, whdg.scharfetter_gummel, whdg.semiconductor):
        for name in module.__all__:
            assert re.search(rf"[`.]{name}[`(]", reference), name
