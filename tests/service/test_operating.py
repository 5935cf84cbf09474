"""What an operator sees and sets: metrics, logs, client settings and secrets."""

import json
import os
import subprocess
import time
import tomllib
from datetime import UTC, datetime, timedelta

import pytest
from confluent_kafka import Consumer

from streamseg.errors import InputError
from streamseg.service.options import RunOptions, client_settings
from streamseg_connectors.errors import UnusableInputError
from tests.support.broker import Broker, any_broker, free_port, local_broker, wait_for, why_no_kafka
from tests.support.service import send
from tests.support.streams import click, shop

PASSWORD = "correct-horse-4711"


def test_metrics_and_json_logs_tell_what_happened(broker, launch):
    topic = broker.topic(2)
    send(broker, topic, [*shop(2000), (None, b"{"), (None, b"[]"), (None, b"[]")])
    flags = ["--log-format", "json", "--segments", 3, "--checkpoint-every", "200ms"]
    service = launch(broker, topic, *flags)
    service.reach(2000)
    service.until(lambda: service.metric("streamseg_rejected_total") == 3)
    service.until(lambda: service.metric("streamseg_snapshot_seconds_count"))
    service.until(lambda: service.metric("streamseg_checkpoint_seconds_count"))
    service.until(lambda: f'partition="1",topic="{topic}"}} 0.0' in service.get("/metrics").text)

    assert service.metric("streamseg_events_total") == 2000
    assert service.metric("streamseg_rejected_total", cause="not_an_object") == 2
    assert service.metric("streamseg_segment_users") == service.segments()["users"]
    assert service.metric("streamseg_snapshot_age_seconds") >= 0
    assert service.metric("streamseg_checkpoint_age_seconds") >= 0
    assert service.metric("streamseg_kafka_up") == 1

    lines = [json.loads(line) for line in service.stop().splitlines()]
    assert all(line.keys() == {"time", "level", "logger", "message"} for line in lines)
    assert any(f"{topic}[" in line["message"] for line in lines if line["level"] == "warning")
    assert lines[-1]["message"].startswith("Stopped after 2,000 events, 3 rejected")


def test_events_from_the_future_and_the_past_are_counted_and_move_no_window(broker, launch):
    topic, now, day = broker.topic(), int(time.time()), 86_400
    events = [event | {"time": now - 20 * day + 1000 * n} for n, event in enumerate(shop(1500))]
    events += [click(f"fast{n % 400}", f"i{n}", "buy", time=now + 25 * day) for n in range(2000)]
    send(broker, topic, events)
    service = launch(broker, topic, "--window", "30d", "--snapshot-every", "500")
    service.reach(3500)
    # The gauge is as of the last sweep. So many more events bring one, wherever a batch ended.
    send(broker, topic, [click(f"more{n}", label="buy", time=now - 3 * day) for n in range(500)])
    service.until(lambda: service.metric("streamseg_observations_ahead") == 2000)
    send(broker, topic, [click("slow", label="buy", time=now - 40 * day)])
    service.until(lambda: service.metric("streamseg_expired_events_total") == 1)

    assert service.metric("streamseg_future_events_total") == 2000
    first = events[0]["user"]
    held = service.get(f"/v1/users/{first}").json()["events"]
    assert held == sum(event["user"] == first for event in events)
    assert "later than they reached Kafka" in service.log


def test_lag_counts_what_is_not_consumed(broker, launch):
    topic = broker.topic(2)
    send(broker, topic, shop(500))
    patch = """
        import time
        from streamseg_connectors.kafka.reader import Reader
        Reader.poll = lambda _: time.sleep(0.02) or {}
    """
    service = launch(broker, topic, "--kafka-timeout", "2s", patch=patch)
    service.until(lambda: service.metric("streamseg_lag") == 500)
    service.until(lambda: "has not advanced" in service.get("/healthz").text)


@pytest.fixture
def guarded(tmp_path):
    """A broker, and the address and certificate of its SASL_SSL listener."""
    if reason := why_no_kafka():
        pytest.skip(reason)
    keys, certificate, port = tmp_path / "keys.p12", tmp_path / "broker.pem", free_port()
    store = ["-keystore", keys, "-storepass", "test-only"]
    subject = ["-keyalg", "EC", "-dname", "CN=broker", "-ext", "san=ip:127.0.0.1"]
    for step in (["-genkeypair", *subject], ["-exportcert", "-rfc", "-file", certificate]):
        subprocess.run(["keytool", *step, *store], check=True, capture_output=True)
    module = "org.apache.kafka.common.security.plain.PlainLoginModule"
    properties = {
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": f'{module} required user_me="{PASSWORD}";',
        "ssl.keystore.location": keys,
        "ssl.keystore.password": "test-only",
    }
    with local_broker(properties=properties, sasl_port=port) as broker:
        yield broker, Broker(f"127.0.0.1:{port}"), certificate


