"""One reader for every format."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.readers.assemble import assemble
from mortality_ppl.data.readers.grim import is_grim, read_grim
from mortality_ppl.data.readers.hcd import read_hcd
from mortality_ppl.data.readers.hmd import is_hmd, read_hmd
from mortality_ppl.data.readers.tidy import Counts, plain_records, read_csv
from mortality_ppl.data.readers.who import is_who, read_who
from mortality_ppl.data.readers.wonder import is_wonder, read_wonder
from mortality_ppl.data.tables.reading import Options, Source
from mortality_ppl.data.tables.sources import Opened, Text, open_source
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, reader


@reader
def read_data(
    deaths: Counts | Sequence[Source],
    exposure: Counts | None = None,
    *,
    country: int | str | None = None,
    **options: Unpack[Options],
) -> MortalityData:
    """Read deaths and exposure in any known format, recognised by its content.

    The formats are those of `read_csv`, `read_hmd`, `read_hcd`, `read_grim`, `read_wonder` and `read_who`.
    Whatever is assumed or left out gives a `DataWarning`, and stays in the result's ``notes``.

    Parameters
    ----------
    country
        For WHO's files.
    columns
        Your headers by our names: ``{"age": "Alter"}``.
    recode
        Labels to replace, by column: ``{"sex": {1: "male", 2: "female"}}``.
    decimal
        "." or ",", where numbers such as 1,234 leave doubt.
    encoding
        The code page of a file that is neither Unicode nor Windows-1252.
    sheet
        The sheet of a workbook that has several tables.
    """
    folder = isinstance(deaths, str | os.PathLike) and Path(deaths).is_dir()
    parts = []
    if isinstance(deaths, list | tuple) or (isinstance(deaths, str | os.PathLike) and not folder):
        sources = deaths if isinstance(deaths, list | tuple) else [deaths]
        parts = [open_source(source, options.get("encoding"), "deaths") for source in sources]
    if parts and is_who(parts[0]):
        return read_who(parts, _needed(exposure, parts[0]), country=country)
    if country is not None:
        raise DataError(
            Note(
                "These deaths are not from WHO's files.",
                python="Leave out the option country.",
                shell="Leave out --country.",
            )
        )
    if folder or (parts and is_grim(parts[0])):
        if exposure is not None:
            raise DataError(
                "GRIM workbooks hold their own population. Give them as one folder or list, with no exposure."
            )
        return read_grim(parts or deaths)
    if not parts:
        return read_csv(deaths, exposure, **options)
    if len(parts) > 1:
        raise DataError("Only GRIM's workbooks and WHO's parts can be read several at a time.")
    (opened,) = parts
    if is_wonder(opened):
        return read_wonder(opened, exposure, **options)
    if isinstance(opened, Text) and re.match(r".*\bagf\b.*\b[dm]0\b", opened.text[:500], re.I):
        return read_hcd(opened, _needed(exposure, opened), **options)
    if not is_hmd(opened):
        return read_csv(opened, exposure, **options)
    lived = _needed(exposure, opened)
    if isinstance(lived, str | os.PathLike) and is_hmd(lived := open_source(lived, options.get("encoding"))):
        return read_hmd(opened, lived)
    return assemble(plain_records(opened, "deaths", options), plain_records(lived, "exposure", options))


def _needed(exposure: Counts | None, deaths: Opened) -> Counts:
    if exposure is None:
        raise DataError(f"{deaths.name}: this format needs two files. Give the deaths, then the exposure.")
    return exposure
