"""The site's build, on a small repository with the real settings."""

import re
import shutil
import subprocess
import sys


def test_each_broken_link_and_forgotten_page_fails_the_build(repository, tmp_path):
    shutil.copytree(repository / "docs" / "site", tmp_path / "docs" / "site")
    settings = (repository / "mkdocs.yml").read_text("utf-8").partition("\nnav:")[0]
    for name, text in {
        "mkdocs.yml": f"{settings}\nnav: [README.md, docs/page.md]",
        "README.md": "[fine](docs/page.md#a-heading) [lost anchor](docs/page.md#gone)",
        "docs/page.md": "# A heading\n[fine](../tool.py) [lost](../gone.py) `[code](no.md)`",
        "docs/forgotten.md": "# Not in nav",
        "tool.py": "answer = 42",
    }.items():
        (tmp_path / name).write_text(text)
    built = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build"], cwd=tmp_path, capture_output=True, text=True
    )
    warnings = re.findall(r"WARNING -.*(?:\n  .*)*", built.stderr)
    assert (built.returncode, len(warnings)) == (1, 3)
    assert all(name in "".join(warnings) for name in ("forgotten.md", "gone.py", "#gone"))
    assert "42" in (tmp_path / "site" / "tool.py.html").read_text("utf-8")
