"""Makes a manual page out of the pages in docs/. Usage: manual.py VERSION FILE, where FILE is a key of MANUALS."""
import os
import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode as Node

ROOT = Path(__file__).resolve().parents[1]
CODE_WIDTH = 69  # what is left of 80 columns between man's margins, inside our indent
PLAIN_COLUMNS = {"meaning", "does", "is", "cause"}  # cells under these headings read well without them
ESCAPES = {"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq", "`": r"\(ga", "^": r"\(ha", "~": r"\(ti"}


@dataclass
class Manual:
    summary: str
    parts: list[str]  # pages of docs/, or sections of them as page#anchor


MANUALS = {
    "weir.8": Manual("IPFIX mediator", ["reference/commands.md", "how-to/monitor.md", "how-to/troubleshoot.md",
                                        "how-to/reload.md", "reference/status.md", "reference/metrics.md",
                                        "reference/log.md", "how-to/install.md#the-service",
                                        "how-to/install.md#files"]),
    "weir.yaml.5": Manual("configuration of the IPFIX mediator weir",
                          ["reference/configuration.md", "reference/policy.md", "reference/steps.md",
                           "reference/context.md", "reference/profiles.md", "reference/kafka.md"]),
}


def parse(path: Path) -> list[Node]:
    return Node(MarkdownIt("commonmark").enable("table").parse(path.read_text(encoding="utf-8"))).children


def plain(node: Node) -> str:
    return "".join(map(plain, node.children)) if node.children else node.content


def anchor(text: str) -> str:
    return re.sub(r"[^\w-]", "", text.lower().replace(" ", "-"))


def level(heading: Node) -> int:
    return int(heading.tag[1])


def blocks_of(part: str) -> list[Node]:
    """Returns the Markdown blocks of a page or a section. The first block is its heading."""
    page, _, wanted = part.partition("#")
    blocks = parse(ROOT / "docs" / page)
    if not wanted:
        return blocks
    headings = [at for at, block in enumerate(blocks) if block.type == "heading"]
    start = next((at for at in headings if anchor(plain(blocks[at])) == wanted), None)
    if start is None:
        sys.exit(f"manual.py: docs/{page} has no section #{wanted}")
    end = next((at for at in headings if at > start and level(blocks[at]) <= level(blocks[start])), None)
    return blocks[start:end]


def places() -> dict[str, tuple[str, str]]:
    """Maps each link target that a manual contains to the name of that manual and the heading in it."""
    found = {}
    for name, manual in MANUALS.items():
        for part in manual.parts:
            headings = [plain(block) for block in blocks_of(part) if block.type == "heading"]
            found[part] = name, headings[0]
            found.update((f"{part.partition('#')[0]}#{anchor(text)}", (name, text)) for text in headings)
    return found


def escape(text: str) -> str:
    return "".join(ESCAPES.get(char, char) if char.isascii() else rf"\[u{ord(char):04X}]" for char in text)


def page_as_section(text: str) -> str:
    """A page of docs/ becomes one section of a manual page, so it must call itself a section there."""
    return re.sub(r"\b([Tt]his) page\b", r"\1 section", text.replace("on this page", "in this section"))


def reference(name: str) -> str:
    return rf"\fB{name[:-2]}\fR({name[-1]})"


def fold(line: str, language: str) -> Iterator[str]:
    """Breaks a long line of an example so that it means the same."""
    indent = line[:len(line) - len(line.lstrip())]
    if len(line) > CODE_WIDTH and (commented := re.fullmatch(r"(.*\S) +(# .*)", line)):
        yield from fold(indent + commented[2], language)
        line = commented[1]
    is_comment = line.lstrip().startswith("#")
    tail = " \\" if language == "sh" and not is_comment else ""
    head = indent + ("# " if is_comment else "    " if language != "yaml" else "      ")
    while len(line) > CODE_WIDTH:
        gaps = [gap.end() for gap in re.finditer(r' +|,(?=")', line[:CODE_WIDTH - 1]) if gap.start() > len(head)]
        if tail:
            gaps = [at for at in gaps if line[:at].count("'") % 2 == 0 and line[:at].count("[") == line[:at].count("]")]
            gaps = [at for at in gaps if line[at:].startswith("--")] or gaps  # keep an option with its value
        elif language == "yaml" and not is_comment:
            gaps = [at for at in gaps if line[:at].endswith(", ")] or gaps
        if not gaps:
            break
        yield line[:gaps[-1]].rstrip() + tail
        line = head + line[gaps[-1]:].lstrip()
    yield line


