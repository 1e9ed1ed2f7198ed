"""From the text of a `.m` file to trees of its statements.

Tables of plain values, which are nearly all of a file, are only cut into rows here.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gridward.arrays import Ints
from gridward.formats.matlab.values import Array, EvaluationError, NotEvaluatedError, scalar
from gridward.formats.numerals import as_number
from gridward.formats.text import MOST_ELEMENTS, MOST_NESTING, excerpt

NUMBER = r"(?:[0-9]++(?:\.(?![*/\\^']|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?+"
_STRING = r"""'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\""""
_COMMENT = r"[%#][^\n]*+"
_CONTINUATION = r"\.\.\.[^\n]*+\n?"
_NAME = r"[A-Za-z]\w*+"
_BREAKS = rf"(?:[\s;,]++|{_COMMENT}|{_CONTINUATION})*+"

_SPACE = re.compile(rf"(?:[^\S\n]++|{_CONTINUATION}(?:[ \t]*+{_COMMENT}\n)*+|{_COMMENT})*+")
_GAP = re.compile(_BREAKS)
_WORD = re.compile(_NAME)
_ATOM = re.compile(rf"(?P<number>{NUMBER})(?!\w|\.[0-9])|(?P<name>{_NAME})|(?P<text>{_STRING})")
_MEMBER = re.compile(rf"\.({_NAME})")
_OPERATOR = re.compile(r"\|\||&&|[<>=~!]=|\.?[*/]|[-+:<>&|]")
_POWER = re.compile(r"\.?\^")
_NAMES = rf"\[((?:[\w\s,~]++|{_COMMENT}|{_CONTINUATION})*+)\]"
_UNPACKING = re.compile(rf"{_NAMES}(?:[ \t]|{_CONTINUATION})*+=(?!=)")
_HEADER = re.compile(rf"function\b[ \t]*+(?:(?:{_NAMES}|({_NAME}))[ \t]*+=[ \t]*+)?+([^\n;,%#(]*)")
_INPUTS = re.compile(r"\([\w ,~]*+\)")
# These touch only the screen. `clear` is one too, but only before the first statement.
_COMMAND = re.compile(r"(clc|clear|close|format|warning)\b(?:[ \t]++\w++)*+[ \t]*+(?=[;,\n%#]|\Z)")
_PLAIN = re.compile(rf"""(?:[^][{{}}%#'"=]++|{_COMMENT})*+""")
_PLAIN_CONTINUED = re.compile(rf"""(?:[^][{{}}%#'"=.]++|{_COMMENT}|{_CONTINUATION}|\.)*+""")
_LABELS = re.compile(rf"(?:{_BREAKS}(?:{_STRING})[ \t,]*+(?=[;\n%#}}]))++{_BREAKS}\}}")
_LABEL = re.compile(rf"{_COMMENT}|{_CONTINUATION}|({_STRING})")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)

_BY_PRECEDENCE = "||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./"
_PRECEDENCE = {op: level for level, ops in enumerate(_BY_PRECEDENCE) for op in ops.split()}
_ENDS = ("end", "endif", "endfor", "endfunction")
_NOT_EVALUATED = "while switch try function global persistent parfor do break continue import"


class Node(NamedTuple):
    """An expression or a statement. `kind` names the method of the interpreter that takes it."""

    kind: str
    line: int
    data: Any
    parts: tuple["Node", ...]
    depth: int


class Header(NamedTuple):
    """The `function` line of a file: its name, and the variables that it returns."""

    name: str
    outputs: list[str]


