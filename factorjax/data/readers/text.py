"""Text files to tables, read in chunks. A file has one table, or one under each agency's header."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any

from factorjax.data.agencies import Agency, line_start, recognise
from factorjax.data.messages import option, warn
from factorjax.data.raw_table import RawTable
from factorjax.data.readers import bulk, splitting
from factorjax.data.readers.body import Body
from factorjax.data.readers.decoding import Chunk, Decoder, cut, end_of_row
from factorjax.data.readers.header import Header, Row, find_header
from factorjax.data.readers.request import NoRowsError, Request
from factorjax.errors import InputError

_DECLARED = re.compile(r'"?sep=([^\n])"?[^\w\n]*\n', re.IGNORECASE)
_MARKUP = re.compile(r'\s*(?:\[?\s*\{\s*"\w+"\s*:|<(?:\?xml|!doctype|html)\b)', re.IGNORECASE)
_COMMENTS = re.compile(r'(?:"?#.*\n|\n)*')
_BY_NAME = {"tab": "\t", "\\t": "\t", "space": " "}
_NAMES = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons"}
#: The layout is settled from this many lines.
HEAD_LINES = 500
_LONGEST_PREAMBLE = 200_000


def text_tables(stream: IO[Any], origin: str, request: Request) -> Iterator[RawTable]:
    decoder = Decoder(stream, origin, request.encoding)
    chunks = decoder.chunks()
    first = next(chunks, (1, ""))
    delimiter = _BY_NAME.get(request.delimiter or "", request.delimiter)
    if _MARKUP.match(first[1]):
        raise InputError(f"{origin} is JSON, XML or a web page. Download the table as CSV or text.")
    if declared := _DECLARED.match(first[1]):
        delimiter, first = delimiter or declared[1], cut(first, declared.end())[1]
    if delimiter and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"{option('delimiter')} must be one character, 'tab' or 'space'.")
    request = replace(request, delimiter=delimiter)
    agency = recognise(_opening(first[1], 150)) if request.header is None else None
    chunks = itertools.chain([first], chunks)
    del first
    if agency is None:
        bodies: Any = [(_read(chunks, origin, request, Agency()), "")]
    else:
        parts = _sections(chunks, agency)
        bodies = ((_read(part, origin, request, agency), preamble) for preamble, part in parts)
    found = False
    for (body, delimiter), preamble in bodies:
        # An agency lists a site that has no data by a header with nothing under it.
        if body.length:
            found = True
            kind = "fixed widths" if delimiter is None else _NAMES.get(delimiter, repr(delimiter))
            table = replace(body.table(delimiter or " "), format=f"text, {kind}", preamble=preamble)
            yield replace(table, agency=agency or table.agency)
    if not found:
        raise NoRowsError(f"{origin} has no rows of data.")
    # Agencies do write Windows-1252.
    if decoder.guess and not agency:
        warn(decoder.guess)


def _opening(text: str, lines: int) -> str:
    """Any comments, and then this many lines, or fewer if they are very long."""
    comments = _COMMENTS.match(text)
    end = start = comments.end() if comments else 0
    for count in range(lines):
        if end == len(text) or (count > 50 and end - start > 200_000):
            break
        end = text.index("\n", end) + 1
    return text[: end if end == len(text) else end_of_row(text[:end], end) or end]


def _sections(chunks: Iterator[Chunk], agency: Agency) -> Iterator[tuple[str, Iterator[Chunk]]]:
    """The preamble and the chunks of each table, which begins at a header."""
    first = next(chunks)
    chunks = itertools.chain([first], chunks)
    header = line_start(agency.header)
    found = header.search(first[1]) if agency.header else None
    if found is None:
        yield "", chunks
        return
    # Looking for one word is far quicker than trying the pattern on every line.
    word = max(re.findall(r"[^\W\d]+", found[0]), key=len)
    del first, found
    preambles = [""]

    def numbered() -> Iterator[tuple[int, Chunk]]:
        above = ""
        for line, text in chunks:
            start, position = 0, text.find(word)
            while position >= 0:
                begins = text.rfind("\n", 0, position) + 1
                if header.match(text, begins):
                    yield len(preambles) - 1, (line, text[start:begins])
                    above += text[max(start, begins - _LONGEST_PREAMBLE) : begins]
                    preambles.append(above if len(preambles) == 1 else _comments(above))
                    line, start, above = line + text.count("\n", start, begins), begins, ""
                position = text.find(word, text.index("\n", position))
            above = (above + text[start:][-_LONGEST_PREAMBLE:])[-_LONGEST_PREAMBLE:]
            yield len(preambles) - 1, (line, text[start:])

    for number, group in itertools.groupby(numbered(), key=lambda item: item[0]):
        if number:
            yield preambles[number], _until((chunk for _, chunk in group), agency.end)


def _comments(text: str) -> str:
    """The end of the text above a later header: the rest is the previous table."""
    return "\n".join(text.rsplit("\n", 100)[1:])


def _until(chunks: Iterator[Chunk], end: str) -> Iterator[Chunk]:
    for line, text in chunks:
        found = line_start(end).search(text) if end else None
        yield line, text[: found.start()] if found else text
        if found:
            return


def _read(
    chunks: Iterator[Chunk], origin: str, request: Request, agency: Agency
) -> tuple[Body, str | None]:
    """One table, with its delimiter, or None if its columns have fixed widths."""
    first = next(chunks)
    if agency.names and agency.header and line_start(agency.header).match(first[1]):
        first = cut(first, first[1].index("\n") + 1)[1]
    head, rest = cut(first, len(_opening(first[1], HEAD_LINES + max(0, request.header or 0))))
    chunks = itertools.chain([rest], chunks)
    telling = (
        head[1].lstrip("# ").partition("\n")[0] if agency.header and not agency.names else head[1]
    )
    delimiter = request.delimiter or agency.delimiter or splitting.find_delimiter(telling)
    split: Any = partial(splitting.delimited_rows, delimiter=delimiter, origin=origin)
    if fixed := bool(agency.spans):
        split = partial(splitting.agency_rows, agency=agency)
    if agency.names:
        header, sample = Header(list(agency.names)), split(head)
    else:
        header, sample = find_header(
            split(head), origin, head[0] if agency.header else request.header
        )
    if delimiter == " " and (starts := _fixed_widths(header, sample, head, rest[1])):
        fixed, split = True, partial(splitting.fixed_rows, starts=starts, origin=origin)
        sample = split(_from_line(head, sample[0][0]))
    del first, rest
    body = Body(origin, header, sample, agency.ragged)
    body.add_rows(sample)
    measured = None
    for chunk in chunks:
        if fixed:
            body.add_rows(split(chunk))
        elif chunk[1]:
            if measured is None:
                measured = set() if request.decimal == "," else bulk.measured_columns(body, sample)
            bulk.add_chunk(body, chunk, delimiter, measured, split)
    return body, None if fixed else delimiter


def _from_line(chunk: Chunk, line: int) -> Chunk:
    return line, chunk[1].split("\n", line - chunk[0])[-1]


def _fixed_widths(header: Header, sample: list[Row], head: Chunk, rest: str) -> list[int] | None:
    """Where the columns start, if spaces do not split the rows evenly but the cells line up."""
    if not header.names or not sample:
        return None
    lengths = {len(cells) for _, cells in sample if cells}
    if lengths == {len(header.names)}:
        return None
    lines = (_from_line(head, sample[0][0])[1] + rest[:4_000_000]).split("\n")[:-1]
    return splitting.find_starts([line for line in lines if line.strip()], len(header.names))
