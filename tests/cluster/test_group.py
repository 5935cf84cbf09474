"""What fencing tokens rest on: the coordinator takes a commit only from a current member."""

import signal
import subprocess
import sys

MEMBER = """
import sys, time
from streamseg_connectors.kafka.admin import Partition
from streamseg_connectors.kafka.connection import Connection
from streamseg_connectors.kafka.group import Group

class Member:
    holds = False
    def assigned(self, numbers):
        self.holds = bool(numbers)
    revoked = lost = print

address, topic = sys.argv[1:]
haste = {"session.timeout.ms": "3000", "heartbeat.interval.ms": "300"}
group, member = Group(Connection(address, haste), topic), Member()
group.join(topic, member)
while not (member.holds and group.commit({Partition(topic, 0): 0})):
    group.poll()
    time.sleep(0.05)
print("confirmed", flush=True)
input()
print(group.commit({Partition(topic, 0): 0}), flush=True)
"""


def test_a_member_that_was_paused_is_refused_before_it_has_heard_of_its_loss(real_broker):
    command = [sys.executable, "-c", MEMBER, real_broker.address, real_broker.topic(1)]
    members = []

    def join():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        members.append(subprocess.Popen(command, **pipes))
        assert members[-1].stdout.readline() == "confirmed\n"
        return members[-1]

    try:
        sleeper = join()
        sleeper.send_signal(signal.SIGSTOP)
        successor = join()
        print(file=sleeper.stdin, flush=True)
        sleeper.send_signal(signal.SIGCONT)
        assert sleeper.stdout.readline() == "False\n"
        print(file=successor.stdin, flush=True)
        assert successor.stdout.readline() == "True\n"
    finally:
        for member in members:
            member.kill()
            member.communicate()