class Parser:
    """A recursive-descent parser for the part of MATLAB that case files use."""

    def __init__(self, text: str, line: int = 1, most_terms: int = MOST_ELEMENTS) -> None:
        self._most_terms = most_terms
        self._text = _without_block_comments(text)
        self._at = self._counted = self._open = self._nodes = 0
        self._line = line
        self._in_brackets = False  # inside brackets, a blank separates two values

    def header(self) -> Header | None:
        """Read the `function` line, if the file starts with one."""
        self._take(_GAP)
        if not (found := self._take(_HEADER)):
            return None
        self._take(_INPUTS)  # an input is unknown, like any other name without a value
        return Header(found[3].strip(), _names(found[1] or found[2] or ""))

    def statements(self) -> Iterator[Node]:
        """Parse the statements one at a time, so that what follows a `return` need not be valid."""
        is_first = True
        while True:
            self._take(_GAP)
            if self._at == len(self._text):
                return
            if self._keyword(*_ENDS):
                self._take(_GAP)
                if self._at < len(self._text):
                    raise NotEvaluatedError(
                        "there is more after the end of the function", self._here()
                    )
            elif not self._screen_command(is_first):
                is_first = False
                yield self._statement()

    def whole_expression(self) -> Node:
        """Parse the whole text as one expression."""
        node = self._expression()
        if self._at < len(self._text):
            self._unexpected()
        return node

    def _here(self) -> int:
        if self._at > self._counted:
            self._line += self._text.count("\n", self._counted, self._at)
            self._counted = self._at
        return self._line

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self._at):
            self._at = found.end()
        return found

    def _next(self) -> str:
        """The next character that is not blank or a comment."""
        self._take(_SPACE)
        return self._text[self._at : self._at + 1]

    def _skip(self, *marks: str) -> str:
        self._take(_SPACE)
        mark = next((mark for mark in marks if self._text.startswith(mark, self._at)), "")
        self._at += len(mark)
        return mark

    def _keyword(self, *words: str) -> str:
        found = _WORD.match(self._text, self._at)
        if not found or found[0] not in words:
            return ""
        self._at = found.end()
        return found[0]

    def _unexpected(self) -> NoReturn:
        rest = self._text[self._at : self._at + 80].partition("\n")[0]
        if self._at == len(self._text):
            raise EvaluationError("the file is cut off in the middle of a statement", self._here())
        what = excerpt(rest) if rest else "the end of the line"
        raise NotEvaluatedError(f"{what} is not understood here", self._here())

    def _node(self, kind: str, line: int, data: object = None, *parts: Node) -> Node:
        depth = 1 + max((part.depth for part in parts), default=0)
        if depth > MOST_NESTING:
            self._too_deep()
        self._nodes += 1
        if self._nodes > self._most_terms:
            cause = f"more than {self._most_terms:,} terms outside plain tables, which is the limit"
            raise EvaluationError(cause, line)
        return Node(kind, line, data, parts, depth)

    def _descend(self) -> None:
        self._open += 1
        if self._open > MOST_NESTING:
            self._too_deep()

    def _too_deep(self) -> NoReturn:
        cause = f"this is nested more than {MOST_NESTING} deep, which is the limit"
        raise EvaluationError(cause, self._here())

    def _screen_command(self, is_first: bool) -> bool:
        found = _COMMAND.match(self._text, self._at)
        return bool(found and (is_first or found[1] != "clear") and self._take(_COMMAND))

    def _statement(self) -> Node:
        line = self._here()
        if word := self._keyword(*_NOT_EVALUATED.split()):
            raise NotEvaluatedError(f"{word!r} is not evaluated", line)
        if self._keyword("if"):
            return self._conditional(line)
        if self._keyword("for"):
            return self._loop(line)
        if self._keyword("return"):
            node = self._node("stop", line)
        elif found := self._take(_UNPACKING):
            node = self._node("unpack", line, _names(found[1]), self._expression())
        else:
            node = self._expression()
            if self._skip("="):
                node = self._node("assign", line, None, node, self._expression())
            else:
                node = self._node("show", line, None, node)
        if self._next() not in ("", ";", ",", "\n") and not self._text.startswith("end", self._at):
            self._unexpected()
        return node

    def _block(self, line: int, *others: str) -> tuple[Node, str]:
        """The statements up to an end or to one of the `others`, and that word."""
        self._descend()
        statements = []
        while self._take(_GAP) and not (word := self._keyword(*_ENDS, *others)):
            if self._at == len(self._text):
                raise EvaluationError("this block has no end: the file is cut off", line)
            if not self._screen_command(False):
                statements.append(self._statement())
        self._open -= 1
        return self._node("block", line, None, *statements), word

    def _conditional(self, line: int) -> Node:
        parts, word = [], "elseif"
        while word == "elseif":
            parts.append(self._expression())
            block, word = self._block(line, "elseif", "else")
            parts.append(block)
        if word == "else":
            parts += [self._node("constant", line, scalar(1)), self._block(line)[0]]
        return self._node("choose", line, None, *parts)

    def _loop(self, line: int) -> Node:
        is_wrapped = self._skip("(")
        self._take(_SPACE)
        if not (name := self._take(_WORD)) or not self._skip("="):
            self._unexpected()
        values = self._expression()
        if is_wrapped and not self._skip(")"):
            self._unexpected()
        return self._node("loop", line, name[0], values, self._block(line)[0])

    def _expression(self, lowest: int = 0) -> Node:
        self._descend()
        node, is_range = self._signed(), False
        while op := self._operator(lowest):
            right = self._expression(_PRECEDENCE[op] + 1)
            if op != ":":
                node = self._node("binary", node.line, op, node, right)
            else:  # a second colon makes the middle a step
                node = self._node(
                    "range", node.line, None, *(node.parts if is_range else [node]), right
                )
            is_range = op == ":" and not is_range
        self._open -= 1
        return node

    def _operator(self, lowest: int) -> str:
        start = self._at
        self._take(_SPACE)
        if (found := self._take(_OPERATOR)) and _PRECEDENCE[found[0]] >= lowest:
            # [1 -2] has two values; [1 - 2] and [1-2] have one.
            is_sign = found[0] in "+-" and found.start() > start and self._in_brackets
            if not is_sign or self._text[self._at : self._at + 1].isspace():
                return found[0]
        self._at = start
        return ""

    def _signed(self, *, is_exponent: bool = False) -> Node:
        """An operand with its signs and powers. −2^2 is −4, and 2^−1 is a half."""
        signs = []
        while sign := self._skip("-", "+", "~", "!"):
            signs.append(sign)
        node = self._operand()
        while not is_exponent:
            start = self._at
            self._take(_SPACE)
            is_adjacent = self._at == start or not self._in_brackets
            if power := self._take(_POWER):
                exponent = self._signed(is_exponent=True)
                node = self._node("binary", node.line, power[0], node, exponent)
            elif is_adjacent and self._skip("'", ".'"):
                node = self._node("transpose", node.line, None, node)
            else:
                self._at = start
                break
        for sign in reversed(signs):
            node = self._node("unary", node.line, sign, node)
        return node

    def _operand(self) -> Node:
        mark, line = self._skip("(", "[", "{"), self._here()
        if mark == "(":
            return self._node("group", line, None, *self._arguments(")", most=1))
        if mark:
            return self._brackets(mark, line)
        if not (atom := self._take(_ATOM)):
            self._unexpected()
        if atom["number"]:
            return self._node("constant", line, scalar(as_number(atom[0])))
        if atom["text"]:
            return self._node("constant", line, _unquoted(atom[0]))
        node = self._node("end" if atom[0] == "end" else "name", line, atom[0])
        while True:
            start = self._at
            if member := self._take(_MEMBER):
                node = self._node("member", line, member[1], node)
            elif (mark := self._skip("(", "{")) and (
                self._at == start + 1 or not self._in_brackets
            ):
                kind, closing = ("index", ")") if mark == "(" else ("content", "}")
                node = self._node(kind, line, None, node, *self._arguments(closing))
            else:
                self._at = start
                return node

    def _arguments(self, closing: str, most: int | None = None) -> list[Node]:
        outside, self._in_brackets = self._in_brackets, False
        arguments: list[Node] = []
        while not ((arguments or most is None) and self._skip(closing)):
            if len(arguments) == most or (arguments and not self._skip(",")):
                self._unexpected()
            is_all = self._skip(":")
            arguments.append(self._node("every", self._here()) if is_all else self._expression())
        self._in_brackets = outside
        return arguments

    def _brackets(self, mark: str, line: int) -> Node:
        if mark == "[" and (table := self._plain_table(line)):
            return table
        if mark == "{" and (found := self._take(_LABELS)):
            _check_rows(found[0], line)
            return self._node("constant", line, _labels(found[0]))
        return self.rows("]" if mark == "[" else "}", line)

    def _plain_table(self, line: int) -> Node | None:
        text, start = self._text, self._at
        self._take(_PLAIN)
        if text.find("...", start, self._at) >= 0:
            self._at = start
            self._take(_PLAIN_CONTINUED)
        end, self._at = self._at, start
        if text.startswith("]", end):
            self._at = end + 1
            return self._node("table", line, _split_rows(text[start:end], line))
        if end == len(text) or (
            text[end - 1] not in "<>~!" and re.match("=[^=]", text[end : end + 2])
        ):
            raise _never_closed(line)
        return None

    def rows(self, closing: str, line: int) -> Node:
        """What follows an opening bracket or brace, value by value."""
        outside, self._in_brackets = self._in_brackets, True
        rows = []
        while self._take(_GAP) and not self._skip(closing):
            row_line, items = self._here(), []
            while (mark := self._next()) not in (";", "\n", closing):
                if mark in ("", "="):
                    raise _never_closed(line)
                items.append(self._expression())
                end = self._at
                if self._next() not in (",", ";", "\n", "", closing) and self._at == end:
                    self._unexpected()
                self._skip(",")
            rows.append(self._node("row", row_line, None, *items))
        self._in_brackets = outside
        return self._node("matrix" if closing == "]" else "cells", line, None, *rows)


