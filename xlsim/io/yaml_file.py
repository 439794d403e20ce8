"""Read YAML into plain data, remembering the line of every key.

PyYAML only parses. The values are made here, because its YAML 1.1 rules would read `2e9` as text,
`010` as eight and a scheme called `no` as false, and would let a repeated key win in silence.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from xlsim.core.checks import warn
from xlsim.core.quantities import ROUND_THOUSANDS, ThreeDecimals, may_be_several
from xlsim.io.text import read_text

MAX_BYTES = 1e6
MAX_DEPTH = 32
MAX_VALUES = 100_000

Keys = tuple[str | int, ...]

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_THREE_NUMBERS = ("position", "orientation", "centre", "offsets", "normals", "positions", "sites")
_AMBIGUOUS_COMMA = (
    "a comma between digits is ambiguous here; "
    "write decimals with a point, and a space after each comma"
)
_STANDARD_TAG = re.compile(r"tag:yaml.org,2002:(str|int|float|bool|null|seq|map)")


@dataclass
class Document:
    """Plain data, where each part of it came from, and the folder that its paths start in."""

    name: str
    data: Any = None
    origins: dict[Keys, str] = field(default_factory=dict)
    folder: Path | None = None

    def locate(self, keys: Keys) -> str:
        """Return the origin, such as "a.yaml, line 3", of a key or of the nearest one above it."""
        while keys and keys not in self.origins:
            keys = keys[:-1]
        return self.origins.get(keys, self.name)


def read_yaml(path: Path) -> Document:
    """Read a YAML file.

    Raises:
        ValueError: With the file and line, for bad syntax, a repeated key or a limit passed.
    """
    text, is_encoding_guessed = read_text(path, MAX_BYTES)
    if is_encoding_guessed and not re.sub("#.*|°", "", text).isascii():
        warn(f"{path} is not UTF-8 and was read as Windows-1252; check the names in it")
    return replace(parse_yaml(text, str(path)), folder=path.absolute().parent)


def parse_yaml(text: str, name: str, key: str | None = None) -> Document:
    """Parse YAML text, which is a whole config or the value of a `key`. Messages call it `name`."""
    text = re.sub(r"(?m)^[ \t]+(?=#|$)", "", text)  # tabs do no harm before a comment
    if tab := re.search(r"(?m)^ *\t", text):
        line = text.count("\n", 0, tab.start()) + 1
        raise ValueError(f"{name}, line {line}: indented with a tab; YAML needs spaces")
    text = text.replace("\t", " ")
    reader = _YamlReader(Document(name), text)
    try:
        reader.check_depth()
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        context = f" {error.context}" if error.context else ""
        if error.context_mark:
            context += f" on line {error.context_mark.line + 1}"
        raise reader.error(
            error.problem_mark, f"not valid YAML{context}: {error.problem}"
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(f"{name}, line {line}: a control character; is this text?") from None
    if root is not None:
        reader.document.data = reader.value(root, () if key is None else (key,))
    return reader.document


@dataclass
class _YamlReader:
    """Turns parsed nodes into values, counting an alias each time that it is used."""

    document: Document
    text: str
    count: int = 0
    depth: int = 0

    def error(self, mark: Any, cause: str) -> ValueError:
        return ValueError(f"{self.document.name}, line {mark.line + 1}: {cause}")

    def check_depth(self) -> None:
        """Refuse deep nesting before the recursive parser meets it."""
        depth = 0
        for event in yaml.parse(self.text, yaml.BaseLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > MAX_DEPTH:
                raise self.error(event.start_mark, f"nested deeper than the limit of {MAX_DEPTH}")

    def value(self, node: yaml.Node, keys: Keys) -> Any:
        self.count += 1
        if self.count > MAX_VALUES:
            raise self.error(
                node.start_mark, f"more than the limit of {MAX_VALUES:,} values, aliases included"
            )
        if self.depth > MAX_DEPTH:
            raise self.error(node.start_mark, f"aliases nest deeper than the limit of {MAX_DEPTH}")
        if not _STANDARD_TAG.fullmatch(node.tag):
            raise self.error(node.start_mark, f"the tag {node.tag!r} is not allowed in a config")
        if isinstance(node, yaml.ScalarNode):
            is_quoted = bool(node.style)
            return node.value if is_quoted else _plain_value(node.value)
        self.depth += 1
        read = self.mapping if isinstance(node, yaml.MappingNode) else self.sequence
        result = read(node, keys)
        self.depth -= 1
        return result

    def sequence(self, node: yaml.Node, keys: Keys) -> list[Any]:
        if self.may_have_decimal_comma(node) and not _is_vector(node, keys):
            raise self.error(node.start_mark, _AMBIGUOUS_COMMA)
        if len(node.value) == 1 and isinstance(only := node.value[0].value, str):
            is_numeric = re.fullmatch(r"[-+.\d ]+\D*", only)
            if is_numeric and may_be_several(only):
                raise self.error(node.start_mark, f"[{only}] needs commas between its values")
        for index, item in enumerate(node.value):
            self.remember((*keys, index), item)
        return [self.value(item, (*keys, index)) for index, item in enumerate(node.value)]

    def may_have_decimal_comma(self, node: yaml.Node) -> bool:
        """Whether a list has commas of two kinds, and reads as [7.5, 75] as well as [7, 5, 75]."""
        is_in_brackets = getattr(node, "flow_style", False)
        if not (is_in_brackets and all(isinstance(x, yaml.ScalarNode) for x in node.value)):
            return False
        inside = self.text[node.start_mark.index + 1 : node.end_mark.index - 1]
        groups = re.split(r",\s+", re.sub(r"\s#.*", "", inside).strip())
        decimals = [x for x in groups if re.fullmatch(r"[+-]?\d+(,\d+|(,\d{3})+)([eE].*|\D*)", x)]
        return len(groups) > 1 and any(group != "0,0" for group in decimals)

    def mapping(self, node: yaml.Node, keys: Keys) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            key, mark = key_node.value, key_node.start_mark
            if not isinstance(key, str):
                raise self.error(mark, "a key must be a name, not a list or mapping")
            if re.fullmatch(r"\d,\d", self.text[mark.index - 2 : mark.index + 1]):  # {a: 7,5}
                raise self.error(mark, _AMBIGUOUS_COMMA)
            if key in lines:
                raise self.error(mark, f"duplicate key {key!r}, first given on line {lines[key]}")
            lines[key] = mark.line + 1
            self.remember((*keys, key), key_node)
            own[key] = self.value(value_node, (*keys, key))
            if key == "<<":
                inherited = self.merged(own.pop(key), mark)
        return inherited | own

    def merged(self, parents: Any, mark: Any) -> dict[str, Any]:
        """Return the keys that `<<` brings in. Of several mappings the first wins."""
        inherited: dict[str, Any] = {}
        for parent in parents if isinstance(parents, list) else [parents]:
            if not isinstance(parent, dict):
                raise self.error(mark, f"<< merges mappings, got {parent!r}")
            inherited = parent | inherited
        return inherited

    def remember(self, keys: Keys, node: yaml.Node) -> None:
        self.document.origins[keys] = f"{self.document.name}, line {node.start_mark.line + 1}"


def _is_vector(node: yaml.Node, keys: Keys) -> bool:
    """Whether a list has three values under a key that needs three, so that it has one reading."""
    names = [key for key in keys if isinstance(key, str)]
    return len(node.value) == 3 and bool(names) and names[-1].split(".")[-1] in _THREE_NUMBERS


def _plain_value(text: str) -> Any:
    """Return the value of a scalar that has no quotes."""
    if ROUND_THOUSANDS.fullmatch(text):
        return ThreeDecimals(text)
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(r"[+-]?[0-9]{1,100}", text):
        return int(text)
    if re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", text):
        return float(text)
    return text
