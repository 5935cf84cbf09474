import gzip
from dataclasses import replace

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streamseg.errors import InputError
from streamseg.events.catalogue import categorize, read_catalogue
from streamseg.events.objects import check_frame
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
        ("item,kind\n1,A\n", '"item", "kind".*--items-category-col'),
        ("1,a\n2,b\n", '--items-id-col 1.*--items-category-col. The first row is "1,a"'),
        ("item,category\n", "empty"),
        ("item,category\n,a\n,b\n1,c\n", "most rows"),
        ("item,category\n" + "".join(f"{n},{n}\n" for n in range(100_001)), "100,000"),
    ],
    ids=range(5),
)
def test_an_unusable_catalogue_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def entries(catalogue):
    columns = catalogue.item, catalogue.title, catalogue.categories
    return list(zip(*(column.to_pylist() for column in columns), strict=True))


TITLED = [("1", "Tea cup", ["a", "b"]), ("2", None, ["b"])]


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        ("movieId,title,genres\n1,Tea cup,a|b\n2,,b\n", {}),
        ("sku,description,Product Name,category\n1,long, Tea cup ,a|b\n2,long,NULL,b\n", {}),
        ("1::Tea cup::a|b\n2::::b\n", {}),
        ("item,title,category\n1,,a\n2,,b\n1,Tea cup,b\n1,Cup,b\n", {}),
        ("item,title,nom,category\n1,x,Tea cup,a|b\n2,x,,b\n", {"items_title_col": "nom"}),
        ("item,title,a,b,c\n1,Tea cup,1,1,0\n2,,0,TRUE,\n", {"items_category_col": "3-5"}),
    ],
    ids=range(6),
)
def test_titles_are_read(tmp_path, content, settings):
    assert entries(read_catalogue(Settings(items=write(tmp_path, content), **settings))) == TITLED


COLUMNS = {"sku": [1, 2], "name": ["Tea cup", None], "genres": [["a", "b"], ["b"]]}


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(COLUMNS).set_index("sku"),
        pl.DataFrame(COLUMNS),
        pa.table(COLUMNS),
        pa.table(COLUMNS).to_pylist(),
        {1: {"title": "Tea cup", "category": "a|b"}, "2": {"category": ["b"]}},
    ],
    ids=["pandas", "polars", "arrow", "dicts", "dict"],
)
def test_a_frame_or_a_dict_is_a_catalogue(table):
    assert entries(read_catalogue(Settings(), table)) == TITLED


def test_a_dict_may_give_just_the_categories():
    catalogue = read_catalogue(Settings(), {1: "a", 2: ("a", "b"), 3: None})
    assert (catalogue.categories.to_pylist(), catalogue.title) == ([["a"], ["a", "b"], []], None)
    assert read_catalogue(Settings(), pd.Series(["a", "a|b", None], [1, 2, 3])) == catalogue
    with pytest.raises(InputError, match="empty"):
        read_catalogue(Settings(), {})


def test_categories_that_are_objects_need_their_path(caplog):
    movies = [{"id": 1, "genres": [{"id": 7, "name": "a"}, {"id": 8, "name": "b"}]}]
    read_catalogue(Settings(), movies)
    assert 'no item has a category in "genres"' in caplog.text
    catalogue = read_catalogue(Settings(items_category_col="genres.name"), movies)
    assert catalogue.categories.to_pylist() == [["a", "b"]]


def test_two_columns_between_double_colons_have_no_title(tmp_path):
    catalogue = read_catalogue(Settings(items=write(tmp_path, "1::a|b\n2::b\n")))
    assert (catalogue.categories.to_pylist(), catalogue.title) == ([["a", "b"], ["b"]], None)


@pytest.mark.parametrize(("setting", "warned"), [(None, True), ("none", False)])
def test_a_catalogue_may_have_only_titles(tmp_path, caplog, setting, warned):
    path = write(tmp_path, "item,title,kind\n1,Tea cup,a\n")
    catalogue = read_catalogue(Settings(items=path, items_category_col=setting))
    assert entries(catalogue) == [("1", "Tea cup", [])]
    assert ("gives only titles" in caplog.text) == warned


def test_an_event_has_its_own_title_or_the_catalogues_or_none():
    catalogue = read_catalogue(Settings(), {n: {"title": f"Listed {n}"} for n in (1, 2)})
    events = [{"user": 1, "item": item, "label": 1, "category": "a"} for item in (1, 2, 3)]
    batch = check_frame(Validator(Settings()), events)
    assert categorize(batch, catalogue).title.to_pylist() == ["Listed 1", "Listed 2", None]
    batch = categorize(replace(batch, title=pa.array(["Own", None, None])), catalogue)
    assert batch.title.to_pylist() == ["Own", "Listed 2", None]
    assert batch.categories.to_pylist() == [["a"]] * 3


ONE_HOT = "p1|First|2001|1|0\np2|Second|2002|1|1\np3|Third|2003|0|0\n"


def test_each_column_in_a_range_is_a_category(tmp_path):
    assert read(tmp_path, ONE_HOT, items_id_col=1, items_category_col="4-5") == {
        "p1": ["column 4"],
        "p2": ["column 4", "column 5"],
        "p3": [],
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "--items-category-col 4-5, the columns of 0s and 1s"),
        ({"items_id_col": 1}, "--items-category-col 4-5, the columns of 0s and 1s"),
        ({"items_id_col": 1, "items_category_col": "4-6"}, "not a range of its 5 columns"),
        ({"items_id_col": 1, "items_category_col": "5-4"}, "not a range"),
        ({"items_id_col": 1, "items_category_col": "3-5"}, '"column 3" has "2001", where 0 or 1'),
    ],
)
def test_a_missing_or_wrong_range_is_explained(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, ONE_HOT, **settings)


def test_a_bad_row_is_left_out_and_told(tmp_path, caplog):
    assert read(tmp_path, "item,category\n1,a\n2,b,c\n") == {"1": ["a"]}
    assert "items line 3: 3 fields" in caplog.text


def test_an_event_has_its_own_category_or_the_catalogues_or_none(tmp_path):
    catalogue = read_catalogue(Settings(items=write(tmp_path, "item,category\n1,a|b\n2,\n")))
    events = [{"item": 0}, {"item": 1, "category": "own"}, {"item": 1}, {"item": 2}, {"item": 9}]
    batch = check_frame(Validator(Settings()), [{"user": 1, "label": 1} | e for e in events])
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
        assert len(catalogue.item) == len(catalogue.title.drop_null()) == items
        assert all((catalogue.find(batch.item) >= 0).all() for batch in logs)
        assert (logs.accepted, logs.rejected, logs.timed) == (events, 0, True)
    assert "warning" not in caplog.text
