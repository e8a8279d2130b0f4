"""Follows a page of the manual as its reader would: saves its files, types its commands and compares what they print.

    reader = Reader(rig, "docs/tutorial/first-mediator.md")
    reader.save("weir.yaml")             # the next code block is this file
    weir = reader.start("weir run")      # the next block keeps running, in a terminal of its own
    reader.sees(weir)                    # the next block is what that terminal shows
    reader.sees(reader.run("weir send"))
    weir.interrupt()
    reader.finish()                      # no block was left out
"""
import os
import re
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from hosts import Host
from rig import PATIENCE, ROOT, WEIR, Process

LOG_TIME = r"\d{4}-\d\d-\d\dT[\d:.]+Z"


@dataclass
class Block:
    language: str
    text: str
    introduction: str  # the prose since the block before


def blocks_of(page):
    """The page's fenced code blocks, without the commands that start with ./run, which have tests of their own."""
    blocks = []
    for prose, indent, language, text in re.findall(r"(?ms)(.*?)^( *)```(\w*)\n(.*?)^\2```", (ROOT / page).read_text()):
        text = re.sub(rf"(?m)^{indent}(\./run .*\n)?", "", text)
        if text:
            blocks.append(Block(language, text, prose))
    return blocks


def missing_line(shown, printed, varying=()):
    """The first line of `shown` that `printed` lacks, or None. The lines must come in order, and others may come
    between them. `...` stands for any text. Spacing, a log's times and the patterns in `varying` may differ."""
    def lines(text):
        for pattern in (LOG_TIME, *varying):
            text = re.sub(pattern, "~", text)
        return [" ".join(line.split()) for line in text.splitlines() if line.strip() not in ("", "...")]

    remaining = iter(lines(printed))
    for line in lines(shown):
        pattern = ".*".join(map(re.escape, line.split("...")))
        if not any(re.fullmatch(pattern, each) for each in remaining):
            return line
    return None


class Terminal(Process):
    """Runs a block of commands in bash. It has a process group of its own, as a terminal's job does."""

    def __init__(self, stem, wrapper, commands, folder):
        # With the trap, bash outlives Ctrl-C and exits with the status of the command that it was running.
        script = f"exec 2>&1; trap : INT\n{commands}"
        super().__init__(stem, [*wrapper, "bash", "-e", "-o", "pipefail", "-c", script], cwd=folder,
                         start_new_session=True)

    @property
    def log(self):
        """Standard output and standard error together."""
        text = self.out_path.read_text(errors="replace")
        assert "Sanitizer" not in text and "runtime error" not in text, text
        return text

    def wait(self, status=0):
        assert self.process.wait(PATIENCE) == status, self.log
        return self

    def interrupt(self):
        """Presses Ctrl-C, and expects a clean exit."""
        os.killpg(self.process.pid, signal.SIGINT)
        return self.wait()

    def close(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait(PATIENCE)


class Reader:
    """Takes the blocks of a page in order, in a folder like a built clone and on a host that has only loopback.
    A test that uses it needs the marker own_network."""

    def __init__(self, rig, page):
        self.rig, self.blocks, self.host = rig, blocks_of(page), Host(rig)
        self.folder = rig.stem("clone")
        (self.folder / "build").mkdir(parents=True)
        (self.folder / "build/weir").symlink_to(Path(WEIR).resolve())
        for name in "examples", "certs-example":
            (self.folder / name).symlink_to(ROOT / name)

    def take(self, language, words=""):
        """The next block, which must be in this language and contain these words."""
        block = self.blocks.pop(0)
        assert block.language == language and words in block.text, block
        return block

    def save(self, name):
        """Writes the next block to the file that the prose before it names."""
        block = self.take("yaml")
        assert f"`{name}`" in block.introduction, block
        (self.folder / name).write_text(block.text)

    def type(self, commands):
        return self.rig.add(Terminal(self.rig.stem("terminal"), self.host.wrapper, commands, self.folder))

    def start(self, words, until="weir is ready"):
        """Starts the next block, and returns its terminal once that shows `until`."""
        terminal = self.type(self.take("sh", words).text)
        terminal.wait_log(until)
        return terminal

    def run(self, words, status=0):
        """Runs the next block to its end, and returns its terminal."""
        return self.type(self.take("sh", words).text).wait(status)

    def sees(self, source, varying=(), language="text"):
        """Waits until `source` shows the next block. It is a terminal, or a function that opens a new one."""
        shown, deadline = self.take(language).text, time.monotonic() + PATIENCE
        while True:
            terminal = source() if callable(source) else source
            is_final = terminal is source and terminal.process.poll() is not None
            line = missing_line(shown, terminal.log, varying)
            if line is None:
                return terminal
            assert not is_final and time.monotonic() < deadline, f"no line\n{line}\nin\n{terminal.log}"
            time.sleep(0.02)

    def finish(self):
        assert self.blocks == []