class Writer:
    """Turns Markdown into lines of man(7)."""

    def __init__(self, name: str) -> None:
        self.name, self.page, self.top, self.places = name, "", 1, places()

    def link(self, node: Node, font: str) -> str:
        text = self.inline(node, font)
        path, mark, section = str(node.attrs["href"]).partition("#")
        page = os.path.normpath(os.path.join(os.path.dirname(self.page), path)) if path else self.page
        target = page + mark + section
        if target in self.places:
            name, heading = self.places[target]
            if name != self.name:
                return f"{text} in {reference(name)}"
            if anchor(heading) in anchor(plain(node)):
                return text
            return rf"{text} (under \fI{escape(heading)}\f{font})"
        if target.startswith("../"):
            return text
        return rf"{text} (\fI{escape(page)}\f{font})"

    def inline(self, parent: Node, font: str = "R") -> str:
        text = ""
        for node in parent.children:
            if node.type == "text":
                text += escape(page_as_section(node.content)).replace(r"\-", "-")
            elif node.type in ("softbreak", "hardbreak"):
                text += " "
            elif node.type == "code_inline":
                text += rf"\fB{escape(node.content)}\f{font}"
            elif node.type in ("strong", "em"):
                inner = "B" if node.type == "strong" else "I"
                text += rf"\f{inner}{self.inline(node, inner)}\f{font}"
            elif node.type == "link":
                text += self.link(node, font)
            elif node.type == "inline":
                text += self.inline(node, font)
            elif node.type != "image":
                sys.exit(f"manual.py: docs/{self.page} has {node.type}, which a manual page cannot show")
        return text

    def table(self, node: Node) -> Iterator[str]:
        """Writes a table as tagged paragraphs, because columns of prose do not fit a terminal."""
        header, *rows = [row.children for group in node.children for row in group.children]
        titles = [plain(cell) for cell in header]
        if titles[0]:
            yield from (".PP", rf"\fI{escape(titles[0])}:\fR")
        for row in rows:
            tag, *cells = map(self.inline, row)
            yield from (".PP", rf"\&{tag}", ".RS 4") if tag else (".RS 4", ".PP")
            lines = [rf"\&{cell}" if title in PLAIN_COLUMNS or not title else rf"\fI{escape(title)}:\fR {cell}"
                     for title, cell in zip(titles[1:], cells) if cell]
            yield from ("\n.br\n".join(lines) or r"\&", ".RE")

    def block(self, node: Node) -> Iterator[str]:
        if node.type == "heading":
            depth, text = level(node) - self.top, plain(node)
            yield (f".SH {escape(text.upper())}" if depth == 0 else f".SS {escape(text)}" if depth == 1 else
                   f".PP\n\\fB{escape(text)}\\fR")
        elif node.type == "paragraph":
            if text := self.inline(node):
                yield from (".PP", rf"\&{text}")
        elif node.type == "fence":
            yield from (".PP", ".RS 2", ".EX")
            yield from (rf"\&{escape(piece)}" for line in node.content.splitlines() for piece in fold(line, node.info))
            yield from (".EE", ".RE")
        elif node.type == "table":
            yield from self.table(node)
        elif node.type in ("bullet_list", "ordered_list"):
            for number, item in enumerate(node.children, 1):
                yield r".IP \(bu 4" if node.type == "bullet_list" else f".IP {number}. 4"
                yield rf"\&{self.inline(item.children[0])}"
                for child in item.children[1:]:
                    yield from (".RS 4", *self.block(child), ".RE")
        else:
            sys.exit(f"manual.py: docs/{self.page} has {node.type}, which a manual page cannot show")

    def synopsis(self) -> Iterator[str]:
        """Collects the usage lines with which the section of each command starts."""
        blocks = blocks_of("reference/commands.md")
        for heading, example in zip(blocks, blocks[1:]):
            if heading.type == "heading" and plain(heading).startswith("weir ") and example.type == "fence":
                for command, rest in re.findall(r"(?m)^(weir \w+) *([^#\n]*)", example.content):
                    yield from (".in +4n", ".ti -4n", rf"\fB{command}\fR {escape(rest)}".rstrip(), ".in")

    def manual(self, version: str) -> Iterator[str]:
        title, section = self.name.rsplit(".", 1)
        date = time.strftime("%Y-%m-%d", time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))))
        yield f'.TH {title.upper()} {section} {date} "weir {version}"'
        yield from (".nr HY 0", ".nh", ".ad l", ".SH NAME", rf"{title} \- {MANUALS[self.name].summary}")
        if section == "8":
            yield from (".SH SYNOPSIS", *self.synopsis(), ".SH DESCRIPTION")
            yield self.inline(next(block for block in parse(ROOT / "README.md") if block.type == "paragraph"))
        for part in MANUALS[self.name].parts:
            blocks = blocks_of(part)
            self.page, self.top = part.partition("#")[0], level(blocks[0])
            for block in blocks:
                yield from self.block(block)
        yield from (".SH SEE ALSO", ", ".join(reference(name) for name in MANUALS if name != self.name), ".PP")
        yield r"Pages named like \fIreference/delivery.md\fR are in \fI/usr/share/doc/weir\fR, or under the prefix"
        yield r"that weir was installed to. Example policies are in \fIexamples\fR there."


if __name__ == "__main__":
    _, version, name = sys.argv
    roff = "\n".join(Writer(name).manual(version))
    Path(name).write_text(re.sub(r"(?m)^(\.S[HS] .*\n)\.PP\n", r"\1", roff) + "\n")
