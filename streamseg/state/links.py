"""Which devices belong to which customers.

A visitor is a user under their device's id until a message names both that id and a customer. The
device then belongs to that customer for good. An id that has been seen as a customer's is never
taken for a device's, so no two customers are ever merged.
"""

from typing import Any

import numpy as np

from streamseg.columnar.arrays import Bools, Int32s, Int64s
from streamseg.columnar.jit import inlined, kernel

MAX_DEVICES = 1000
"""For one customer. So many mean a shared test account, or an id that stands for everybody."""

# `links` is (users, 2). Column OWNER holds a device's customer plus one, or one of these roles.
OWNER, DEVICES = 0, 1
UNSEEN, VISITOR, CUSTOMER = 0, -1, -2

# What a login did.
KNOWN, LINKED, TOO_MANY = 0, 1, 2


def owners(links: Int32s, users: Int32s) -> Int32s:
    """The customer of each of ``users`` who is a linked device, and the others as they are."""
    known = np.flatnonzero((users >= 0) & (users < len(links)))
    owner, result = links[users[known], OWNER], users.copy()
    result[known[owner > 0]] = owner[owner > 0] - 1
    return result


def devices_of(links: Int32s, customers: Int32s) -> Int64s:
    linked = customers[links[customers, DEVICES] > 0]
    if not len(linked):
        return np.zeros(0, np.int64)
    return np.flatnonzero(np.isin(links[:, OWNER], linked + 1))


def with_devices(links: Int32s, users: Int32s, sizes: Int32s) -> Int32s:
    """``users``, the customers who have only logged in so far, and the devices of them all."""
    if not len(links):
        return users
    kept = np.zeros(max(len(links), len(sizes)), np.bool_)
    kept[users] = True
    customers, devices = (np.flatnonzero(links[:, column] > 0) for column in (DEVICES, OWNER))
    kept[customers[sizes[customers] == 0]] = True
    kept[devices] = kept[links[devices, OWNER] - 1]
    return np.flatnonzero(kept).astype(np.int32)


def renumbered(links: Int32s, users: Int32s) -> Int32s:
    """The links among ``users``, who are numbered from 0 in their rising order."""
    kept = links[users[users < len(links)]]
    devices = kept[:, OWNER] > 0
    kept[devices, OWNER] = np.searchsorted(users, kept[devices, OWNER] - 1) + 1
    return kept


@kernel
def resolve(
    links: Int32s, users: Int32s, anonymous: Bools, position: Int64s, logins: Int32s, done: Int32s
) -> None:
    """Replace linked devices in ``users`` (events,) by their customers, in order.

    ``logins`` (n, 2) holds a device and a customer, and login i comes before event ``position[i]``.
    ``done`` (n,) gets what each one did.
    """
    login = 0
    for event in range(len(users) + 1):
        while login < len(position) and position[login] <= event:
            done[login] = _log_in(links, logins[login, 0], logins[login, 1])
            login += 1
        if event == len(users):
            return
        user = users[event]
        if not anonymous[event]:
            links[user, OWNER] = CUSTOMER
        elif links[user, OWNER] > 0:
            users[event] = links[user, OWNER] - 1
        elif links[user, OWNER] == UNSEEN:
            links[user, OWNER] = VISITOR


@inlined
def _log_in(links: Int32s, device: Any, customer: Any) -> int:
    links[customer, OWNER] = CUSTOMER
    if links[device, OWNER] != UNSEEN and links[device, OWNER] != VISITOR:
        return KNOWN
    if links[customer, DEVICES] >= MAX_DEVICES:
        return TOO_MANY
    links[device, OWNER] = customer + 1
    links[customer, DEVICES] += 1
    return LINKED
