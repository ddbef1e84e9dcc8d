#!/usr/bin/env python3
"""Fails when the files of a crate import one another in a circle.

    .ci/circles.py [CRATE_DIRECTORY ...]

A name counts as an import of the file that defines it, through any re-exports. A module and its descendants may
import each other, and test modules may import anything.
"""

import re
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

Name = tuple[str, ...]
# For each file, the files that it imports, each with one of the names that it takes from there.
Graph = dict[Name, dict[Name, str]]

TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?\*/|[bc]?r(\#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'|(?P<code>::|\w+|\S)""", re.DOTALL
)
DEFINING = {"const", "enum", "fn", "static", "struct", "trait", "type", "union"}
TEST_ONLY = ["#", "[", "cfg", "(", "test", ")", "]"]


@dataclass
class Module:
    """A file, or a `mod { }` block in `file`."""

    file: Name
    defined: set[str] = field(default_factory=set)
    imported: dict[str, Name] = field(default_factory=dict)
    globs: list[Name] = field(default_factory=list)
    mentioned: list[Name] = field(default_factory=list)


def use_tree(tokens: deque[str], prefix: Name) -> Iterator[tuple[str, Name]]:
    """Yields each name that one `use` tree binds, or `*`, with its path."""
    while tokens[0] not in (",", "}", ";", "as"):
        token = tokens.popleft()
        if token == "{":
            while tokens[0] != "}":
                yield from use_tree(tokens, prefix)
                if tokens[0] == ",":
                    tokens.popleft()
            tokens.popleft()
            return
        if token == "*":
            yield token, prefix
            return
        if token != "::" and not (token == "self" and prefix):
            prefix += (token,)
    if tokens[0] == "as":
        tokens.popleft()
        yield tokens.popleft(), prefix
    elif prefix:
        yield prefix[-1], prefix


def skip_item(tokens: deque[str]) -> None:
    depth = 0
    while tokens:
        token = tokens.popleft()
        depth += (token in "{[(") - (token in "}])")
        if depth == 0 and token in (";", "}"):
            return


class Crate:
    def __init__(self, directory: Path) -> None:
        self.modules: dict[Name, Module] = {}
        self.paths: dict[Name, Path] = {}
        for path in sorted((directory / "src").rglob("*.rs")):
            name = path.relative_to(directory / "src").with_suffix("").parts
            name = name[:-1] if name[-1] == "mod" or name in [("lib",), ("main",)] else name
            self.paths[name] = path
            tokens = deque(found["code"] for found in TOKEN.finditer(path.read_text()) if found["code"])
            self.read(tokens, name, name)

    def read(self, tokens: deque[str], name: Name, file: Name) -> None:
        """Takes the tokens of one module, up to its closing brace."""
        module, depth = self.modules.setdefault(name, Module(file)), 0
        while tokens and depth >= 0:
            ahead = [tokens[index] for index in range(min(len(tokens), len(TEST_ONLY) + 1))]
            token = tokens.popleft()
            if ahead == [*TEST_ONLY, "mod"]:
                skip_item(tokens)
            elif token == "mod" and ahead[2:3] == ["{"]:
                tokens.popleft()
                tokens.popleft()
                self.read(tokens, (*name, ahead[1]), file)
            elif token == "use" and ahead[1:2] != ["<"]:
                for bound, path in use_tree(tokens, ()):
                    module.mentioned.append(path)
                    if bound == "*":
                        module.globs.append(path)
                    else:
                        module.imported[bound] = path
            elif token in DEFINING and tokens:
                module.defined.add(tokens[0])
            elif ahead[1:2] == ["::"]:
                path = (token,)
                while len(tokens) > 1 and tokens[0] == "::" and tokens[1].isidentifier():
                    tokens.popleft()
                    path += (tokens.popleft(),)
                module.mentioned.append(path)
            else:
                depth += (token == "{") - (token == "}")

    def resolve(self, scope: Name, path: Name, seen: frozenset[tuple[Name, str]] = frozenset()) -> Name | None:
        """The module that `path` names or that defines it; none for another crate's."""
        if not path:
            return scope
        (first, *others), module = path, self.modules.get(scope)
        rest = tuple(others)
        if module is None or (scope, first) in seen:
            return None
        seen |= {(scope, first)}
        step = {"crate": (), "self": scope, "super": scope[:-1]}.get(first, (*scope, first))
        if step in self.modules:
            return self.resolve(step, rest, seen - {(scope, first)})
        if first in module.imported:
            return self.resolve(scope, module.imported[first] + rest, seen)
        if first in module.defined:
            return scope
        globbed = (self.resolve(scope, glob + path, seen) for glob in module.globs)
        return next((found for found in globbed if found is not None), None)

    def imports(self) -> Graph:
        graph: Graph = {file: {} for file in self.paths}
        for name, module in self.modules.items():
            for path in module.mentioned:
                found = self.resolve(name, path)
                if found is not None and not are_kin(module.file, self.modules[found].file):
                    graph[module.file].setdefault(self.modules[found].file, "::".join(path))
        return graph


def are_kin(one: Name, other: Name) -> bool:
    return one[: len(other)] == other or other[: len(one)] == one


def shortest_circle(graph: Graph, start: Name) -> list[Name]:
    routes, reached = deque([[start]]), {start}
    while routes:
        route = routes.popleft()
        if start in graph[route[-1]]:
            return route
        onward = [file for file in graph[route[-1]] if file not in reached]
        reached.update(onward)
        routes.extend([*route, file] for file in onward)
    return []


def complaints(directory: Path) -> Iterator[str]:
    """The shortest circle through each file that is in one."""
    crate = Crate(directory)
    graph = crate.imports()
    circles = {frozenset(circle): circle for file in graph if (circle := shortest_circle(graph, file))}
    for circle in sorted(circles.values(), key=len):
        steps = zip(circle, circle[1:] + circle[:1], strict=True)
        yield "import circle:\n" + "".join(f"  {crate.paths[file]} uses {graph[file][to]}\n" for file, to in steps)


def main() -> None:
    directories = [Path(name) for name in sys.argv[1:]] or [Path(), *sorted(Path("crates").iterdir())]
    if missing := [directory for directory in directories if not (directory / "src").is_dir()]:
        sys.exit(f"{missing[0]} has no src directory; name a crate's directory, or run from the top of the tree")
    found = [complaint for directory in directories for complaint in complaints(directory)]
    if found:
        sys.exit("".join(found) + "Move what the files share into a file of its own, or pass it in.")


if __name__ == "__main__":
    main()