def test_sasl_over_tls_works_and_the_password_is_in_no_log_or_file(guarded, launch, tmp_path):
    broker, listener, certificate = guarded
    topic = broker.topic()
    send(broker, topic, [*shop(300), (None, b"bad")])
    settings = ["security.protocol=SASL_SSL", "sasl.mechanism=PLAIN", "sasl.username=me"]
    settings += ["sasl.password=${THE_PASSWORD}", f"ssl.ca.location={certificate}"]
    flags = [f"--kafka-option={setting}" for setting in [*settings, "debug=security,conf"]]
    flags += ["--output-topic", "out", "--until-end"]

    wrong = os.environ | {"THE_PASSWORD": f"not-{PASSWORD}"}
    log = launch(listener, topic, *flags, "--kafka-timeout", "1s", env=wrong).exits(1)
    assert "Authentication failed" in log.splitlines()[-1]
    log = launch(listener, topic, *flags, env=os.environ | {"THE_PASSWORD": PASSWORD}).exits(0)
    assert "Stopped after 300 events" in log

    written = [*tmp_path.glob("run-*.log"), *(tmp_path / "state").iterdir()]
    assert not [path for path in written if PASSWORD.encode() in path.read_bytes()]


def test_a_bad_client_setting_is_named_without_its_secret(broker, consume, monkeypatch):
    monkeypatch.setenv("THE_PASSWORD", PASSWORD)
    with pytest.raises(UnusableInputError, match=r"security\.protocol") as raised:
        consume(broker, "events", kafka_option=["security.protocol=${THE_PASSWORD}"])
    assert PASSWORD not in str(raised.value)


def test_a_setting_that_would_break_the_guarantees_is_ignored_aloud(broker, consume, caplog):
    consume(broker, broker.topic(), kafka_option={"auto.offset.reset": "latest"})
    assert "auto.offset.reset is ignored" in caplog.text


def options(**values):
    return RunOptions.parse({"kafka": "localhost:9092", "topic": "t", "state": "s"} | values)


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"kafka_option": [PASSWORD]}, "--kafka-option: give NAME=VALUE"),
        ({"kafka_option": ["sasl.password=${NO_SUCH_VARIABLE}"]}, "NO_SUCH_VARIABLE is not set"),
        ({"kafka_option": ["group.id=g"]}, "--group"),
        ({"kafka": f"me:{PASSWORD}@host:9092"}, "--kafka: give HOST:PORT"),
        ({"topic": "two words"}, "--topic: a topic's name"),
        ({"output_topic": "t"}, "must all differ"),
        ({"start_from": "tuesday"}, "--start-from: give beginning, end"),
        ({"registry_option": ["timeout=1"]}, "needs --schema-registry"),
    ],
)
def test_a_wrong_option_is_named(values, complaint):
    with pytest.raises(InputError, match=complaint) as raised:
        options(**values)
    assert PASSWORD not in str(raised.value)


def test_the_ways_of_giving_a_time_and_several_topics():
    for spelling in ("2025-01-01", "2025-01-01T01:00+01:00", "1735689600", "1735689600000"):
        assert options(start_from=spelling).start_from == datetime(2025, 1, 1, tzinfo=UTC)
    week_ago = options(start_from="7d").start_from
    assert (datetime.now(UTC) - week_ago) // timedelta(days=1) == 7
    assert options(topic=["a,b", "c", "a"]).topic == ["a", "b", "c"]


def test_a_value_may_hold_equals_signs_and_variables(monkeypatch):
    monkeypatch.setenv("KEY", "a=b\n")
    assert client_settings(["x.y = user:${KEY}=="]) == ({"x.y": "user:a=b=="}, {"a=b"})


def test_without_java_the_tests_say_so_and_ci_fails(monkeypatch):
    monkeypatch.delenv("STREAMSEG_TEST_KAFKA", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("CI", "false")
    with pytest.warns(UserWarning, match="mock cluster"), any_broker() as stand_in:
        assert not stand_in.real
    monkeypatch.setenv("CI", "true")
    with pytest.raises(RuntimeError, match="demands a real broker"), any_broker():
        pass


def test_client_settings_may_be_a_toml_table():
    table = tomllib.loads('sasl.username = "me"\n"check.crcs" = true\nfetch.min.bytes = 9')
    pairs = ["sasl.username=me", "check.crcs=true", "fetch.min.bytes=9"]
    assert options(kafka_option=table).kafka_option == pairs


def test_a_group_that_others_use_costs_only_a_warning(real_broker, consume, caplog):
    topic = real_broker.topic()
    send(real_broker, topic, shop(10))
    other = Consumer(real_broker.config(group_id=topic))
    other.subscribe([topic])
    wait_for(lambda: other.poll(0.1) is None and other.assignment(), "the other consumer")
    assert consume(real_broker, topic).events == 10
    other.close()
    assert "other consumers are using that group" in caplog.text
