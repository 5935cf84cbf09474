"""``--where``, visitors who have not logged in, and input with no labels."""

import logging

import pyarrow as pa
import pytest

from streamseg.errors import InputError
from streamseg.events.logs import Logs
from streamseg.events.objects import check_frame
from streamseg.events.validator import Validator
from streamseg.settings import Settings
from tests.support.logs import check, lines, logs_of, triples, utc, write

EVENT = {"user": "u", "item": "i"}
ABSENT = object()


@pytest.mark.parametrize(
    ("condition", "kept", "skipped"),
    [
        ("x=Product Viewed, order", ["product viewed ", "ORDER"], ["product", "", None, ABSENT]),
        ("x != a,b", ["c", None, ABSENT], ["A", "b"]),
        ('x="a, b",c', ["a, b", "c"], ["a"]),
        ("x=='a b'", ["A B"], ["a"]),
        ("x=Bags and Shoes", ["bags and shoes"], ["bags"]),
        ('x="a or b=c"', ["a or b=c"], ["a"]),
        ("x=1", [1, 1.0, "1.0"], [10, True]),
        ("x=false", [False, "FALSE"], [True, None]),
        ("x=9007199254740993", [9007199254740993], [9007199254740992]),
        ("x!=", ["a", 0], ["", "NULL", None, ABSENT]),
        ("x>0", [1, "2", "0,5", " 3"], [0, -1, "many", "", None, ABSENT]),
        ("x<=-1.5", [-1.5, -2], [-1, None]),
        ("x<10", [9], [10, 100]),
        ("x>=2025-03-01", ["2025-03-01T00:00:00Z", 1740787200], ["2025-02-28", "soon", None]),
        ("x<2025-03-01", ["2025-02-28"], ["2025-03-01", None]),
        ("x=sale", [["new", "Sale"]], [["new"], []]),
        ("x!=sale", [["new"], []], [["new", "sale"]]),
        ("x.tag=sale", [{"tag": "sale"}, [{"tag": "new"}, {"tag": "sale"}]], [[{"tag": "new"}]]),
        ("x=__import__('os')", ["__import__('os')"], ["os"]),
    ],
)
def test_a_condition_keeps_some_values_and_skips_the_others(condition, kept, skipped):
    messages = [EVENT if value is ABSENT else EVENT | {"x": value} for value in [*kept, *skipped]]
    checked = check(messages, where=condition)
    assert checked.origins.tolist() == list(range(len(kept)))
    assert (checked.skipped, checked.rejects) == (len(skipped), [])


@pytest.mark.parametrize(
    "text",
    ["x", "=1", "!=1", "x=>1", "x<>1", "x>many", "x>", "x>0 and y<1", "x=a AND y>0", "x=a||x=b"],
)
def test_a_condition_that_cannot_be_parsed_is_refused(text):
    with pytest.raises(InputError, match=r"^--where"):
        Validator(Settings(where=[text]))


def test_all_conditions_must_hold_and_skipped_rows_do_not_fail_a_replay(tmp_path):
    rows = "u,a,1,uk\n" + ",b,-1,uk\n" * 5 + "u,c,2,fr\nu,d\n"
    logs = logs_of(
        write(tmp_path, "user,item,Quantity,country\n" + rows), where=["quantity>0", "4=UK"]
    )
    assert [batch.item.to_pylist() for batch in logs] == [["a"]]
    assert (logs.accepted, logs.skipped, logs.causes) == (1, 6, {"wrong_width": 1})


def test_a_log_of_nothing_but_skipped_messages_needs_no_fields(tmp_path):
    pages = write(tmp_path, lines([{"type": "page"}]), "pages.jsonl")
    orders = write(tmp_path, lines([EVENT | {"event": "order"}]), "orders.jsonl")
    logs = Logs([str(pages), str(orders)], Settings(where="event=order"))
    assert (sum(map(len, logs)), logs.skipped) == (1, 1)