def _never_closed(line: int) -> EvaluationError:
    return EvaluationError(
        "this table is never closed: the file is cut off, or a bracket is lost", line
    )


def _names(text: str) -> list[str]:
    return re.findall(r"\w+|~", re.sub(f"{_COMMENT}|{_CONTINUATION}", " ", text))


def _unquoted(string: str) -> str:
    return string[1:-1].replace(string[0] * 2, string[0])


def _labels(body: str) -> Array:
    return np.array([_unquoted(s) for s in _LABEL.findall(body) if s], object).reshape(-1, 1)


def _check_rows(body: str, line: int) -> None:
    if len(body) > MOST_ELEMENTS and max(body.count("\n"), body.count(";")) > MOST_ELEMENTS + 1:
        raise EvaluationError(
            f"this table has more than {MOST_ELEMENTS:,} rows, which is the limit", line
        )


def _split_rows(body: str, first_line: int) -> tuple[list[str], Ints]:
    _check_rows(body, first_line)
    rows, lines = [], []
    carried: list[str] = []
    has_notes = "%" in body or "#" in body or "..." in body
    for number, line in enumerate(f"{body}\n".split("\n"), first_line):
        if has_notes:
            uncommented = line.partition("%")[0].partition("#")[0]
            code, continued, _ = uncommented.partition("...")
            if continued or (carried and uncommented != line and not code.strip()):
                carried.append(code)
                continue
            line, carried = " ".join([*carried, code]), []
        for row in line.split(";"):
            if row and not row.isspace():
                rows.append(row)
                lines.append(number)
    return rows, np.array(lines, np.int64)


def _without_block_comments(text: str) -> str:
    """The text with its block comments emptied, so that every line keeps its number."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                pieces.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            pieces.append("%\n" * text.count("\n", start, mark.start()))
            start = mark.start()
    if depth:
        raise EvaluationError("this block comment is never closed", text.count("\n", 0, start) + 1)
    return "".join([*pieces, text[start:]])
