"""Links between the project's Markdown files lead somewhere, and the README leads to every page."""
import os
import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from rig import ROOT


def markdown_files():
    """Without hidden folders and builds. It does not ask git, since a source archive has no repository."""
    for folder, children, names in os.walk(ROOT):
        children[:] = [name for name in children
                       if not name.startswith(".") and not (Path(folder) == ROOT and name.startswith("build"))]
        yield from (Path(folder, name) for name in names if name.endswith(".md"))


def tokens_of(text):
    return MarkdownIt("commonmark").enable("table").parse(text)


def anchors_in(text):
    """As GitHub makes them: lower case, no punctuation, hyphens for spaces, and a number on a repeated heading."""
    tokens, seen = tokens_of(text), Counter()
    for opening, heading in zip(tokens, tokens[1:]):
        if opening.type == "heading_open":
            words = "".join(part.content for part in heading.children if part.type in ("text", "code_inline"))
            anchor = re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-")
            yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
            seen[anchor] += 1


def links_in(page):
    """Yields (the link as written, its file, its anchor) for each relative link and image."""
    for token in tokens_of(page.read_text()):
        for part in token.children or ():
            link = part.attrGet("href") or part.attrGet("src")
            if link and not (url := urlsplit(link)).scheme:
                yield link, (page.parent / unquote(url.path)).resolve() if url.path else page, unquote(url.fragment)


def leads_somewhere(target, anchor):
    if not (target.is_relative_to(ROOT) and target.exists()):
        return False
    return not anchor or (target.suffix == ".md" and anchor in anchors_in(target.read_text()))


def test_anchors_are_made_as_on_github():
    text = "# The `state_dir`, and [more](x.md)\n## 2. Vendors' fields\n```\n# code\n```\n## Files\n### Files\n"
    assert list(anchors_in(text)) == ["the-state_dir-and-more", "2-vendors-fields", "files", "files-1"]


@pytest.mark.parametrize("page", sorted(str(path.relative_to(ROOT)) for path in markdown_files()))
def test_links_lead_somewhere(page):
    assert [link for link, target, anchor in links_in(ROOT / page) if not leads_somewhere(target, anchor)] == []


def test_readme_links_to_every_page():
    linked = {target for _, target, _ in links_in(ROOT / "README.md")}
    assert sorted(set((ROOT / "docs").rglob("*.md")) - linked) == []