def test_typed_columns_are_compared_by_value():
    frame = pa.table(
        {"user": ["u"] * 3, "item": [1, 2, 3], "n": pa.array([0.1, 0.2, None], pa.float32())}
        | {"day": pa.array([0, 400, 0], pa.date32())}
    )
    for condition, items in [("n<=0.1", ["1"]), ("n=0.2", ["2"]), ("day>1970-06-01", ["2"])]:
        assert check_frame(Validator(Settings(where=condition)), frame).item.to_pylist() == items


def test_a_message_is_skipped_once_and_an_element_by_itself():
    items = [{"sku": "a", "quantity": 1}, {"sku": "b", "quantity": 0}, {"sku": "c", "quantity": 0}]
    messages = [{"user": "u", "event": event, "items": items} for event in ("cart", "order")]
    checked = check(messages, where=["event=order", "quantity>0"])
    assert (checked.batch.item.to_pylist(), checked.skipped) == (["a"], 3)


def test_a_name_is_found_inside_an_envelope():
    messages = [{"payload": {"op": op, "after": EVENT}} for op in "cud"]
    assert check(messages, where="op=c,r").origins.tolist() == [0]


@pytest.mark.parametrize("text", ["user,item,quantity\nu,i,1\n", lines([EVENT | {"quantity": 1}])])
def test_a_misspelt_column_fails_a_replay_and_the_near_name_is_suggested(tmp_path, text):
    with pytest.raises(InputError, match=r'"quantiy" for --where \(did you mean "quantity"\?\)'):
        list(logs_of(write(tmp_path, text), where="quantiy>0"))


@pytest.mark.parametrize("setting", ["category_col", "time_col", "title_col", "anonymous_col"])
def test_a_stream_warns_once_of_a_field_that_it_does_not_have(setting, caplog):
    checked = check([EVENT | {"properties": {"special": 1}}], twice=True, **{setting: "specail"})
    assert (len(checked.batch), caplog.text.count('did you mean "properties.special"')) == (1, 1)


def test_when_most_rows_lack_an_item_or_a_user_the_error_names_the_flag(tmp_path):
    path = write(tmp_path, lines([EVENT, {"user": "u"}, {"device": "d", "item": "i"}]))
    with pytest.raises(InputError, match=r"(?s)most rows.*--where.*--anonymous-col"):
        list(logs_of(path))


def test_a_visitor_goes_under_the_device_and_a_message_with_both_ids_links_them():
    messages = [
        {"device": "d1", "event": "view", "item": "a"},
        {"device": "d1", "user": "ann", "event": "login", "time": "2025-03-01"},
        {"device": "d2", "user": "NULL", "event": "view", "item": "a"},
        {"device": "d3", "user": "d3", "event": "view", "item": "a"},
        {"device": "d2", "user": "bob", "event": "view", "items": [{"sku": 1}, {"sku": 2}]},
        {"device": "d4", "user": "cyd", "event": "view"},
        {"device": "x" * 3000, "user": "dee", "event": "view", "item": "a"},
        {"device": "", "event": "view", "item": "a"},
    ]
    checked = check(messages, anonymous_col="device", where="event=view")
    batch, links = checked.batch, checked.batch.links
    assert batch.user.to_pylist() == ["d1", "d2", "d3", "bob", "bob", "dee"]
    assert batch.anonymous.tolist() == [True, True, True, False, False, False]
    assert list(
        zip(links.position, links.device.to_pylist(), links.user.to_pylist(), strict=True)
    ) == [(1, "d1", "ann"), (3, "d2", "bob"), (5, "d4", "cyd")]
    assert (checked.link_origins.tolist(), links.time[0]) == ([1, 4, 5], utc(2025, 3, 1))
    assert [(one.row, one.cause) for one in checked.rejects] == [(5, "no_item"), (7, "no_user")]


