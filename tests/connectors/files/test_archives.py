"""Zip archives, Excel workbooks, and the limits on what a file unpacks to."""

import gzip
import io
import lzma
import zipfile
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet
import pytest

from streamseg.errors import InputError
from streamseg.events.catalogue import read_catalogue
from streamseg.settings import Settings
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files import archives, sources
from tests.support.logs import logs_of, read, triples, utc, write

HEAD = ["user", "item", "label"]
ROWS = [("ann", "p1", "buy"), ("bob", "p1", "skip"), ("bob", "p2", "buy")]
MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def table(rows=ROWS):
    return "".join(",".join(row) + "\n" for row in [HEAD, *rows])


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def cell(place, value):
    if isinstance(value, datetime):
        days = (value - datetime(1899, 12, 30)).total_seconds() / 86_400
        return f'<c r="{place}" s="1"><v>{days}</v></c>'
    if isinstance(value, str):
        return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
    return f'<c r="{place}" s="0"/>' if value is None else f'<c r="{place}"><v>{value}</v></c>'


def workbook(sheets, hidden=(), more=""):
    """The parts of an .xlsx that a reader needs. ``more`` is XML for the end of each sheet."""
    parts, listed, relations = {}, "", ""
    for number, (name, rows) in enumerate(sheets.items(), 1):
        state = "hidden" if name in hidden else "visible"
        listed += f'<sheet name="{name}" sheetId="{number}" state="{state}" r:id="r{number}"/>'
        target = f"worksheets/sheet{number}.xml"
        relations += (
            f'<Relationship Id="r{number}" Type="{RELATIONS}/worksheet" Target="{target}"/>'
        )
        data = "".join(
            f'<row r="{line}">'
            + "".join(cell(f"{chr(65 + at)}{line}", value) for at, value in enumerate(row))
            + "</row>"
            for line, row in enumerate(rows, 1)
        )
        parts[f"xl/{target}"] = f"<worksheet {MAIN}><sheetData>{data}{more}</sheetData></worksheet>"
    root = f'<Relationship Id="r" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/>'
    return zipped(
        parts
        | {
            "_rels/.rels": f"<Relationships>{root}</Relationships>",
            "xl/workbook.xml": f'<workbook {MAIN} xmlns:r="{RELATIONS}">'
            f"<sheets>{listed}</sheets></workbook>",
            "xl/_rels/workbook.xml.rels": f"<Relationships>{relations}</Relationships>",
            "xl/styles.xml": f'<styleSheet {MAIN}><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/>'
            "</cellXfs></styleSheet>",
        }
    )


def parquet(rows, names):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(list(zip(*rows, strict=True)), names), buffer)
    return buffer.getvalue()


