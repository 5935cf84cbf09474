"""The saved form of the parts of an engine that have none of their own."""

from typing import Any

import pyarrow as pa

from streamseg.columnar.arrays import Arrays, prefixed, under
from streamseg.columnar.arrow import dump_texts, list_bounds, load_texts
from streamseg.engine.records import Revision
from streamseg.events.catalogue import Catalogue
from streamseg_connectors.buffers import from_numpy


def dump_catalogue(catalogue: Catalogue | None) -> Arrays:
    if catalogue is None:
        return {}
    return {
        **prefixed("items", dump_texts(catalogue.item)),
        **prefixed("categories", dump_texts(catalogue.categories.flatten())),
        "bounds": list_bounds(catalogue.categories),
    }


def load_catalogue(arrays: Arrays) -> Catalogue | None:
    if not arrays:
        return None
    item, names = (
        load_texts(under(name, arrays)).cast(pa.string()) for name in ("items", "categories")
    )
    return Catalogue(item, pa.ListArray.from_arrays(from_numpy(arrays["bounds"]), names))


def load_revision(saved: dict[str, Any]) -> Revision:
    """JSON has turned the ids into text, and the tuples into lists."""
    sizes = {int(id_): users for id_, users in saved["sizes"].items()}
    return Revision(saved["model"], saved["events"], sizes, [tuple(m) for m in saved["moves"]])
