"""MkDocs hooks that lay the site out as the repository is, so that a link works in both."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]

_LINK_OR_CODE = re.compile(r"(?s:```.*?```)|`[^`\n]*`|(?<=\]\()(?![a-z]+:)(?P<target>[^)#\s]+)")
_AS_THEY_ARE = (".md", ".png", ".svg", ".jpg", ".css")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The manual, the theme, the API's pages, and every file of the repository that a page links to."""
    in_manual = [file for file in files if file.src_dir == config.docs_dir]
    site = Files(file for file in files if file.src_dir != config.docs_dir)
    listed = set(_listed(config.nav))
    manual = {f"docs/{file.src_uri}" for file in in_manual if file.inclusion != InclusionLevel.EXCLUDED}
    pending, seen = sorted(listed | manual), set()
    while pending:
        if (path := pending.pop()) in seen:
            continue
        seen.add(path)
        # A page of the manual that `nav` forgets fails the build.
        level = InclusionLevel.INCLUDED if path in listed | manual else InclusionLevel.NOT_IN_NAV
        if path.startswith("api/"):
            module = Path(path).stem
            site.append(File.generated(config, path, content=f"# {module}\n\n::: {module}", inclusion=level))
        elif path.startswith("..") or not (ROOT / path).exists():
            continue  # MkDocs reports the link
        elif path.endswith(".md"):
            text = _with_links(path, pending)
            site.append(File.generated(config, path, content=text, inclusion=level))
        elif path.endswith(_AS_THEY_ARE):
            site.append(File.generated(config, path, abs_src_path=str(ROOT / path), inclusion=level))
        else:
            site.append(File.generated(config, f"{path}.md", content=_listing(path), inclusion=level))
    return site


def _listed(nav: object) -> Iterator[str]:
    if isinstance(nav, str):
        yield nav
    elif isinstance(nav, dict | list):
        for item in nav.values() if isinstance(nav, dict) else nav:
            yield from _listed(item)


def _with_links(path: str, found: list[str]) -> str:
    """A page whose links to source files lead to their listings. Each target is added to `found`."""

    def follow(match: re.Match[str]) -> str:
        if not (target := match["target"]):
            return match[0]
        found.append(posixpath.normpath(posixpath.join(posixpath.dirname(path), target)))
        return target if target.endswith(_AS_THEY_ARE) else f"{target.rstrip('/')}.md"

    return _LINK_OR_CODE.sub(follow, (ROOT / path).read_text("utf-8"))


def _listing(path: str) -> str:
    source = ROOT / path
    if source.is_dir():
        text = "\n".join(sorted(item.name for item in source.iterdir() if item.name != "__pycache__"))
    else:
        text = source.read_text("utf-8")
    language = "python" if source.suffix == ".py" else "text"
    return f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n``````{language}\n{text}\n``````\n"