def test_a_log_may_have_devices_and_no_users(tmp_path):
    path = write(tmp_path, "user_pseudo_id,item\nd,i\n")
    (batch,) = logs_of(path, anonymous_col="user_pseudo_id")
    assert (batch.user.to_pylist(), batch.anonymous.tolist(), batch.links) == (["d"], [True], None)


def test_a_log_of_logins_alone_still_gives_its_links(tmp_path):
    path = write(tmp_path, "user,device,item,event\nann,d,,login\n")
    (batch,) = logs_of(path, anonymous_col="device", where="event!=login")
    assert (len(batch), len(batch.links)) == (0, 1)


def test_a_log_with_no_label_is_read_as_choices_and_says_so(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    (batch,) = logs_of(write(tmp_path, "CustomerID,StockCode,Description\n1,a, CUP \n1,b,\n"))
    assert (batch.labelled, batch.title.to_pylist()) == (False, ["CUP", None])
    assert caplog.text.count("--by choices") == 1


def test_first_messages_that_lack_their_label_do_not_make_a_log_unlabelled(tmp_path):
    logs = logs_of(write(tmp_path, lines([EVENT] * 3 + [EVENT | {"label": "buy"}] * 4)))
    assert ([batch.labelled for batch in logs], logs.causes) == ([True], {"no_label": 3})


def test_only_an_event_settles_a_stream_and_later_labels_get_a_warning(caplog):
    validator = Validator(Settings())
    check([{"type": "ping"}, {"user": "u"}], validator)
    assert validator.labelled is None
    check([EVENT], validator)
    assert not check([EVENT | {"event": "buy"}], validator).batch.labelled
    assert '"event" is not read' in caplog.text


def test_a_cluster_has_the_last_word_on_labels():
    checked = check([EVENT], Validator(Settings(), agree=lambda _seen: True))
    assert [reject.cause for reject in checked.rejects] == ["no_label"]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("user,item,date,time\nu,i,2024-03-01,18:00\n", {}),
        ("user,item,Day Date,Day Time\nu,i,2024-03-01,18:00\n", {"time_col": "day time"}),
        (lines([EVENT | {"order_date": "2024-03-01", "order_time": "6:00 PM"}]), {}),
    ],
)
def test_a_date_and_a_time_of_day_are_joined(tmp_path, text, settings):
    (batch,) = logs_of(write(tmp_path, text), **settings)
    assert batch.time.tolist() == [utc(2024, 3, 1, 18)]


def test_types_in_a_header_are_no_part_of_its_names(tmp_path):
    path = write(tmp_path, "user_id:token\titem_id:token\trating:float\n1\t2\t5\n")
    assert triples(path) == triples(path, user_col="user_id:token") == [("1", "2", "5")]


def test_the_fields_of_an_elasticsearch_hit_are_found():
    checked = check([{"_id": "7", "_source": EVENT | {"label": "buy"}}])
    assert (checked.batch.user.to_pylist(), checked.batch.labelled) == (["u"], True)


def test_a_log_of_mostly_guests_is_told_how_to_leave_them_out(tmp_path):
    path = write(tmp_path, "user_id,item\n,a\n,b\nu,c\n")
    with pytest.raises(InputError, match="as in --where 'user_id!='"):
        list(logs_of(path))
    assert len(triples(path, where="user_id!=")) == 1


def test_a_list_written_as_text_is_one_id_and_gets_a_warning(tmp_path, caplog):
    path = write(tmp_path, 'user,products\nann,"[{""sku"":""p""},{""sku"":""q""}]"\n')
    assert len(triples(path, item_col="products")) == 1
    assert "a list or object written as text" in caplog.text


def test_the_time_of_a_change_event_can_replace_its_rows_date():
    change = {"after": EVENT | {"order_date": 20148}, "source": {"ts_ms": 1740787200000}}
    checked = check([{"payload": change}], time_col="source.ts_ms")
    assert checked.batch.time.tolist() == [utc(2025, 3, 1)]