BOOK = workbook({"Log": [HEAD, *ROWS]})
FORMS = {
    "zip": zipped({"log.csv": table()}),
    "stored": zipped({"log.csv": table()}, zipfile.ZIP_STORED),
    "from a Mac": zipped(
        {"d/": "", "d/log.csv": table(), "__MACOSX/d/._log.csv": "x", "d/README.txt": "About"}
    ),
    "from Windows": zipped(
        {"log.csv": table(), "Thumbs.db": b"\xd0\xcf\x11\xe0", "LICENSE.txt": "user,item,label"}
    ),
    "named like notes": zipped({"license_sales.csv": table(ROWS[:1]), "notices": table(ROWS[1:])}),
    "parts": zipped({"p10.csv": table(ROWS[1:]), "p9.csv": table(ROWS[:1]), "p11.csv": ""}),
    "gzip in zip": zipped({"log.csv.gz": gzip.compress(table().encode())}),
    "parquet in zip": zipped(
        {
            "user=ann/0.parquet": parquet([("p1", "buy")], HEAD[1:]),
            "user=bob/0.parquet": parquet([row[1:] for row in ROWS[1:]], HEAD[1:]),
        }
    ),
    "workbook": BOOK,
    "zipped workbook": zipped({"Online Retail.xlsx": BOOK}),
    "gzipped workbook": gzip.compress(BOOK),
    "title and margin": workbook(
        {"Log": [[], ["Sales"], [], *([None, *r] for r in [HEAD, *ROWS])]}
    ),
    "a sheet a year": workbook({"2009": [HEAD, ROWS[0]], "2010": [HEAD, *ROWS[1:]], "Empty": []}),
    "notes first": workbook({"Notes": [["Exported by", "Sales"]], "Log": [HEAD, *ROWS]}),
    "hidden copy": workbook({"Old": [HEAD, *ROWS], "Log": [HEAD, *ROWS]}, hidden=["Old"]),
    "far formatting": workbook(
        {"Log": [HEAD, *ROWS]}, more=f'<row r="1048576">{cell("XFD1048576", None)}</row>'
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_events_whatever_its_name(tmp_path, form):
    assert triples(write(tmp_path, FORMS[form], "log.bin")) == ROWS


def test_a_workbook_may_be_piped(cli):
    shown = cli("replay", "-", "--json", input=BOOK.decode("latin-1"), encoding="latin-1").stdout
    assert '"events": 3' in shown


def test_a_sheets_numbers_and_dates_are_read_as_they_show(tmp_path):
    rows = [
        [17850, "007", 4.5, datetime(2010, 12, 1, 8, 26), 'a, "b"\nc'],
        [17850.0, 85123, 4, datetime(2010, 12, 2), None],
    ]
    path = write(tmp_path, workbook({"Log": [[*HEAD, "time", "category"], *rows]}))
    assert read(path) == [
        ("17850", "007", "4.5", utc(2010, 12, 1, 8, 26), ['a, "b" c']),
        ("17850", "85123", "4", utc(2010, 12, 2), []),
    ]


def test_a_bad_row_is_named_by_its_sheet_and_number(tmp_path):
    book = workbook({"Log": [[], [], HEAD, ["ann", "two\nlines", "buy"], [None, "p1", "buy"]]})
    with pytest.raises(InputError, match=r"a\.zip/b\.xlsx/Log line 5: no value"):
        read(write(tmp_path, zipped({"b.xlsx": book}), "a.zip"))


DATA_SET = {
    "ml/links.csv": "movieId,imdbId\n1,7\n",
    "ml/movies.csv": "movieId,title,genres\n1,Toy,Fun\n",
    "ml/ratings.csv": "userId,movieId,rating,timestamp\n5,1,4,60\n",
    "ml/tags.csv": "userId,movieId,tag,timestamp\n5,1,good,60\n",
}


def test_of_several_tables_the_likeliest_is_read_and_the_others_are_named(tmp_path, caplog):
    path = write(tmp_path, zipped(DATA_SET), "ml.zip")
    assert triples(path) == [("5", "1", "4")]
    assert "other columns: 'ml/links.csv', 'ml/movies.csv', 'ml/tags.csv'" in caplog.text
    assert read_catalogue(Settings(items=path)).title.to_pylist() == ["Toy"]


def test_a_path_goes_on_into_an_archive_and_a_workbook(tmp_path):
    book = workbook({"A": [HEAD, ROWS[0]], "B": [HEAD, ROWS[1]]})
    path = write(tmp_path, zipped(DATA_SET | {"b.xlsx": book}), "ml.zip")
    assert triples(path / "ml/tags.csv", label_col="tag") == [("5", "1", "good")]
    assert triples(path / "b.xlsx/B") == [ROWS[1]]
    with pytest.raises(UnusableInputError, match=r"no ml/rating\.csv in it, only 'b\.xlsx', "):
        read(path / "ml/rating.csv")


def test_progress_ends_at_the_archives_size(tmp_path):
    logs = logs_of(write(tmp_path, zipped({f"{n}.csv": table() for n in range(20)})))
    assert (sum(map(len, logs)), logs.meter.done) == (60, logs.size)


def changed(data, old, new):
    assert old in data
    return data.replace(old, new)


REFUSED = {
    "different tables": zipped({"movies.dat": "1::Toy::Fun\n", "ratings.dat": "5::1::4::60\n"}),
    "no data in it": zipped({}),
    "damaged or cut off": FORMS["zip"][:-30],
    "Bad CRC": changed(FORMS["stored"], b"ann", b"amm"),
    "password": changed(FORMS["stored"], b"\x14\x03\x14\x00\x00", b"\x14\x03\x14\x00\x01"),
    "not compressed with Deflate": zipped({"log.csv": table()}, zipfile.ZIP_BZIP2),
    "an archive in an archive": zipped({"inner.zip": FORMS["zip"]}),
    "an office document": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "a damaged workbook": zipped({"xl/workbook.xml": ""}),
    "1,048,576 rows and 16,384 columns": workbook(
        {"Log": [HEAD, *ROWS]}, more=f'<row r="1048576">{cell("XFD1048576", 1)}</row>'
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, message):
    with pytest.raises(UnusableInputError, match=rf"log\.csv.*{message}"):
        read(write(tmp_path, REFUSED[message]))


REPEATED = table(ROWS * 100_000).encode()


@pytest.mark.parametrize(
    ("module", "limit", "content", "message"),
    [
        (sources, "_ANY_EXPANSION_BYTES", lambda: zipped({"a": REPEATED}), "limit is 300"),
        (
            sources,
            "_ANY_EXPANSION_BYTES",
            lambda: lzma.compress(REPEATED, preset=0),
            "limit is 300",
        ),
        (archives, "MAX_ARCHIVE_BYTES", lambda: FORMS["zip"], "unpack it first"),
        (archives, "MAX_WORKBOOK_BYTES", lambda: BOOK, "save its sheets as CSV"),
        (archives, "MAX_MEMBERS", lambda: FORMS["parts"], "3 files, and the limit is 2"),
    ],
    ids=range(5),
)
def test_a_file_past_a_limit_is_refused_before_any_row(
    tmp_path, monkeypatch, module, limit, content, message
):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(UnusableInputError, match=message):
        next(iter(logs_of(write(tmp_path, content()))))
