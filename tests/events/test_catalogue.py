import gzip

import pytest

from streamseg.errors import InputError
from streamseg.events.catalogue import categorize, read_catalogue
from streamseg.events.objects import check_records
from streamseg.events.validator import Validator
from streamseg.settings import Settings
from tests.support.logs import logs_of, write

EXPECTED = {"01": ["Café", "b"], "2": [], "3": ["b"]}


def read(folder, content, **settings):
    catalogue = read_catalogue(Settings(items=write(folder, content, "items"), **settings))
    return dict(zip(catalogue.item.to_pylist(), catalogue.categories.to_pylist(), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        'movieId,title,genres\n01,"A, the",Café|b\n2,B,\n3,C,b\n',
        "id;Category\r\n01; Café | b |b\r\n2;\r\n3;b".encode("cp1252"),
        '01::"Weird" Al: live::Café|b\n2::"Unclosed::\n3::C::b\n',
        "item,category\n01,Café\n2,\n3,b\n01,b\n3,b\n",
        '{"id": "01", "genres": ["Café", "b"]}\n{"id": 2}\n{"id": 3.0, "genres": "b"}\n',
        gzip.compress("Our items\nsku\tcategory\n01\tCafé|b\n2\t\n3\tb\n".encode("utf-16")),
    ],
    ids=range(6),
)
def test_a_catalogue_is_read_in_any_form_that_a_log_is(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


def test_columns_are_given_by_name_or_position(tmp_path):
    body = "Café|b,01\n,2\nb,3\n"
    assert read(tmp_path, body, items_id_col=2, items_category_col=1) == EXPECTED
    assert read(tmp_path, "k,n\n" + body, items_id_col="n", items_category_col="k") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("item,title\n1,A\n", '"item", "title".*--items-category-col'),
        ("1,a\n2,b\n", "--items-id-col 1 --items-category-col 2"),
        ("item,category\n", "empty"),
        ("item,category\n,a\n,b\n1,c\n", "most rows"),
        ("item,category\n" + "".join(f"{n},{n}\n" for n in range(100_001)), "100,000"),
    ],
    ids=range(5),
)
def test_an_unusable_catalogue_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_bad_row_is_left_out_and_told(tmp_path, caplog):
    assert read(tmp_path, "item,category\n1,a\n2,b,c\n") == {"1": ["a"]}
    assert "items line 3: 3 fields" in caplog.text


def test_an_event_has_its_own_category_or_the_catalogues_or_none(tmp_path):
    catalogue = read_catalogue(Settings(items=write(tmp_path, "item,category\n1,a|b\n2,\n")))
    events = [{"item": 0}, {"item": 1, "category": "own"}, {"item": 1}, {"item": 2}, {"item": 9}]
    batch = check_records(Validator(Settings()), [{"user": 1, "label": 1} | e for e in events])
    once, none = categorize(batch.slice(1, 5), catalogue), ["uncategorized"]
    assert once.categories.to_pylist() == [["own"], ["a", "b"], none, none]
    assert categorize(once, None).categories == once.categories
    assert categorize(batch, None).categories.to_pylist() == [none, ["own"], none, none, none]


def test_both_real_data_sets_load_whole_with_no_flags(movielens, movietweetings, caplog):
    for ratings, movies, events, items in (
        (movielens / "ratings.csv", movielens / "movies.csv", 100_836, 9_742),
        (movietweetings / "ratings.dat", movietweetings / "movies.dat", 100_000, 10_506),
    ):
        catalogue, logs = read_catalogue(Settings(items=movies)), logs_of(ratings)
        assert len(catalogue.item) == items
        assert all((catalogue.find(batch.item) >= 0).all() for batch in logs)
        assert (logs.accepted, logs.rejected, logs.timed) == (events, 0, True)
    assert "warning" not in caplog.text
